import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import BOTH, DENMARK, WOMEN, fitted

MEN = DENMARK.query("sex == 'male' and 40 <= age <= 89")
STMOMO = json.loads(Path(__file__).with_name("stmomo.json").read_text())


def lee_carter(data=MEN, formula="deaths ~ 1", **options):
    return mg.LeeCarter.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()


def by_age_and_year(data, values):
    return data.assign(value=values).pivot(index="age", columns="year", values="value")


@pytest.mark.parametrize("case", STMOMO, ids=lambda case: f"{case['model']} {case['data']}")
def test_stmomo(case, request):
    if case["data"] == "denmark":
        data = DENMARK
    else:
        data = pd.read_csv(request.getfixturevalue("real_data") / f"{case['data']}.csv")
    rows = data.query(case["query"]).assign(initial=lambda d: d.exposure + d.deaths / 2)
    res = getattr(mg, case["model"]).from_formula(case["formula"], rows, **case["options"]).fit()
    want = case["expect"]
    assert (res.nobs, res.nobs - res.df_resid) == (want["nobs"], want["n_free"])
    assert res.deviance <= want.get("deviance_at_most", np.inf) + 1e-2
    for name in {"llf", "deviance"} & want.keys():
        assert getattr(res, name) == pytest.approx(want[name], abs=1e-3)
    for name, value in want.get("params", {}).items():
        assert res.params[name] == pytest.approx(value, rel=1e-4)
    for cell in want.get("predictor_se", []):  # gnm uses the expected information
        se = res.get_prediction({"age": cell["age"], "year": cell["year"]}, "linear").se
        assert se.item() == pytest.approx(cell["se"], rel=0.03)


def test_the_pieces_meet_their_constraints_in_a_few_steps():
    res = lee_carter()
    assert res.beta.sum() == pytest.approx(1)
    assert res.kappa.sum() == pytest.approx(0, abs=1e-9)
    assert res.alpha[65] == res.params["alpha[65]"]
    assert res.mle_retvals["iterations"] <= 6
    assert np.abs(res.model.score(res.params)).max() < 1e-5


def test_the_covariance_is_the_bordered_inverse():
    res = fitted("lee-carter covariate")
    names = res.params.index
    held = np.array([names.str.startswith("beta"), names.str.startswith("kappa")], dtype=float)
    bordered = np.block([[-res.model.hessian(res.params), held.T], [held, np.zeros((2, 2))]])
    assert_allclose(res.cov_params(), np.linalg.inv(bordered)[:-2, :-2], atol=1e-11)


def test_hypotheses_along_or_against_a_constraint_are_refused():
    res = fitted("lee-carter poisson")
    betas = [name for name in res.params.index if name.startswith("beta")]
    with pytest.raises(ValueError, match=r"restates.*sum\(beta\) = 1"):
        res.wald_test(" + ".join(betas) + " = 1")
    with pytest.raises(ValueError, match=r"impossible.*sum\(beta\) = 1"):
        res.t_test(" + ".join(betas) + " = 0")
    with pytest.raises(ValueError, match=r"impossible.*sum\(beta\) = 1"):
        res.wald_test(", ".join(betas))
    with pytest.raises(ValueError, match=r"impossible.*sum\(beta\) = 1"):
        res.model.fit_constrained(", ".join(betas))
    level = res.wald_test(" = ".join(betas))
    assert level.statistic == pytest.approx(res.wald_test_terms().table.statistic["beta"])


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_least_squares_is_the_singular_value_decomposition(terms):
    res = lee_carter(formula="rate ~ 1", exposure=None, terms=terms)
    logs = np.log(by_age_and_year(MEN, MEN.rate))
    left, sizes, right = np.linalg.svd(logs.sub(logs.mean(axis=1), axis=0))
    totals = left[:, :terms].sum(axis=0)
    assert_allclose(res.alpha, logs.mean(axis=1))
    assert_allclose(pd.DataFrame(res.beta), left[:, :terms] / totals, atol=1e-8)
    assert_allclose(pd.DataFrame(res.kappa), right[:terms].T * sizes[:terms] * totals, atol=1e-8)
    assert res.explained_variance == pytest.approx((sizes[:terms] ** 2).sum() / (sizes**2).sum())


def test_least_squares_says_what_it_does_with_zero_deaths():
    women = DENMARK.query("sex == 'female'")
    with pytest.warns(mg.DataWarning, match="cannot use a row with no deaths"):
        res = lee_carter(women, estimator="ols", adjust="deaths")
    assert res.nobs == (women.deaths > 0).sum()
    # The second stage counts those cells again.
    expected = res.predict(women, "deaths").groupby(women.year).sum()
    assert_allclose(expected, women.groupby("year").deaths.sum(), rtol=1e-9)
    assert res.kappa.sum() == pytest.approx(0, abs=1e-9)


def test_the_second_stage_matches_life_expectancy():
    res = lee_carter(estimator="ols", adjust="expectancy")
    first = lee_carter(estimator="ols")
    tables = (mg.LifeTable.from_rates(by_age_and_year(MEN, x)) for x in (res.predict(), MEN.rate))
    assert_allclose(*(table.life_expectancy() for table in tables), rtol=1e-9)
    assert_allclose(res.beta, first.beta)
    assert res.explained_variance == pytest.approx(first.explained_variance)


@pytest.mark.parametrize("adjust", ["deaths", "expectancy"])
def test_the_second_stage_has_the_spread_of_its_bootstrap(adjust):
    data = MEN.query("age >= 70 and year % 3 == 0")
    res = lee_carter(data, estimator="ols", adjust=adjust)
    ratio = res.bootstrap(300, rng=1).bse / res.bse
    assert ratio.between(0.85, 1.15).all()
    with pytest.raises(ValueError, match="in stages"):
        res.model.fit_constrained("beta[70] = 0.05")


def test_a_linear_kappa_is_a_glm():
    res = lee_carter(WOMEN, kappa="year")
    formula = "deaths ~ 0 + C(age) + C(age):I(year - 2001)"
    glm = smf.glm(formula, WOMEN, family=sm.families.Poisson(), exposure=WOMEN.exposure).fit()
    assert (res.df_resid, res.llf) == (glm.df_resid, pytest.approx(glm.llf))
    ahead = WOMEN.tail(4).assign(year=2030)
    assert_allclose(
        res.get_prediction(ahead).summary_frame(),
        glm.get_prediction(ahead).summary_frame(),
        rtol=1e-5,
    )
    assert mg.lr_test(res, lee_carter(WOMEN)).df == WOMEN.year.nunique() - 2


def test_smooth_pieces_are_nested_in_free_ones():
    smooth = lee_carter(alpha="cr(age, df=12)", beta="bs(age, df=6)")
    assert smooth.nobs - smooth.df_resid == 12 + 6 + 38
    assert smooth.beta.sum() == pytest.approx(1)
    assert mg.lr_test(smooth, lee_carter()).df == 38 + 43


def test_known_parameters_are_recovered_with_a_covariate_and_gaps():
    truth = fitted("lee-carter covariate")
    rng = np.random.default_rng(1)
    data = BOTH.assign(exposure=BOTH.exposure * 1e4, deaths=rng.poisson(truth.fittedvalues * 1e4))
    res = lee_carter(data.sample(frac=0.8, random_state=1), "deaths ~ sex")
    assert ((res.params - truth.params).abs() < 4 * res.bse).all()
    assert res.bse["sex[T.male]"] < 1e-4


def test_zero_weights_leave_years_out():
    weighted = lee_carter(weights=~MEN.year.isin([2000, 2001]))
    assert_allclose(weighted.params, lee_carter(MEN.query("year not in (2000, 2001)")).params)
    with pytest.raises(ValueError, match="no kappa for year 2000"):
        weighted.predict(MEN)


def test_abridged_ages_and_five_year_periods():
    cells = MEN.query("1975 <= year < 2010").assign(
        age=lambda d: d.age // 5 * 5, year=lambda d: d.year // 5 * 5
    )
    data = (
        cells.groupby(["age", "year"], as_index=False)[["deaths", "exposure"]].sum().assign(width=5)
    )
    data = data.assign(alive=data.exposure / 5 + data.deaths / 2)
    poisson = lee_carter(data)
    logit = lee_carter(data, exposure="alive", family="binomial")
    assert_allclose(logit.predict(), poisson.predict(), rtol=0.1)
    q = logit.predict(data[["age", "year"]], "probability")
    assert_allclose(np.log(q / (1 - q)), logit.predict(which="linear"))


def test_a_constrained_fit_with_two_terms_keeps_them_orthogonal():
    free = fitted("lee-carter two terms")
    value = free.params["beta1[70]"] + free.bse["beta1[70]"]
    res = free.model.fit_constrained(f"beta1[70] = {value}")
    assert res.params["beta1[70]"] == pytest.approx(value)
    assert res.beta1 @ res.beta2 == pytest.approx(0, abs=1e-8)
    assert 2 * (free.llf - res.llf) == pytest.approx(1, rel=0.3)


def test_the_plot_has_a_band_for_each_piece():
    res = fitted("lee-carter poisson")
    axes = res.plot().axes
    assert [ax.get_ylabel() for ax in axes] == ["alpha", "beta", "kappa"]
    assert_allclose(axes[2].lines[0].get_ydata(), res.kappa)
    assert all(len(ax.collections) == 1 for ax in axes)


@pytest.mark.parametrize("country", ["iceland", "belgium"])
@pytest.mark.filterwarnings("ignore:Left out")
def test_from_the_files_to_a_life_table(real_data, country):
    data = mg.read_hmd(*sorted((real_data / "hmd" / country).glob("*.txt"))).query("age <= 100")
    for _, rows in data.groupby("sex"):
        res = lee_carter(rows)
        assert res.converged
        assert np.isfinite(res.bse).all()
        assert 70 < res.forecast(5).life_table(year=2020).life_expectancy(0) < 90


def test_a_weak_trend_is_not_left_at_a_lower_maximum():
    rng = np.random.default_rng(0)
    base = MEN.query("65 <= age < 85 and year > 2000")
    for _ in range(6):
        data = base.assign(deaths=rng.poisson(base.deaths / 60), exposure=base.exposure / 60)
        res = lee_carter(data)
        for _ in range(3):
            start = np.concatenate([res.alpha, rng.normal(0.05, 0.05, 20), rng.normal(0, 0.3, 12)])
            with warnings.catch_warnings(action="ignore"):  # a random start may well run away
                assert res.model.fit(start, maxiter=60).llf < res.llf + 1e-6


@pytest.mark.filterwarnings("ignore:Left out")
def test_simulated_rates_keep_their_spread_when_a_loading_sums_to_nearly_zero():
    res = lee_carter(DENMARK.query("sex == 'male' and age <= 98"), terms=2, estimator="ols")
    assert res.beta2.abs().max() > 10
    logs = np.log(res.simulate(1, nsim=500, rng=1).rates(age=20, year=2000))
    expected = res.get_prediction({"age": 20, "year": 2000}, "linear")
    assert logs.mean() == pytest.approx(expected.predicted.item(), abs=0.01)
    assert logs.std() == pytest.approx(expected.se.item(), rel=0.15)
