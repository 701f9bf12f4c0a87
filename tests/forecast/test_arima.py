"""The ARIMA estimates against closed forms, statsmodels' likelihood and R."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.tsa.arima_process import arma_acovf

import mortglm as mg
from mortglm.forecast.arima import fit_arima

ORDERS = [(1, 0, 0), (2, 0, 1), (1, 1, 0), (0, 1, 1), (1, 1, 2), (2, 1, 1), (0, 2, 2), (3, 2, 3)]
EVERY_YEAR = np.arange(45)
WITH_GAPS = np.delete(EVERY_YEAR, [1, 10, 11, 12, 14, 30, 43])
SPACINGS = pytest.mark.parametrize("times", [EVERY_YEAR, WITH_GAPS], ids=["whole", "gaps"])


def simulated(d, seed=0):
    series = signal.lfilter([1, 0.3], [1, -0.5], np.random.default_rng(seed).normal(-0.3, 1, 45))
    for _ in range(d):
        series = series.cumsum()
    return series


def state_space(times, values, order):
    """Return statsmodels' model, with an exactly diffuse start and no trend if d = 2."""
    series = np.full(times[-1] + 1, np.nan)
    series[times] = values
    trend = np.arange(len(series))[:, None] ** order[1] if order[1] < 2 else None
    return sm.tsa.SARIMAX(series, trend, order=order, use_exact_diffuse=True)


def contrasts(times, values, order, ar, ma):
    """Return the log density of divided differences, and the mean and variance that suit them."""
    d, size = order[1], times[-1] + 1
    to_contrasts, summed = np.eye(len(times)), np.eye(size)[:, d:]
    for k in range(1, d + 1):
        to_contrasts = k * np.diff(to_contrasts, axis=0) / (times[k:] - times[:-k])[:, None]
        summed = summed.cumsum(axis=0)
    weights, found = to_contrasts @ summed[times], to_contrasts @ values
    covariance = weights @ linalg.toeplitz(arma_acovf(np.r_[1, -ar], np.r_[1, ma], size - d))
    covariance = covariance @ weights.T
    mean = sm.GLS(found, np.ones(len(found)), covariance).fit().params[: int(d < 2)]
    errors = found - mean.sum()
    variance = errors @ np.linalg.solve(covariance, errors) / len(errors)
    density = stats.multivariate_normal.logpdf(errors, cov=variance * covariance)
    return density, mean, variance


@SPACINGS
@pytest.mark.parametrize("order", ORDERS, ids=str)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings("ignore:Non-(stationary|invertible) starting")
def test_statsmodels_finds_no_higher_likelihood(order, times):
    values = simulated(order[1])[times]
    fit, model = fit_arima(times, values, order), state_space(times, values, order)
    _, mean, variance = contrasts(times, values, order, fit.ar, fit.ma)
    ours = model.loglike(np.r_[mean, fit.ar, fit.ma, variance])
    # statsmodels counts a constant for each value that differencing uses up.
    assert ours + order[1] * np.log(2 * np.pi) / 2 == pytest.approx(fit.llf, abs=1e-6)
    assert ours > model.fit(disp=False, maxiter=500, cov_type="none").llf - 1e-6
    assert fit.min_root_modulus > 1 - 1e-9


@SPACINGS
@pytest.mark.parametrize("order", [(1, 0, 1), (1, 1, 1), (2, 2, 0)], ids=str)
def test_the_density_of_the_known_values_is_level_at_the_estimate(order, times):
    values = simulated(order[1])[times]
    fit = fit_arima(times, values, order)

    def density(move):
        return contrasts(times, values, order, *np.split(np.r_[fit.ar, fit.ma] + move, order[:1]))[
            0
        ]

    slopes = [(density(move) - density(-move)) / 2e-5 for move in 1e-5 * np.eye(2)]
    assert_allclose(slopes, 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_first_order_autoregression_solves_its_cubic(seed):
    series = simulated(2, seed)
    w = np.diff(series, 2)
    n, total, inner, cross = len(w), w @ w, w[1:-1] @ w[1:-1], w[1:] @ w[:-1]
    roots = np.roots([(n - 1) * inner, (2 - n) * cross, -n * inner - total, n * cross])
    assert_allclose(fit_arima(EVERY_YEAR, series, (1, 2, 0)).ar, roots[abs(roots) < 1], atol=1e-10)


def test_values_with_no_neighbours_still_count():
    # Every other value of an AR(1) is an AR(1) with the square of the coefficient.
    series = simulated(1)[::2]
    dense = fit_arima(np.arange(23), series, (1, 0, 0))
    sparse = fit_arima(2 * np.arange(23), series, (1, 0, 0))
    assert_allclose([sparse.ar[0] ** 2, sparse.llf], [dense.ar[0], dense.llf], rtol=1e-9)


def test_a_unit_root_undoes_a_needless_difference(known):
    series = np.random.default_rng(1).normal(size=40) - np.arange(40)
    assert_allclose(fit_arima(np.arange(40), series, (0, 1, 1)).ma, -1, atol=1e-9)
    line = np.polyval(np.polyfit(np.arange(40), series, 1), np.arange(40, 50))
    assert_allclose(known(series).forecast(10, order=(0, 1, 1)).kappa, line, rtol=1e-10)


@SPACINGS
def test_a_likelihood_without_a_maximum_stops_at_a_fixed_place(times):
    # An AR and an MA root approach -1 together, and the likelihood rises all the way.
    values = simulated(1)[times]
    fit, scaled = (fit_arima(times, unit * values, (2, 1, 2)) for unit in [1, 3])
    assert 0.99995 < -fit.partials[0] < 0.99996
    assert_allclose(np.r_[fit.ar, fit.ma], np.r_[scaled.ar, scaled.ma], rtol=0, atol=1e-7)


def test_the_higher_of_two_maxima_is_r_s(denmark):
    men = denmark.query("sex == 'male' and year >= 1988 and 60 <= age <= 89")
    res = mg.LeeCarterPoisson.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    fit = fit_arima(np.arange(25), res.kappa.to_numpy(), (1, 1, 2))
    assert_allclose(np.r_[fit.ar, fit.ma], [0.224, -0.400, 0.587], atol=5e-4)


def test_the_order_of_the_rows_does_not_move_a_forecast(denmark):
    men = denmark.query("sex == 'male' and year >= 2001 and 70 <= age <= 79")
    options, rates = {"exposure": "exposure", "cohort_trend": False}, []
    for seed in range(3):
        rows = men.sample(frac=1, random_state=seed)
        res = mg.RenshawHaberman.from_formula("deaths ~ 1", rows, **options).fit()
        rates.append(res.forecast(3).rates)
        fit = fit_arima(np.arange(21), res.gamma.to_numpy(), (1, 1, 0))
        assert_allclose(fit.ar, 0.9438630358, rtol=0, atol=1e-9)
    assert_allclose(rates[1:], [rates[0]] * 2, rtol=1e-10)


@SPACINGS
@pytest.mark.parametrize("order", [*ORDERS, None], ids=str)
def test_rounding_does_not_move_a_forecast(known, order, times):
    values = simulated(order[1] if order else 1)[times]
    rounded = values * (1 + 1e-15 * np.random.default_rng(0).normal(size=len(times)))
    first, second = (
        known(series, 1970 + times).forecast(20, method="arima", order=order).kappa_conf_int()
        for series in [values, rounded]
    )
    assert_allclose(first, second, rtol=0, atol=1e-9 * np.abs(first.to_numpy()).max())


@pytest.mark.parametrize(
    ("curve", "order"),
    [(np.square, (1, 2, 0)), (np.square, (2, 1, 0)), (lambda t: (-1.0) ** t, (2, 1, 3))],
)
def test_a_curve_that_needs_an_ar_unit_root_is_continued(known, curve, order):
    series = curve(np.arange(75.0))
    forecast = known(series[:70] / 100).forecast(60, order=order)
    assert_allclose(100 * forecast.kappa.iloc[:5], series[70:], rtol=1e-3)
    assert np.isfinite(forecast.kappa_conf_int()).all(axis=None)


@pytest.mark.parametrize("order", ORDERS, ids=str)
def test_the_shortest_series_allowed_has_a_forecast(known, walk, order):
    needed = order[0] + order[2] + min(order[1], 1) + 2
    limits = known(walk[:needed]).forecast(30, order=order).kappa_conf_int()
    assert (limits["lower"] < limits["upper"]).all()
    with pytest.raises(ValueError, match=f"at least {needed} values"):
        known(walk[: needed - 1]).forecast(30, order=order)


@pytest.mark.parametrize("level", [0.0, 2.5])
@pytest.mark.parametrize("order", [(1, 0, 0), (1, 1, 1), (3, 2, 3)], ids=str)
def test_a_constant_is_continued(known, level, order):
    limits = known(np.full(20, level)).forecast(5, order=order).kappa_conf_int()
    assert_allclose(limits, level, atol=1e-10)


def test_threads_leave_the_warning_filters_alone(known, walk):
    res, filters = known(walk), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: res.forecast(5, order=(1, 1, 1)).kappa, range(8)))
    assert warnings.filters == filters
    assert_allclose(found, [found[0]] * 8, rtol=1e-10)
