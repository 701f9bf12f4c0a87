"""Simulated paths: their law, their sameness from query to query, and their cost in memory."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mortglm as mg
from mortglm.forecast.methods import ForecastingMixin
from mortglm.forecast.rate_model import FittedGrid, RateModel

OFF = {"parameter_uncertainty": False, "drift_uncertainty": False, "process_uncertainty": False}
CENTRED = 0.5 * (np.eye(40) - 1 / 40)  # singular, as under sum(kappa) = 0


def test_with_every_source_off_each_path_is_the_forecast(known, walk):
    res = known(walk, cov=CENTRED)
    simulation, forecast = res.simulate(60, nsim=3, **OFF), res.forecast(60)
    assert_allclose(simulation.life_expectancy(65), [forecast.life_expectancy(65)] * 3)
    assert_allclose(simulation.annuity(65, interest=0.02), forecast.annuity(65, interest=0.02))


def test_each_source_adds_its_own_variance(known, walk):
    res, variance = known(walk, cov=CENTRED), np.diff(walk).var(ddof=1)
    weights = np.zeros(40)
    weights[[0, -1]] = -20 / 39, 1 + 20 / 39
    wanted = {
        "parameter_uncertainty": weights @ CENTRED @ weights,
        "drift_uncertainty": variance * 400 / 39 * 38 / 36,
        "process_uncertainty": variance * 20,
    }
    for source, value in wanted.items():
        kappa = res.simulate(20, nsim=6000, rng=1, **{**OFF, source: True}).kappa[2039]
        assert kappa.var() == pytest.approx(value, rel=0.06)


@pytest.mark.parametrize("options", [{}, {"method": "linear"}, {"order": (1, 1, 1)}])
def test_paths_have_the_law_of_the_closed_form_intervals(known, walk, options):
    res = known(walk[:14])
    lower, upper = res.forecast(10, **options).kappa_conf_int().iloc[-1]
    kappa = res.simulate(10, nsim=20_000, rng=1, **options).kappa.iloc[:, -1]
    assert_allclose([(kappa < lower).mean(), (kappa > upper).mean()], 0.025, atol=0.004)


def test_every_query_sees_the_same_paths(known, walk):
    res = known(walk, cov=CENTRED)
    simulation = res.simulate(60, nsim=1100, rng=np.random.default_rng(1))
    assert_allclose(
        np.log(simulation.rates(70)), res.alpha[20] + res.beta[0, 20] * simulation.kappa
    )
    tables = simulation.life_table(cohort=1950, age=65)
    assert_allclose(tables.rates.loc[75], simulation.rates(75, year=2025))
    assert_allclose(tables.life_expectancy(65), simulation.life_expectancy(65, cohort=1950))
    assert_allclose(tables.annuity(interest=0.02), simulation.annuity(65, year=2015, interest=0.02))
    both = simulation.life_table(year=[2030, 2040]).life_expectancy().unstack()
    assert_allclose(both, simulation.life_expectancy(year=[2030, 2040]))
    assert simulation.kappa[2020].is_unique
    assert simulation.rates([60, 70], year=[2030])[70, 2030].equals(simulation.rates(70)[2030])


def test_a_seed_fixes_the_paths_for_any_workers_and_horizon(known, walk):
    res = known(walk, cov=CENTRED)
    serial = res.simulate(5, nsim=2100, rng=7).kappa
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(res.simulate(5, nsim=2100, rng=7, n_jobs=2).kappa, serial)
    assert_allclose(res.simulate(9, nsim=2100, rng=7).kappa.iloc[:, :5], serial)
    assert not np.allclose(res.simulate(5, nsim=2100, rng=8).kappa, serial)


def test_the_index_model_is_refitted_to_each_bootstrap_draw(known, walk):
    res = known(walk)
    draws = pd.DataFrame([walk, 2 * walk, np.nan * walk], columns=res.names).iloc[:, ::-1]
    with pytest.warns(mg.DataWarning, match="1 of 3"):
        kappa = res.simulate(5, nsim=4000, rng=0, bootstrap=draws).kappa[2024]
    assert kappa[1::2].mean() / kappa[::2].mean() == pytest.approx(2, rel=0.02)
    assert kappa[1::2].std() / kappa[::2].std() == pytest.approx(2, rel=0.08)
    with pytest.raises(ValueError, match="other parameters"):
        res.simulate(5, bootstrap=draws.iloc[:, 1:])
    with pytest.raises(ValueError, match=r"res\.bootstrap\(n\)"):
        res.simulate(5, bootstrap=100)
    with pytest.raises(ValueError, match="no standard error"):
        known(walk, cov=CENTRED * np.nan).simulate(5)


def test_memory_does_not_grow_with_the_paths(known, walk):
    peaks = []
    for nsim in (2000, 10_000):
        simulation = known(walk, cov=CENTRED).simulate(60, nsim=nsim, rng=0)
        tracemalloc.start()
        simulation.annuity(65, interest=0.02)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1e6


class LogLinear(ForecastingMixin):
    """A model with covariates and no index."""

    def _rate_model(self, at):
        return RateModel(
            grid=FittedGrid(np.arange(60, 100), np.ones(40), np.arange(2000, 2010)),
            params=np.array([-10, 0.1, -0.02]),
            names=["Intercept", "age", "year"],
            cov=np.diag([0, 0, 1e-6]),
            indices=[],
            predictor=lambda params, indices, cells: np.inner(params, cells.design),
            design=lambda age, year: np.column_stack([age**0, age, year - 2000]),
        )


def test_a_model_without_an_index_extrapolates_its_formula():
    assert LogLinear().forecast(11).rates.loc[70, 2020] == pytest.approx(np.exp(-3.4))
    rates = LogLinear().simulate(11, nsim=500, rng=0).rates(70, year=2020)
    assert stats.kstest(np.log(rates), stats.norm(-3.4, 0.02).cdf).pvalue > 0.01
    limits = LogLinear().forecast(11).rates_conf_int().loc[(70, 2020)]
    assert np.log(limits).tolist() == pytest.approx(stats.norm(-3.4, 0.02).interval(0.95))


def test_fan_charts_show_the_intervals(known, walk):
    res = known(walk)
    forecast, simulation = res.forecast(10), res.simulate(10, nsim=200, rng=0)
    highest = {
        forecast.plot(): forecast.kappa_conf_int()["upper"].max(),
        forecast.plot("rate", age=65): forecast.rates_conf_int().loc[65, "upper"].max(),
        simulation.plot(): simulation.kappa.quantile(0.975).max(),
        simulation.plot("rate", age=65): simulation.rates(65).quantile(0.975).max(),
        simulation.plot("life_expectancy"): simulation.life_expectancy().quantile(0.975).max(),
    }
    for figure, wanted in highest.items():
        outline = figure.axes[0].collections[-1].get_paths()[0].vertices
        assert outline[outline[:, 0] > 2019, 1].max() == pytest.approx(wanted)
    several = known([walk, walk[::-1]]).forecast(3)
    ax = several.plot().axes[1]
    assert several.plot("kappa1", ax=ax) is ax.figure
    with pytest.raises(ValueError, match="one Axes for each of kappa1, kappa2"):
        several.plot(ax=ax)
