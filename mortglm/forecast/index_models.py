"""Time-series models of an index, each reduced to matrices that act on its history.

Every model here is a polynomial in time plus Gaussian ARIMA errors. Given the ARMA coefficients,
the best forecast is linear in the history, whatever gaps that has. So one matrix product refits
and forecasts any number of histories at once.
"""

import itertools
import warnings
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import linalg

from mortglm._messages import require_choice
from mortglm._typing import Array

Order = tuple[int, int, int]

_CANDIDATES = [(p, 1, q) for p, q in itertools.product(range(3), repeat=2)]


@dataclass(frozen=True)
class IndexModel:
    """A polynomial trend with ARIMA errors.

    Attributes
    ----------
    order : (p, d, q) or None
        None stands for the (p, 1, q) of lowest AIC, with p and q up to 2.
    degree : int
        Of the polynomial. Its terms below ``d`` are the unknown starting level of an integrated
        series, and the others are the drift.
    """

    order: Order | None
    degree: int = 1

    def __str__(self) -> str:
        if self == RANDOM_WALK:
            return "random walk with drift"
        if self == BY_FORMULA:
            return "its formula"
        if self == LINEAR_TREND:
            return "linear trend"
        if self.order is None:
            return "ARIMA"
        suffix = {0: " with mean", 1: " with drift"}.get(self.order[1], "")
        return "ARIMA({}, {}, {})".format(*self.order) + suffix


RANDOM_WALK = IndexModel((0, 1, 0))
LINEAR_TREND = IndexModel((0, 0, 0))
BY_FORMULA = IndexModel((0, 0, 0), degree=-1)  # no trend and no errors of its own
MEAN_REVERTING = IndexModel((1, 0, 0), degree=0)


def arima(order: Order | None, option: str = "order") -> IndexModel:
    """An ARIMA model with a mean if d = 0, a drift if d = 1, and neither if d = 2."""
    if order is None:
        return IndexModel(None)
    if not (
        isinstance(order, tuple | list)
        and len(order) == 3
        and all(isinstance(item, Integral) and item >= 0 for item in order)
        and order[1] <= 2
    ):
        raise ValueError(
            f"{option} must be three whole numbers (p, d, q) with d at most 2, such as "
            f"(1, 1, 0), or None to choose by AIC; not {order!r}."
        )
    p, d, q = map(int, order)
    return IndexModel((p, d, q), degree=min(d, 1))


def choose_model(method: str | None, order: Order | None) -> IndexModel:
    """Turn a user's ``method`` and ``order`` into a model."""
    if method is None:
        method = "random_walk" if order is None else "arima"
    require_choice("method", method, ["random_walk", "linear", "arima", "formula"])
    if method == "arima":
        return arima(order)
    if order is not None:
        raise ValueError(f"order belongs to method='arima', not to method={method!r}.")
    return LINEAR_TREND if method == "linear" else RANDOM_WALK


@dataclass(frozen=True)
class Extrapolator:
    """An index model fitted to the times of a history ``y``.

    With ``s = norm(residuals @ y)`` and standard normal ``u`` and ``v``, the unknown values are
    ``mean @ y + s * (process @ u + drift_error @ v)``.
    """

    model: IndexModel
    mean: Array
    process: Array
    drift_error: Array
    residuals: Array
    drift: Array  # drift @ y is the trend's slope for each step
    drift_se: float  # its standard error, divided by s
    df: int


def follow_formula(extension: Array) -> Extrapolator:
    """Carry a series on without error, by the matrix from its known values to the others."""
    unknown, known = extension.shape
    none = np.zeros((unknown, unknown)), np.zeros((unknown, 1)), np.zeros((known, known))
    return Extrapolator(BY_FORMULA, extension, *none, np.full(known, np.nan), np.nan, df=known)


def fit_index(
    model: IndexModel, history: Array, known: Array, window: Array, name: str = "the index"
) -> Extrapolator:
    """Fit a model to one series.

    Parameters
    ----------
    model : IndexModel
    history : array
        The known values, in order of time.
    known : array of bool
        For each of a run of evenly spaced times, whether it is in the history. The others, be
        they before, between or after, are to be predicted.
    window : array of bool
        For each known value, whether the model's coefficients are estimated from it.
    name : str
        For messages.
    """
    times = np.arange(len(known))
    past, unknown = times[known], times[~known]
    needed = _n_coefficients(model.order or (0, 1, 0), model.degree) + 1
    if window.sum() < needed:
        raise ValueError(
            f"Forecasting {name} ({model}) takes at least {needed} values of it, and there are "
            f"{window.sum()}. Fit more years, widen the window, or choose a simpler model."
        )
    order, ar, ma = _fit_arma(model, past[window], history[window], name)
    covariance = _covariance(ar, ma, order[1], len(times))
    polynomial = np.vander(times - past[window].mean(), model.degree + 1, increasing=True)
    level, trend = polynomial[:, : order[1]], polynomial[:, order[1] :]

    # The window gives the trend and the variance.
    coefficients, errors, residuals = _least_squares(covariance, polynomial, past[window])
    from_history = np.eye(len(past))[window]
    coefficients = coefficients @ from_history
    df = int(window.sum()) - _n_coefficients(order, model.degree)

    # The whole history says where the series stands, around that trend.
    mean, process = _condition(covariance, level, past, unknown)
    exposed = trend[unknown] - mean @ trend[past]
    has_slope = model.degree == 1 and order[1] < 2
    return Extrapolator(
        model=IndexModel(order, model.degree),
        mean=mean + exposed @ coefficients[order[1] :],
        process=np.linalg.cholesky(process),
        drift_error=exposed @ errors[order[1] :],
        residuals=residuals @ from_history / np.sqrt(df),
        drift=coefficients[1] if has_slope else np.zeros(len(past)),
        drift_se=float(np.linalg.norm(errors[1])) if has_slope else 0.0,
        df=df,
    )


def _n_coefficients(order: Order, degree: int) -> int:
    return order[0] + order[2] + degree + 1


def _least_squares(covariance: Array, design: Array, at: Array) -> tuple[Array, Array, Array]:
    """GLS as matrices: series to coefficients, innovations to their errors, series to residuals."""
    root = np.linalg.cholesky(covariance[np.ix_(at, at)])
    whiten = linalg.solve_triangular(root, np.eye(len(at)), lower=True)
    q, r = np.linalg.qr(whiten @ design[at])
    errors = np.linalg.solve(r, q.T)
    return errors @ whiten, errors, whiten - q @ (q.T @ whiten)


def _condition(covariance: Array, level: Array, past: Array, unknown: Array) -> tuple[Array, Array]:
    """Weights and error covariance of the best linear prediction (kriging) with a free level."""
    cross = covariance[np.ix_(past, unknown)]
    weights = linalg.cho_solve(linalg.cho_factor(covariance[np.ix_(past, past)]), cross).T
    coefficients, errors, _ = _least_squares(covariance, level, past)
    exposed = level[unknown] - weights @ level[past]
    spread = exposed @ errors
    error = covariance[np.ix_(unknown, unknown)] - weights @ cross + spread @ spread.T
    return weights + exposed @ coefficients, error


def _covariance(ar: Array, ma: Array, d: int, size: int) -> Array:
    """Covariance of ``size`` successive values of an ARIMA process with unit innovations."""
    covariance = np.eye(size)
    if len(ar) or len(ma):
        from statsmodels.tsa.arima_process import arma_acovf

        covariance = linalg.toeplitz(arma_acovf(np.r_[1, -ar], np.r_[1, ma], nobs=size))
    for _ in range(d):
        covariance = covariance.cumsum(axis=0).cumsum(axis=1)
    return covariance


def _fit_arma(
    model: IndexModel, times: Array, values: Array, name: str
) -> tuple[Order, Array, Array]:
    """The order, and the AR and MA coefficients by statsmodels' exact likelihood."""
    plain = model.order or (0, 1, 0)
    if model.order is not None and plain[0] == plain[2] == 0:
        return plain, np.empty(0), np.empty(0)
    trend = np.polynomial.Polynomial.fit(times, values, model.degree)
    noise = values - trend(times)
    if np.abs(noise).max() <= 1e-9 * np.abs(values).max():  # no errors, so nothing to model
        return (0, plain[1], 0), np.empty(0), np.empty(0)

    from statsmodels.tsa.arima.model import ARIMA

    # The optimiser and the diffuse start both expect steps of about 1.
    series = np.full(times[-1] - times[0] + 1, np.nan)
    series[times - times[0]] = noise / np.diff(noise).std()
    orders = [model.order] if model.order else _CANDIDATES
    fits = []
    for order in orders:
        if len(values) < 2 * _n_coefficients(order, model.degree) and order != plain:
            continue
        with warnings.catch_warnings():  # statsmodels' own warnings, which held_back cannot reach
            warnings.simplefilter("ignore")  # about starting values; convergence is checked below
            candidate = ARIMA(series, order=order, trend="ctn"[order[1]])
            try:
                fit = candidate.fit(method_kwargs={"maxiter": 500}, cov_type="none")
                if not fit.mle_retvals["converged"]:
                    retry = {"method": "nm", "maxiter": 5000}
                    fit = candidate.fit(fit.params, method_kwargs=retry, cov_type="none")
            except np.linalg.LinAlgError:
                continue
            # A root on the unit circle makes the likelihood, and so the AIC, unreliable.
            least = np.abs(np.r_[fit.arroots, fit.maroots, np.inf]).min()
        if fit.mle_retvals["converged"] and (model.order or least > 1.01):
            fits.append((fit.aic, order, fit.arparams, fit.maparams))
    if not fits:
        raise ValueError(f"The {model} model of {name} did not converge. Choose a lower order.")
    return min(fits, key=lambda fit: fit[0])[1:]
