"""What a fit assumes of its rows (counts, amounts, clusters) holds in all that comes from it."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.genmod.families import Poisson
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import mortglm as mg

DEATHS = {"exposure": "exposure"}
FORMULA = "deaths ~ age + sex"


def clustered(groups, **keywords):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **keywords}}


def gompertz_lives(n, seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(70, 90, n)
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) * 0.1 / np.exp(-10.8)) / 0.1
    lives = pd.DataFrame({"entry": entry, "exit": np.minimum(death, entry + 5)})
    return lives.assign(
        died=death < entry + 5,
        amount=rng.lognormal(8, 1.1, n),
        n=rng.integers(1, 6, n),
        scheme=rng.integers(0, 30, n),
        town=rng.integers(0, 25, n),
        smoker=rng.integers(0, 2, n),
    )


def saved_and_loaded(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return mg.load(file)


def glm(formula, data):
    return smf.glm(formula, data, family=Poisson(), exposure=data.exposure)


@pytest.fixture(scope="module")
def cells():
    data = mg.datasets.load_denmark().query("year >= 1990 and 70 <= age <= 95")
    return data.assign(born=data.year - data.age, unused="a secret")


@pytest.fixture(scope="module")
def model(cells):
    return mg.Gompertz.from_formula(FORMULA, cells, **DEATHS)


# Counts of identical lives.


def counted_and_copied(formula):
    lives = gompertz_lives(250, 1)
    copies = lives.loc[lives.index.repeat(lives.n)].reset_index(drop=True)
    counted = mg.Gompertz.from_records(formula, lives, weights="n")
    return counted, mg.Gompertz.from_records(formula, copies)


@pytest.mark.parametrize(
    "options",
    [
        {"use_t": True},
        {"scale": 2},
        *({"cov_type": f"HC{number}"} for number in range(4)),
        clustered("scheme"),
        clustered(["scheme", "town"]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The two-way")
def test_a_count_is_as_many_copies(options):
    models = counted_and_copied("died ~ age + smoker")
    counted, copied = (model.fit(**options) for model in models)
    assert_allclose(counted.conf_int(), copied.conf_int(), rtol=1e-6)
    assert_allclose(counted.bic, copied.bic)
    assert_allclose(
        mg.compare(counted).iloc[0, :-1].tolist(),
        mg.compare(copied).iloc[0, :-1].tolist(),
        rtol=1e-6,
    )
    hypothesis = "smoker = 0"
    assert_allclose(
        counted.score_test(hypothesis).pvalue, copied.score_test(hypothesis).pvalue, 1e-5
    )
    assert_allclose(saved_and_loaded(counted).bse, counted.bse)


@pytest.mark.parametrize(
    "options", [{"scale": 3}, {"cov_type": "HC0"}, clustered(["scheme", "town"])], ids=str
)
def test_a_bootstrap_of_counts_has_the_fits_variance(options):
    model = mg.Gompertz.from_records("died ~ age", gompertz_lives(250, 1), weights="n")
    fit = model.fit(**options)
    assert_allclose(fit.bootstrap(200, rng=1).bse, fit.bse, rtol=0.15)


@pytest.mark.parametrize("options", [{"select": "bic"}, {"cov_type": "HC0"}], ids=str)
def test_counts_choose_the_penalty_of_copies(options):
    counted, copied = (model.fit(**options) for model in counted_and_copied("died ~ ps(age)"))
    assert counted.edf == pytest.approx(copied.edf, abs=0.01)


def test_fractional_weights_are_no_counts():
    lives = gompertz_lives(300, 2)
    weighted = mg.Gompertz.from_records("died ~ age", lives, weights="amount")
    by_amount = mg.Gompertz.from_records("died ~ age", lives, amounts="amount")
    assert_allclose(weighted.fit(cov_type="HC0").bse, by_amount.fit().bse, rtol=1e-6)
    with pytest.warns(mg.DataWarning, match="not whole numbers.*amounts="):
        weighted.fit()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_whole_sums_of_money_draw_a_warning(cov_type):
    lives = gompertz_lives(300, 2)
    model = mg.Gompertz.from_records("died ~ age", lives, weights=lives.amount.round())
    with pytest.warns(mg.DataWarning, match="each exact age.*amounts="):
        model.fit(cov_type=cov_type)


@pytest.mark.parametrize("parts_of_year", [1, 2, 12])
@pytest.mark.filterwarnings("error")
def test_a_nations_counts_draw_none(cells, parts_of_year):
    fractions = pd.DataFrame({"fraction": (np.arange(parts_of_year) + 0.5) / parts_of_year})
    rows = cells.groupby("age", as_index=False).deaths.sum().merge(fractions, how="cross")
    rows = rows.assign(entry=70, exit=rows.age + rows.fraction, died=1)
    mg.Gompertz.from_records("died ~ age", rows, weights="deaths").fit()


# Clusters.


def test_any_column_gives_clusters_and_is_not_kept(cells, model):
    fit = model.fit(**clustered("born"))
    expected = glm(FORMULA, cells).fit(**clustered(cells.born.to_numpy()))
    assert_allclose(fit.bse, expected.bse[fit.bse.index], rtol=1e-6)
    assert b"a secret" not in pickle.dumps(fit)
    loaded = saved_and_loaded(fit)
    assert_allclose(loaded.bse, fit.bse)
    with pytest.raises(ValueError, match=r"pass data\['born'\] as groups"):
        loaded.model.fit(**clustered("born"))
    assert_allclose(loaded.model.fit(**clustered(cells.born)).bse, fit.bse)


def test_a_column_follows_the_rows_that_are_left_out(cells):
    data = cells.sample(frac=1, random_state=1).set_axis(np.zeros(len(cells), int))
    data = data.assign(exposure=data.exposure.mask(data.age == 80))
    model = mg.Gompertz.from_formula(FORMULA, data, data.year > 1995, missing="drop", **DEATHS)
    clean = mg.Gompertz.from_formula(FORMULA, cells.query("year > 1995 and age != 80"), **DEATHS)
    assert_allclose(model.fit(**clustered("born")).bse, clean.fit(**clustered("born")).bse)


def test_the_age_of_lives_is_the_users_column():
    lives = gompertz_lives(300, 3)
    model = mg.Gompertz.from_records("died ~ age", lives.assign(age=lives.entry // 1))
    assert model.fit(**clustered("age")).n_groups == 20


@pytest.mark.parametrize("use_correction", [True, False])
def test_two_way_clusters_are_statsmodels(cells, model, use_correction):
    pair = cells[["born", "age"]]
    reference = glm(FORMULA, cells).fit()
    expected, _, _ = cov_cluster_2groups(reference, pair.to_numpy(), use_correction=use_correction)
    for groups in (["born", "age"], pair, pair.iloc[::-1], pair.to_numpy(), (cells.born, "age")):
        fit = model.fit(**clustered(groups, use_correction=use_correction))
        assert_allclose(fit.cov_params(), expected, rtol=1e-6)
    assert fit.n_groups == (48, 26)
    assert fit.df_resid_inference == 25
    assert_allclose(saved_and_loaded(fit).cov_params(), expected, rtol=1e-6)


def test_a_negative_two_way_variance_is_set_to_zero(cells, model):
    with pytest.warns(mg.DataWarning, match="negative in 1 of 3"):
        fit = model.fit(**clustered(["year", "age"]))
    reference = glm(FORMULA, cells).fit(cov_type="HC0")
    unrepaired, _, _ = cov_cluster_2groups(reference, cells[["year", "age"]].to_numpy())
    expected = linalg.eigvalsh(unrepaired, reference.cov_params()).clip(0)
    assert_allclose(linalg.eigvalsh(fit.cov_params(), reference.cov_params()), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["year", "age", "born"], "one column or two, not 3"),
        ([], "one column or two, not 0"),
        ("bornn", "Did you mean 'born'"),
        (["year", "unused"], "at least two groups"),
        (3, "takes a column's name"),
    ],
)
def test_bad_groups_are_refused(model, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**clustered(groups))


@pytest.mark.parametrize("estimator", ["mle", "ols"])
@pytest.mark.parametrize("groups", ["born", ["born", "age"]], ids=str)
def test_clusters_carry_over_to_bootstraps_and_refits(cells, groups, estimator):
    keywords = {"estimator": estimator, **DEATHS}
    fit = mg.Gompertz.from_formula(FORMULA, cells, **keywords).fit(**clustered(groups))
    assert_allclose(fit.bootstrap(1000, rng=1).bse, fit.bse, rtol=0.08)

    formula = "deaths ~ age"
    grouped = mg.fit_groups(mg.Gompertz, formula, cells, "sex", **keywords, **clustered(groups))
    men = mg.Gompertz.from_formula(formula, cells.query("sex == 'male'"), **keywords)
    assert_allclose(grouped.bse.loc["male"], men.fit(**clustered(groups)).bse)


# Likelihood ratios and information criteria.


@pytest.mark.filterwarnings("ignore:Repeated age-year")
def test_a_likelihood_ratio_is_divided_by_the_design_effect(cells, model):
    small = mg.Gompertz.from_formula("deaths ~ age", cells.iloc[::-1], **DEATHS)
    plain = model.fit()
    robust = model.fit(**clustered("year"))
    effect = (robust.bse / plain.bse)["sex[T.male]"] ** 2
    statistic = 2 * (plain.llf - small.fit().llf) / effect
    for test in (
        mg.lr_test(small.fit(), robust),
        mg.lr_test(small.fit(**clustered("year")), plain),
    ):
        assert test.statistic == pytest.approx(statistic)
        assert test.pvalue == pytest.approx(stats.f.sf(statistic, 1, 22), rel=1e-4, abs=0)


@pytest.mark.filterwarnings("ignore:Repeated age-year")
def test_qaic_ranks_as_takeuchis_criterion(cells):
    fits = []
    criteria = []
    for formula in ("deaths ~ age", FORMULA, f"{FORMULA} + year"):
        fits.append(mg.Gompertz.from_formula(formula, cells, **DEATHS).fit(**clustered("year")))
        plain = glm(formula, cells).fit()
        robust = glm(formula, cells).fit(**clustered(cells.year.to_numpy()))
        trace = np.trace(np.linalg.solve(plain.cov_params(), robust.cov_params()))
        criteria.append(-2 * plain.llf + 2 * trace)
    table = mg.compare(fits)
    assert_allclose(table.delta_qaic * table.attrs["scale"], criteria - min(criteria), rtol=1e-6)


# Penalties.


def test_a_smooth_by_amounts_does_not_follow_the_noise():
    models = [
        mg.Smooth.from_records("died ~ ps(age)", gompertz_lives(300, seed), amounts="amount")
        for seed in range(3)
    ]
    assert np.mean([model.fit().edf for model in models]) < 3.5


@pytest.mark.filterwarnings("ignore:.*rests on one cluster")
def test_shocks_of_clustered_years_are_no_trend():
    rng = np.random.default_rng(1)
    grid = pd.MultiIndex.from_product([range(70, 90), range(1990, 2020)], names=["age", "year"])
    data = grid.to_frame(index=False).assign(exposure=2e4)
    shocks = rng.normal(0, 0.05, 30)[data.year - 1990]
    data["deaths"] = rng.poisson(data.exposure * np.exp(-10 + 0.09 * data.age + shocks))
    model = mg.Gompertz.from_formula("deaths ~ age + wh(year)", data, **DEATHS)
    fit = model.fit(**clustered("year"))
    assert fit.edf < 6
    assert model.fit().edf > 20
    assert_allclose(saved_and_loaded(fit).bse, fit.bse)
