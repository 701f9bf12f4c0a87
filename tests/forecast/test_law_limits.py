"""Forecasts without a random index: their limits, their paths, and those of individual lives."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import mortglm as mg
from tests.catalogue import BINOMIAL, DENMARK, OLS, POISSON, STANDARD, Example

MEN = DENMARK.query("sex == 'male' and year >= 2000 and 65 <= age <= 94")
MODELS = {
    "least squares": Example(mg.KannistoLogit, "deaths ~ age * year", MEN, OLS),
    "shape": Example(mg.Makeham, "deaths ~ age + year", MEN, POISSON | {"integration": "exact"}),
    "standard": Example(mg.Brass, "deaths ~ year", MEN, POISSON | {"standard": STANDARD}),
    "smooth": Example(mg.LogitQ, "deaths ~ age + wh(year, penalty=1e4)", MEN, BINOMIAL),
    "two axes": Example(mg.Smooth, "deaths ~ wh(age, year, penalty=1e4)", MEN, POISSON),
    "surface": Example(mg.Surface, "deaths ~ year", MEN, POISSON | {"predictor": "alpha[age]"}),
}


def test_gompertz_has_the_limits_of_a_glm():
    forecast = mg.Gompertz.from_formula("deaths ~ age + year", MEN, **POISSON).fit().forecast(10)
    glm = smf.glm("deaths ~ age + year", MEN, family=sm.families.Poisson(), exposure=MEN.exposure)
    limits = forecast.rates_conf_int(0.1)
    wanted = glm.fit().get_prediction(limits.index.to_frame()).conf_int(alpha=0.1)
    assert_allclose(limits, wanted, rtol=1e-6)
    assert len(forecast.plot().axes[0].collections) >= 3


@pytest.mark.parametrize("name", MODELS)
def test_limits_agree_with_predictions_and_paths(name):
    res = MODELS[name].build().fit()
    limits = pickle.loads(pickle.dumps(res.forecast(6))).rates_conf_int()
    assert_allclose(limits, res.get_prediction(limits.index.to_frame()).conf_int(), rtol=1e-6)

    lower, upper = limits.loc[(90, 2018)]
    rates = res.simulate(6, nsim=4000, rng=1).rates(90, year=2018)
    assert_allclose([(rates < lower).mean(), (rates > upper).mean()], 0.025, atol=0.01)


def test_a_smooth_spreads_as_if_the_future_were_rows_without_exposure():
    res = MODELS["smooth"].build().fit()
    empty = pd.DataFrame({"age": 80, "year": range(2013, 2019), "deaths": 0, "alive": 0.0})
    longer = MODELS["smooth"].build(pd.concat([MEN[[*empty]], empty], ignore_index=True)).fit()
    wanted = longer.get_prediction(empty[["age", "year"]]).conf_int()
    assert_allclose(res.forecast(6).rates_conf_int().loc[80], wanted, rtol=1e-3)


def test_a_smooth_keeps_its_paths_and_can_be_held_still():
    res = MODELS["smooth"].build().fit()
    short, long = (res.simulate(steps, nsim=5, rng=1).rates(80, year=2015) for steps in (3, 6))
    assert_allclose(short, long)
    still = res.simulate(3, nsim=5, parameter_uncertainty=False).rates(80, year=2015)
    assert_allclose(still, res.forecast(3).rates.loc[80, 2015])
    rough = mg.Gompertz.from_formula("deaths ~ age + wh(year, penalty=100)", MEN, **POISSON).fit()
    with pytest.warns(SpecificationWarning, match="may bend at any time"):
        rough.simulate(30, nsim=5, rng=1)


def test_an_index_that_follows_its_formula():
    res = mg.LeeCarter.from_formula("deaths ~ 1", MEN, kappa="year", **POISSON).fit()
    with pytest.warns(mg.DataWarning, match="too narrow"):
        limits = res.forecast(4, method="formula").rates_conf_int()
    assert_allclose(limits, res.get_prediction(limits.index.to_frame()).conf_int(), rtol=1e-6)


def lives(formula, **options):
    rng = np.random.default_rng(0)
    birth, start = rng.uniform(1915, 1935, 2000), rng.uniform(1995, 2000, 2000)
    hazard = np.exp(-10.5 + 0.1 * (start - birth) - 0.02 * (start - 2000))
    death = start + np.log1p(0.08 * rng.exponential(size=2000) / hazard) / 0.08
    records = pd.DataFrame({"birth": birth, "entry": start - birth, "died": death < 2013})
    records["exit"] = np.minimum(death, 2013) - birth
    records["smoker"] = rng.random(2000) < 0.3
    return mg.Gompertz.from_records(formula, records, **options).fit()


def test_lives_have_the_mean_hazard_of_each_age_and_year():
    res = lives("died ~ age + year", birth="birth")
    forecast = res.forecast(10, close="law")
    assert forecast.years[0] == 2013
    level, by_age, by_year = res.params
    mean = np.exp(level + 70 * by_age + 2020 * by_year)
    mean *= np.expm1(by_age) / by_age * np.expm1(by_year) / by_year
    assert forecast.rates.loc[70, 2020] == pytest.approx(mean, rel=1e-3)
    own = res.life_table(at={"year": 2010.5}).life_expectancy(65)
    assert forecast.life_expectancy(65, year=2010) == pytest.approx(own, abs=1e-3)


def test_the_covariates_of_lives_are_their_populations():
    res = lives("died ~ age + smoker", birth="birth")
    rates = res.forecast(3).rates
    ratios = rates.xs(True) / rates.xs(False)
    assert_allclose(ratios, np.exp(res.params["smoker[T.True]"]))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("died ~ age", {}, "birth="),
        ("died ~ age + np.cos(2 * np.pi * year)", {"birth": "birth"}, "within a year"),
        ("died ~ age + I(birth - 1925)", {"birth": "birth"}, "at={'birth'"),
    ],
)
def test_lives_that_cannot_be_forecast(formula, options, cause):
    with pytest.raises(ValueError, match=cause):
        lives(formula, **options).forecast(3)


def test_a_shape_on_its_bound_draws_a_warning_whose_remedies_work():
    rows = DENMARK.query("sex == 'male' and 1979 <= year <= 1981 and 80 <= age <= 98")
    res = mg.Beard.from_formula("deaths ~ age + year", rows, **POISSON).fit()
    assert res.params["beard"] < res.bse["beard"]
    with pytest.warns(mg.DataWarning, match="near its bound"):
        res.forecast(3).rates_conf_int()
    with pytest.warns(mg.DataWarning, match="near its bound"):
        res.simulate(3, nsim=5, rng=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res.estimate("rate", age=98, year=1984).conf_int()
        res.simulate(3, nsim=5, rng=1, bootstrap=res.bootstrap(20, rng=1))
