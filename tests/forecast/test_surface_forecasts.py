"""Forecasts of fitted surfaces: R's numbers, each kind of piece, and coverage."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg

SURFACES = ["LeeCarter", "CairnsBlakeDowd", "AgePeriodCohort", "M6", "M7", "RenshawHaberman"]


def fit(model, data, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, **{"exposure": "exposure", **options}).fit()


def wide(frame, values):
    return frame.assign(value=values).pivot(index="age", columns="year", values="value")


@pytest.fixture(scope="module")
def old(denmark):
    return denmark.query("60 <= age <= 89")


@pytest.fixture(scope="module")
def men(old):
    return old.query("sex == 'male'").assign(initial=lambda d: d.exposure + d.deaths / 2)


def test_kappa_agrees_with_stmomo(denmark):
    # forecast(fit(lc(), ...), h = 25) in StMoMo 0.4.1.9000
    res = fit(mg.LeeCarterPoisson, denmark.query("sex == 'male' and age <= 98"))
    forecast = res.forecast(25, drift_uncertainty=False)
    assert forecast.kappa[2037] == pytest.approx(-98.590539585, abs=1e-3)
    assert forecast.kappa_conf_int().loc[2037, "lower"] == pytest.approx(-125.64468848, abs=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("name", SURFACES)
def test_every_surface_joins_its_fit_and_simulates_its_intervals(men, name, family):
    options = {"cohort_trend": False} if name == "RenshawHaberman" else {}
    exposure = "initial" if family == "binomial" else "exposure"
    res = fit(getattr(mg, name), men, family=family, exposure=exposure, **options)
    forecast = res.forecast(10)
    past = forecast.to_frame().query("not projected")
    assert_allclose(wide(past, past["rate"]), wide(men, res.predict(men)))

    # Age 60 belongs to cohorts that the fit has not seen.
    paths = res.simulate(10, nsim=4000, rng=0, parameter_uncertainty=False)
    rates = paths.rates([60, 80], year=2022)
    limits = forecast.rates_conf_int(0.2).xs(2022, level="year").loc[[60, 80]]
    assert_allclose((rates < limits["lower"]).mean(), 0.1, atol=0.02)
    assert_allclose((rates > limits["upper"]).mean(), 0.1, atol=0.02)


def test_cairns_blake_dowd_is_a_line_of_logits(men):
    res = fit(mg.CairnsBlakeDowd, men, family="binomial", exposure="initial")
    forecast = res.forecast(10)
    level, slope = res.kappa.iloc[-1] + 10 * res.kappa.diff().mean()
    assert_allclose(logit(-np.expm1(-forecast.rates[2022])), level + slope * (forecast.ages - 74.5))


def test_clipped_and_unborn_cohorts_come_from_the_arima_model(men):
    res = fit(mg.AgePeriodCohort, men, clip_cohorts=3)
    forecast = res.forecast(5, gamma_order=(0, 1, 0))
    drift = res.gamma.diff().mean()
    assert list(forecast.gamma.index) == list(range(1950, 1958))
    assert_allclose(forecast.gamma, res.gamma[1949] + drift * np.arange(1, 9))
    assert (forecast.gamma_conf_int()["lower"] < forecast.gamma).all()
    log_rates = np.log(forecast.to_frame().set_index(["age", "year"])["rate"])
    wanted = {
        (60, 2017): res.alpha[60] + forecast.kappa[2017] + forecast.gamma[1957],
        (60, 2012): res.alpha[60] + res.kappa[2012] + forecast.gamma[1952],
        (89, 1974): res.alpha[89] + res.kappa[1974] + res.gamma[1888] - 3 * drift,
    }
    assert_allclose(log_rates[list(wanted)], list(wanted.values()))
    assert res.forecast(1).index_models.loc["gamma", "model"] == "ARIMA(1, 1, 0) with drift"


def test_cohorts_of_five_year_groups(men):
    kept = men.query("year >= 1978")
    keys = [kept["age"] // 5 * 5, (kept["year"] - 1978) // 5 * 5 + 1978]
    grouped = kept.groupby(keys)[["deaths", "exposure"]].sum().reset_index().assign(width=5)
    res = fit(mg.AgePeriodCohort, grouped)
    forecast = res.forecast(2)
    wanted = res.alpha[60] + forecast.kappa[2018] + forecast.gamma[1958]
    assert np.log(forecast.rates.loc[60, 2018]) == pytest.approx(wanted)


def test_years_without_weight_do_not_reach_the_drift(men):
    shocked = men["year"].isin([2005, 2006, 2012])
    data = men.assign(deaths=men["deaths"] * (1 + shocked), weight=1.0 - shocked)
    res = fit(mg.LeeCarter, data, weights="weight")
    drift = (res.kappa[2011] - res.kappa[1974]) / 37
    assert res.forecast(3).kappa[2014] == pytest.approx(res.kappa[2011] + 3 * drift)


def test_covariates_are_chosen_and_year_terms_extrapolate(old):
    data = old.assign(male=(old["sex"] == "male") * 1.0)
    res = fit(mg.LeeCarter, data, "deaths ~ male + male:I(year - 2000)")
    male, female = (res.forecast(10, at={"male": value}).rates for value in (1, 0))
    gap = res.params.iloc[0] + res.params.iloc[1] * (male.columns.to_numpy() - 2000)
    assert_allclose(np.log(male / female), [gap] * 30)
    switch = pd.Series(1.0 * (np.arange(1974, 2023) > 2015), range(1974, 2023))
    for value in (switch, lambda cells: 1.0 * (cells["year"] > 2015)):
        mixed = res.forecast(10, at={"male": value}).rates
        assert_allclose(mixed, pd.concat([female.loc[:, :2015], male.loc[:, 2016:]], axis=1))
    with pytest.raises(ValueError, match="no value for year 2023"):
        res.forecast(11, at={"male": switch})
    assert_allclose(res.forecast(10)[1].rates, male)
    with pytest.raises(ValueError, match="does not use"):
        res.forecast(10, at={"male": 1, "region": "north"})


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_jump_off_takes_the_chosen_level_s_observed_rates(old, family):
    res = fit(mg.LeeCarter, old, "deaths ~ sex", family=family)
    forecast = res.forecast(1, at={"sex": "female"}, jump_off="observed")
    last = old.query("sex == 'female' and year == 2012").set_index("age")
    link = logit if family == "binomial" else np.log
    got = -np.expm1(-forecast.rates[2013]) if family == "binomial" else forecast.rates[2013]
    change = res.beta * (forecast.kappa[2013] - res.kappa[2012])
    assert_allclose(link(got), link(last["deaths"] / last["exposure"]) + change)


def test_a_linear_kappa_continues_and_warns_of_its_intervals(men):
    res = fit(mg.LeeCarter, men, kappa="year")
    forecast = res.forecast(10)
    assert_allclose(forecast.rates[2022], res.predict(men.query("year == 2012").assign(year=2022)))
    with pytest.warns(mg.DataWarning, match="too narrow"):
        forecast.kappa_conf_int()


def test_li_lee_keeps_the_sexes_together(old):
    res = fit(mg.LiLee, old, population="sex")
    male, female = (res.forecast(400, at={"sex": sex}) for sex in ("male", "female"))
    past = male.to_frame().query("not projected")
    men = old.query("sex == 'male'")
    assert_allclose(wide(past, past["rate"]), wide(men, res.predict(men)))
    gap = np.log(male.rates / female.rates)
    assert gap.abs().max().max() < 1
    assert_allclose(gap[2412], gap[2312], atol=0.01)

    paths = [res.simulate(100, nsim=300, rng=1, at={"sex": sex}) for sex in ("male", "female")]
    assert paths[0].kappa.equals(paths[1].kappa)
    spread = np.log(paths[0].rates(70) / paths[1].rates(70)).std()
    assert spread[2112] < 1.25 * spread[2062]
    with pytest.raises(ValueError, match="'female', 'male', not 'men'"):
        res.forecast(1, at={"sex": "men"})


def test_normal_draws_and_the_bootstrap_give_the_same_spread(men):
    res = fit(mg.LeeCarter, men)
    only = {"nsim": 400, "rng": 0, "drift_uncertainty": False, "process_uncertainty": False}
    normal, refitted = (
        res.simulate(60, bootstrap=draws, **only).annuity(65, interest=0.02)
        for draws in (None, res.bootstrap(400, rng=0))
    )
    assert normal.std() == pytest.approx(refitted.std(), rel=0.15)


def test_a_pickled_simulation_keeps_its_paths(old):
    res = fit(mg.LeeCarter, old, "deaths ~ sex")
    simulation = res.simulate(5, nsim=10, at={"sex": lambda cells: "male"})
    copy = pickle.loads(pickle.dumps(simulation))
    assert copy.life_expectancy().equals(simulation.life_expectancy())


def test_a_forecast_says_that_its_fit_did_not_converge(men):
    with pytest.warns(ConvergenceWarning):
        res = mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure").fit(maxiter=1)
    with pytest.warns(ConvergenceWarning, match="this forecast"):
        res.forecast(1)


def test_a_fit_without_its_data_still_forecasts(men):
    res = fit(mg.CairnsBlakeDowd, men)
    wanted = res.forecast(3).rates
    res.remove_data()
    assert res.forecast(3).rates.equals(wanted)
    with pytest.raises(ValueError, match="remove_data"):
        res.forecast(3, jump_off="observed")


def test_intervals_cover_data_simulated_from_the_model():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "forecast_coverage.py"))
    covered = script["simulated_coverage"](repeats=40, futures=50, nsim=400, ages=range(60, 90, 3))
    assert covered.loc[["kappa", "rate", "life expectancy"]].stack().between(0.91, 0.98).all()
