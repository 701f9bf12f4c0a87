"""Index forecasts against closed forms, statsmodels and simulated truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats

import mortglm as mg

AHEAD = np.arange(1, 21)


def reach(forecast, alpha=0.05):
    limits = forecast.kappa_conf_int(alpha)
    return (limits["upper"] - limits["lower"]).to_numpy() / 2


def test_random_walk_has_the_textbook_mean_and_limits(known, walk):
    steps = np.diff(walk)
    sigma = steps.std(ddof=1)
    forecast = known(walk).forecast(20)
    assert list(forecast.kappa.index) == list(2019 + AHEAD)
    assert_allclose(forecast.kappa, walk[-1] + steps.mean() * AHEAD)
    assert_allclose(
        reach(forecast, 0.2), stats.t.ppf(0.9, 38) * sigma * (AHEAD + AHEAD**2 / 39) ** 0.5
    )
    certain = known(walk).forecast(20, drift_uncertainty=False)
    assert_allclose(reach(certain), stats.norm.ppf(0.975) * sigma * AHEAD**0.5)
    row = forecast.index_models.loc["kappa", ["drift", "drift_se", "sigma"]]
    assert_allclose(row.astype(float), [steps.mean(), sigma / 39**0.5, sigma])


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_counts_as_the_years_it_spans(known, walk, seed):
    kept = np.sort(np.random.default_rng(seed).choice(40, 25, replace=False))
    spans, changes = np.diff(kept), np.diff(walk[kept])
    drift = changes.sum() / spans.sum()
    variance = ((changes - drift * spans) ** 2 / spans).sum() / 23
    forecast = known(walk[kept], 1980 + kept).forecast(20)
    assert_allclose(forecast.kappa, walk[kept[-1]] + drift * AHEAD)
    wanted = stats.t.ppf(0.975, 23) * np.sqrt(variance * (AHEAD + AHEAD**2 / spans.sum()))
    assert_allclose(reach(forecast), wanted)


def test_a_year_in_a_gap_is_a_brownian_bridge(known, walk):
    kept = np.r_[0:20, 23:40]
    res = known(walk[kept], 1980 + kept)
    sigma = res.forecast(1).index_models.loc["kappa", "sigma"]
    with pytest.warns(mg.DataWarning, match="no estimate for 2001"):
        rates = res.simulate(1, nsim=4000, rng=0, drift_uncertainty=False).rates(50, year=2001)
    kappa = (np.log(rates) - res.alpha[0]) / res.beta[0, 0]
    assert kappa.mean() == pytest.approx((walk[19] + walk[23]) / 2, abs=4 * sigma / 4000**0.5)
    assert kappa.std() == pytest.approx(sigma * (2 * 2 / 4) ** 0.5, rel=0.04)


def test_five_year_periods_step_by_five(known, walk):
    forecast = known(walk[::5], np.arange(1980, 2020, 5)).forecast(3)
    assert list(forecast.years) == [2020, 2025, 2030]
    assert_allclose(np.diff(forecast.kappa), (walk[35] - walk[0]) / 7)
    assert forecast.life_expectancy(year=2034) == forecast.life_expectancy(year=2030)


def test_the_window_sets_the_drift_but_not_the_start(known, walk):
    steps = np.diff(walk[10:31])
    forecast = known(walk).forecast(20, window=(1990, 2010))
    assert_allclose(forecast.kappa, walk[-1] + steps.mean() * AHEAD)
    wanted = stats.t.ppf(0.975, 19) * steps.std(ddof=1) * np.sqrt(AHEAD + AHEAD**2 / 20)
    assert_allclose(reach(forecast), wanted)


def test_linear_trend_is_least_squares(known, walk):
    ols = sm.OLS(walk, sm.add_constant(np.arange(40))).fit()
    wanted = ols.get_prediction(sm.add_constant(39 + AHEAD))
    forecast = known(walk).forecast(20, method="linear")
    assert_allclose(forecast.kappa, wanted.predicted_mean)
    assert_allclose(forecast.kappa_conf_int(), wanted.conf_int(obs=True))


@pytest.mark.parametrize("order", [(1, 1, 0), (0, 1, 1), (2, 0, 0), (1, 2, 0)])
def test_arima_agrees_with_statsmodels_across_a_gap(known, order):
    series = signal.lfilter([1], [1, -0.5], np.random.default_rng(1).normal(-0.3, 1, 60))
    for _ in range(order[1]):
        series = series.cumsum()
    series[30:33] = np.nan
    kept = np.flatnonzero(np.isfinite(series))
    fit = sm.tsa.ARIMA(series, order=order, trend="ctn"[order[1]]).fit()
    wanted = fit.get_forecast(20)
    forecast = known(series[kept], 1950 + kept).forecast(20, order=order, drift_uncertainty=False)
    assert_allclose((forecast.kappa - wanted.predicted_mean) / wanted.se_mean, 0, atol=2e-3)
    # statsmodels divides by the number of innovations; here the coefficients are taken off that.
    count = len(kept) - order[1]
    correction = np.sqrt(count / (count - len(fit.params) + 1))
    assert_allclose(reach(forecast) / stats.norm.ppf(0.975), wanted.se_mean * correction, rtol=2e-3)


def test_arima_does_not_depend_on_the_index_s_units(known, walk):
    plain = known(walk).forecast(20, order=(1, 1, 0)).kappa
    assert_allclose(known(1e-5 * walk - 3).forecast(20, order=(1, 1, 0)).kappa, 1e-5 * plain - 3)


def test_aic_finds_a_strong_autoregression(known):
    series = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(-0.3, 1, 80)).cumsum()
    forecast = known(series).forecast(1, method="arima")
    assert forecast.index_models.loc["kappa", "model"] == "ARIMA(1, 1, 0) with drift"


def test_an_exact_line_is_continued(known):
    for options in [{}, {"method": "arima"}, {"order": (1, 1, 1)}]:
        res = known(20.0 - np.arange(40))
        assert_allclose(res.forecast(20, **options).kappa, -19 - AHEAD)
        assert_allclose(res.simulate(20, nsim=2, **options).kappa, [-19 - AHEAD] * 2)


def test_several_indices_keep_their_correlation(known):
    steps = np.random.default_rng(0).multivariate_normal([-1, 0], [[1, -1.6], [-1.6, 4]], 40)
    res = known(steps.cumsum(axis=0).T)
    covariance = np.cov(steps[1:].T)
    paths = res.simulate(10, nsim=8000, rng=0).kappa.xs(2029, axis=1, level=1)
    assert_allclose(paths.cov(), covariance * (10 + 100 / 39) * 38 / 36, rtol=0.06)

    forecast, beta = res.forecast(10, drift_uncertainty=False), res.beta[:, 0]
    limits = np.log(forecast.rates_conf_int().loc[50, 2029] / forecast.rates.loc[50, 2029])
    assert_allclose(limits, stats.norm.ppf([0.025, 0.975]) * np.sqrt(10 * beta @ covariance @ beta))
    assert list(forecast.kappa_conf_int()["kappa2"]) == ["lower", "upper"]


def test_intervals_cover_a_short_random_walk(known):
    paths = np.random.default_rng(0).normal(-1, 2, (400, 32)).cumsum(axis=1)
    covered = 0
    for path in paths:
        lower, upper = known(path[:12], ages=[60]).forecast(20).kappa_conf_int().iloc[-1]
        covered += lower < path[-1] < upper
    assert 0.93 <= covered / len(paths) <= 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"method": "rw"}, "method must be one of"),
        ({"method": "linear", "order": (1, 1, 0)}, "order belongs"),
        ({"order": (1, 1)}, "three whole numbers"),
        ({"window": 20}, "first year, last year"),
        ({"window": (2030, None)}, "none of the fitted years"),
        ({"window": (2018, None)}, "at least 3 values"),
        ({"jump_off": "actual"}, "jump_off must be one of"),
        ({"close": "gompertz"}, "close"),
        ({"close": {"fit_age": (80, 90)}}, "option of close"),
    ],
)
def test_bad_options_are_named(known, walk, options, message):
    with pytest.raises(ValueError, match=message):
        known(walk).forecast(**{"steps": 5, **options})
