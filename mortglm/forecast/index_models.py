"""Time-series models of an index, each reduced to matrices that act on its history.

Every model here is a polynomial in time plus Gaussian ARIMA errors. Given the ARMA coefficients,
the best forecast is linear in the history, whatever gaps that has. So one matrix product refits
and forecasts any number of histories at once.
"""

import itertools
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import linalg

from mortglm._messages import require_choice
from mortglm._typing import Array
from mortglm.forecast.arima import Order, fit_arima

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
    order, loadings = _fit_errors(model, past[window], history[window], len(times), name)
    for _ in range(order[1]):
        loadings = loadings.cumsum(axis=0)
    polynomial = np.vander(times - past[window].mean(), model.degree + 1, increasing=True)
    level, trend = polynomial[:, : order[1]], polynomial[:, order[1] :]

    # The window gives the trend and the variance.
    root = _cholesky(loadings[past[window]])
    coefficients, errors, residuals = _least_squares(root, polynomial[past[window]])
    from_history = np.eye(len(past))[window]
    coefficients = coefficients @ from_history
    df = int(window.sum()) - _n_coefficients(order, model.degree)

    # The whole history says where the series stands, around that trend.
    mean, process = _condition(loadings, level, past, unknown)
    exposed = trend[unknown] - mean @ trend[past]
    has_slope = model.degree == 1 and order[1] < 2
    return Extrapolator(
        model=IndexModel(order, model.degree),
        mean=mean + exposed @ coefficients[order[1] :],
        process=process,
        drift_error=exposed @ errors[order[1] :],
        residuals=residuals @ from_history / np.sqrt(df),
        drift=coefficients[1] if has_slope else np.zeros(len(past)),
        drift_se=float(np.linalg.norm(errors[1])) if has_slope else 0.0,
        df=df,
    )


def _n_coefficients(order: Order, degree: int) -> int:
    return order[0] + order[2] + degree + 1


def _least_squares(root: Array, design: Array) -> tuple[Array, Array, Array]:
    """GLS as matrices: series to coefficients, innovations to their errors, series to residuals."""
    whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    q, r = np.linalg.qr(whiten @ design)
    errors = np.linalg.solve(r, q.T)
    return errors @ whiten, errors, whiten - q @ (q.T @ whiten)


def _condition(loadings: Array, level: Array, past: Array, unknown: Array) -> tuple[Array, Array]:
    """Weights and error loadings of the best linear prediction (kriging) with a free level."""
    n = len(past)
    root = _cholesky(loadings[np.r_[past, unknown]])
    weights = linalg.solve_triangular(root[:n, :n], root[n:, :n].T, lower=True, trans="T").T
    coefficients, errors, _ = _least_squares(root[:n, :n], level[past])
    exposed = level[unknown] - weights @ level[past]
    return weights + exposed @ coefficients, _cholesky(np.c_[root[n:, n:], exposed @ errors])


def _cholesky(loadings: Array) -> Array:
    """Cholesky factor of ``loadings @ loadings.T``, which near a unit root is too rough to form."""
    root = np.transpose(np.linalg.qr(loadings.T, mode="r"))
    return root * np.sign(root.diagonal())


def _fit_errors(
    model: IndexModel, times: Array, values: Array, size: int, name: str
) -> tuple[Order, Array]:
    """The order, and ``size`` differences of the errors as sums of independent shocks."""
    plain = model.order or (0, 1, 0)
    if model.order is not None and plain[0] == plain[2] == 0:
        return plain, np.eye(size)
    trend = np.polynomial.Polynomial.fit(times, values, model.degree)
    noise = values - trend(times)
    if np.abs(noise).max() <= 1e-9 * np.abs(values).max():  # no errors, so nothing to model
        return (0, plain[1], 0), np.eye(size)

    fits = []
    for order in [model.order] if model.order else _CANDIDATES:
        count = _n_coefficients(order, model.degree)
        if len(values) < 2 * count and order != plain:
            continue
        try:
            fit = fit_arima(times, noise, order)
        except np.linalg.LinAlgError:
            continue
        # A root on the unit circle makes the likelihood, and so the AIC, unreliable.
        if model.order or fit.least_root > 1.01:
            fits.append((2 * count - 2 * fit.llf, order, fit))
    if not fits:
        raise ValueError(f"The {model} model of {name} did not converge. Choose a lower order.")
    _, order, fit = min(fits, key=lambda entry: entry[0])
    return order, fit.loadings(size)
