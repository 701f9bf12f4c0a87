import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from tests.catalogue import BINOMIAL, BOTH, DENMARK, M8, NEGBIN, OLS, POISSON, SQUARE, fitted

OLDER = DENMARK.query("55 <= age <= 89")
MEN = OLDER.query("sex == 'male'")
PLAT = (
    "alpha[age] + kappa1[year] + center(age) * kappa2[year]"
    " + np.maximum(-center(age), 0) * kappa3[year] + gamma[cohort]"
)


def fit(model, data=MEN, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, **POISSON | options).fit()


@pytest.mark.parametrize(
    ("model", "options", "terms"),
    [
        (mg.CairnsBlakeDowd, {}, "C(year) * x"),
        (mg.AgePeriodCohort, {}, "C(age) + C(year) + C(cohort)"),
        (mg.M6, {}, "C(year) * x + C(cohort)"),
        (mg.M7, {}, "C(year) * (x + I(x**2)) + C(cohort)"),
        (mg.Surface, {"predictor": M8}, "C(year) * x + C(cohort):I(1 - age / 110)"),
        (mg.Surface, {"predictor": PLAT}, "C(age) + C(year) * (x + np.maximum(-x, 0)) + C(cohort)"),
    ],
)
def test_linear_surfaces_are_glms(model, options, terms):
    data = SQUARE.assign(cohort=SQUARE.year - SQUARE.age, x=SQUARE.age - 75.5)
    design = linalg.orth(patsy.dmatrix(terms, data))  # of full rank, as GLM needs
    glm = sm.GLM(data.deaths, design, sm.families.Poisson(), exposure=data.exposure).fit(tol=1e-11)
    res = fit(model, SQUARE, **options)
    assert (res.df_resid, res.llf) == (glm.df_resid, pytest.approx(glm.llf))
    exog = glm.model.exog
    variance = (exog @ np.asarray(glm.cov_params()) * exog).sum(axis=1)
    assert_allclose(res.get_prediction(which="linear").se, np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize(("name", "degrees"), [("apc", 2), ("m6", 2), ("m7", 3), ("m8", 1)])
def test_gamma_is_reported_under_the_usual_constraints(name, degrees):
    gamma = fitted(name).gamma
    powers = np.vander(gamma.index - 1930, 4, increasing=True)
    assert_allclose((gamma.to_numpy() @ powers)[:degrees], 0, atol=1e-8)
    assert abs((gamma.to_numpy() @ powers)[degrees]) > 1e-3


def test_cairns_blake_dowd_is_centred_on_the_mean_age():
    res = fitted("cbd")
    assert list(res.kappa.columns) == ["kappa1", "kappa2"]
    between = res.predict({"age": [70, 70.5], "year": 2000}, "linear")
    assert_allclose(between, res.kappa1[2000] + np.array([0, 0.5]) * res.kappa2[2000])


@pytest.mark.parametrize("options", [POISSON, BINOMIAL, NEGBIN, OLS])
@pytest.mark.parametrize(
    ("model", "own"),
    [
        (mg.CairnsBlakeDowd, {}),
        (mg.AgePeriodCohort, {}),
        (mg.M6, {}),
        (mg.M7, {}),
        (mg.RenshawHaberman, {"cohort_trend": False}),
        (mg.LiLee, {"population": "sex"}),
    ],
)
def test_every_family_with_a_covariate(model, own, options):
    data = OLDER.query("age >= 70 and year >= 1993")
    marked = np.random.default_rng(1).random(len(data)) < 0.3
    data = data.assign(marked=marked, deaths=data.deaths * np.where(marked, 1.2, 1))
    formula = "deaths ~ marked" + " + sex" * (model is not mg.LiLee)
    res = fit(model, data, formula, **options | own)
    assert res.converged
    assert res.params["marked[T.True]"] == pytest.approx(np.log(1.2), abs=0.04)
    assert 0 < res.bse["marked[T.True]"] < 0.02


def test_clipping_gives_every_model_the_same_cells():
    models = [mg.LeeCarter, mg.CairnsBlakeDowd, mg.AgePeriodCohort, mg.M7]
    fits = [fit(model, clip_cohorts=3) for model in models]
    assert {res.nobs for res in fits} == {len(MEN) - 12}
    assert len(mg.compare(fits)) == 4
    assert fits[2].gamma.index[[0, -1]].tolist() == [1974 - 89 + 3, 2012 - 55 - 3]


@pytest.mark.parametrize(
    "data", [MEN.query("year % 5 == 0"), MEN.query("age % 5 == 0").assign(width=5)]
)
def test_unequal_widths_are_refused(data):
    with pytest.raises(ValueError, match="one equal width"):
        fit(mg.AgePeriodCohort, data)


def test_five_by_five_cells_and_missing_years():
    square = MEN.query("year % 5 == 0 and age % 5 == 0").assign(width=5)
    assert set(np.diff(fit(mg.AgePeriodCohort, square).gamma.index)) == {5}
    assert fit(mg.M6, MEN.query("year != 1990")).converged


def test_the_open_group_has_no_cohort():
    with pytest.warns(mg.DataWarning, match="no single cohort"):
        res = fit(mg.AgePeriodCohort, DENMARK.query("sex == 'male' and age >= 90"))
    assert res.alpha.index[-1] == 98


@pytest.mark.filterwarnings("ignore:The likelihood has a nearly flat ridge")
def test_renshaw_haberman_finds_the_maximum_beyond_the_ridge():
    data = DENMARK.query("sex == 'female' and 65 <= age <= 89 and year >= 1990")
    res = fit(mg.RenshawHaberman, data)
    assert res.converged
    assert res.deviance == pytest.approx(450.359, abs=1e-3)  # gnm 1.1.2, best of four starts


@pytest.mark.parametrize("sex", ["male", "female"])
def test_renshaw_haberman_reports_its_ridge_and_the_remedy_works(sex):
    data = OLDER[OLDER.sex == sex]
    with pytest.warns(ConvergenceWarning, match=r"flat ridge.*cohort_trend=False"):
        free = fit(mg.RenshawHaberman, data, clip_cohorts=3)
    res = fit(mg.RenshawHaberman, data, clip_cohorts=3, cohort_trend=False)
    assert res.converged
    assert res.gamma.to_numpy() @ res.gamma.index.to_numpy() == pytest.approx(0, abs=1e-7)
    assert res.df_resid == free.df_resid + 1
    assert fit(mg.LeeCarter, data, clip_cohorts=3).llf < res.llf < free.llf
    again = fit(mg.RenshawHaberman, data, clip_cohorts=3, cohort_trend=False)
    assert again.params.equals(res.params)


def test_li_lee_is_lee_carter_twice():
    res = fitted("li-lee")
    common = fit(
        mg.Surface,
        BOTH,
        predictor="alpha[population, age] + beta[age] * kappa[year]",
        population="sex",
    )
    assert_allclose(res.kappa, common.kappa)
    for sex, rows in BOTH.groupby("sex"):
        trend = np.exp(res.beta[rows.age].to_numpy() * res.kappa[rows.year].to_numpy())
        own = fit(mg.LeeCarter, rows.assign(exposure=rows.exposure * trend))
        assert_allclose(res.k[sex], own.kappa, atol=1e-6)
        assert_allclose(res.b[sex], own.beta, atol=1e-6)


def test_li_lee_errors_are_those_of_refitting():
    # The delta method by brute force: refit after nudging each cell's deaths.
    truth = fit(mg.LiLee, BOTH.query("age >= 74 and year % 4 == 0"), population="sex")
    data = BOTH.loc[truth.fittedvalues.index].assign(deaths=truth.fittedvalues)
    res = fit(mg.LiLee, data, population="sex")
    nudges = 1e-4 * np.diag(np.sqrt(res.fittedvalues))
    refits = (fit(mg.LiLee, data.assign(deaths=data.deaths + x), population="sex") for x in nudges)
    expected = np.linalg.norm([other.params - res.params for other in refits], axis=0) / 1e-4
    assert_allclose(res.bse, expected, rtol=0.02)


def test_joint_li_lee_is_a_maximum():
    res = fit(mg.LiLee, OLDER, population="sex", joint=True)
    assert res.llf > fit(mg.LiLee, OLDER, population="sex").llf
    assert np.abs(res.model.score(res.params)).max() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictor": "alpha[age] * beta[age]"}, "Cannot fit the term"),
        ({"predictor": "alpha[age] - kappa[year]"}, "Cannot fit the term"),
        ({"predictor": "alpha[age] + alpha[year]"}, "stands twice"),
        ({"predictor": "alpha[age] +"}, "Cannot read the predictor"),
        ({"predictor": "a[age] + b[age] + k[year]"}, "do not determine"),
        ({"predictor": "alpha[population, age]"}, "needs population="),
        ({"predictor": "alpha[age]", "restrict": {"beta": "age"}}, "must be one of 'alpha'"),
        ({"predictor": "alpha[age]", "restrict": {"alpha": "year"}}, "not a function of age"),
        ({"predictor": "alpha[age]", "clip_cohorts": 99}, "leaves none"),
    ],
)
def test_faulty_surfaces(options, message):
    with pytest.raises(ValueError, match=message):
        fit(mg.Surface, SQUARE, **options)


def test_li_lee_bootstraps_around_its_estimate():
    res = fit(mg.LiLee, OLDER.query("age % 2 == 0"), population="sex")
    draws = res.bootstrap(60, rng=1).params.filter(like="kappa")
    off_centre = (draws.mean() - res.params[draws.columns]) / draws.std()
    assert off_centre.abs().max() < 0.5


def test_li_lee_bootstraps_a_dispersion_on_both_sides():
    res = fit(
        mg.LiLee, DENMARK.query("30 <= age <= 80 and age % 5 == 0"), population="sex", **NEGBIN
    )
    draws = res.bootstrap(30, rng=1).params["dispersion"]
    assert draws.min() < res.params["dispersion"]


@pytest.mark.filterwarnings("error")
def test_clipped_cells_still_give_the_jump_off():
    ahead = fit(mg.LeeCarter, clip_cohorts=3).forecast(1, jump_off="observed")
    assert_allclose(ahead.rates[2013], MEN.query("year == 2012").rate, rtol=0.03)
