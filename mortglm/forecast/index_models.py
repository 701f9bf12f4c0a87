"""Time-series models of an index, each reduced to matrices that act on its history.

Every model here is a polynomial in time plus Gaussian ARIMA errors. Given the ARMA coefficients,
the best forecast is linear in the history, whatever gaps that has. So one matrix product refits
and forecasts any number of histories at once.
"""

import itertools
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortglm._messages import require_choice
from mortglm._typing import Array
from mortglm.forecast.arima import Order, fit_arima

_CANDIDATE_ORDERS = [(p, 1, q) for p, q in itertools.product(range(3), repeat=2)]
_RANDOM_WALK_ORDER = (0, 1, 0)
_MIN_ROOT_MODULUS = 1.01  # nearer the unit circle the likelihood, and so the AIC, is unreliable
_ROUNDING = 1e-9  # residuals that are this small, relative to the series, are rounding errors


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
        p, d, q = self.order
        suffix = {0: " with mean", 1: " with drift"}.get(d, "")
        return f"ARIMA({p}, {d}, {q}){suffix}"


RANDOM_WALK = IndexModel(_RANDOM_WALK_ORDER)
LINEAR_TREND = IndexModel((0, 0, 0))
BY_FORMULA = IndexModel((0, 0, 0), degree=-1)  # no trend and no errors of its own
MEAN_REVERTING = IndexModel((1, 0, 0), degree=0)


def arima_model(order: Order | None, option: str = "order") -> IndexModel:
    """Return an ARIMA model with a mean if d = 0, a drift if d = 1, and neither if d = 2."""
    if order is None:
        return IndexModel(None)
    is_valid = (
        isinstance(order, tuple | list)
        and len(order) == 3
        and all(isinstance(item, Integral) and item >= 0 for item in order)
        and order[1] <= 2
    )
    if not is_valid:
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
        return arima_model(order)
    if order is not None:
        raise ValueError(f"order belongs to method='arima', not to method={method!r}.")
    return LINEAR_TREND if method == "linear" else RANDOM_WALK


@dataclass(frozen=True)
class IndexFit:
    """An index model fitted to the times of a history y, as matrices that act on y.

    With sigma = norm(residual_weights @ y) and standard normal vectors u and v, the values at the
    times without an estimate are

        mean_weights @ y + sigma * (process_loadings @ u + drift_loadings @ v).

    Attributes
    ----------
    model : IndexModel
        With the order that was used.
    drift_weights : array
        ``drift_weights @ y`` is the slope of the trend, for one step.
    relative_drift_se : float
        The standard error of that slope, divided by sigma.
    df : int
        The residual degrees of freedom.
    """

    model: IndexModel
    mean_weights: Array
    process_loadings: Array
    drift_loadings: Array
    residual_weights: Array
    drift_weights: Array
    relative_drift_se: float
    df: int


def deterministic_fit(mean_weights: Array) -> IndexFit:
    """Return a fit without errors, from the matrix that takes the history to the other values."""
    n_predicted, n_estimated = mean_weights.shape
    return IndexFit(
        model=BY_FORMULA,
        mean_weights=mean_weights,
        process_loadings=np.zeros((n_predicted, n_predicted)),
        drift_loadings=np.zeros((n_predicted, 1)),
        residual_weights=np.zeros((n_estimated, n_estimated)),
        drift_weights=np.full(n_estimated, np.nan),
        relative_drift_se=np.nan,
        df=n_estimated,
    )


def fit_index(
    model: IndexModel, history: Array, is_estimated: Array, window: Array, name: str = "the index"
) -> IndexFit:
    """Fit a model to one series.

    Parameters
    ----------
    model : IndexModel
    history : array
        The estimates, in order of time.
    is_estimated : array of bool
        For each of a run of evenly spaced times, whether it is in the history. The others, be
        they before, between or after, are to be predicted.
    window : array of bool
        For each value of the history, whether the model's coefficients are estimated from it.
    name : str
        For messages.
    """
    times = np.arange(len(is_estimated))
    observed = times[is_estimated]
    predicted = times[~is_estimated]
    in_window = observed[window]
    n_needed = _n_coefficients(model.order or _RANDOM_WALK_ORDER, model.degree) + 1
    if len(in_window) < n_needed:
        raise ValueError(
            f"Forecasting {name} ({model}) takes at least {n_needed} values of it, and there are "
            f"{len(in_window)}. Fit more years, widen the window, or choose a simpler model."
        )

    # The errors at all times, as loadings on independent shocks. Summing undoes the differences.
    order, loadings = _fit_arma_errors(model, in_window, history[window], len(times), name)
    d = order[1]
    for _ in range(d):
        loadings = loadings.cumsum(axis=0)

    polynomial = np.vander(times - in_window.mean(), model.degree + 1, increasing=True)
    level_design = polynomial[:, :d]
    trend_design = polynomial[:, d:]

    # The trend and the variance are estimated from the window alone.
    gls = _generalised_least_squares(_cholesky(loadings[in_window]), polynomial[in_window])
    window_selector = np.eye(len(observed))[window]
    coefficient_weights = gls.coefficient_weights @ window_selector
    df = len(in_window) - _n_coefficients(order, model.degree)

    # The deviation from that trend is predicted from the whole history.
    kriging_weights, process_loadings = _krige(loadings, level_design, observed, predicted)
    remaining_trend = trend_design[predicted] - kriging_weights @ trend_design[observed]

    if model.degree == 1 and d < 2:
        drift_weights = coefficient_weights[1]
        relative_drift_se = float(np.linalg.norm(gls.coefficient_loadings[1]))
    else:
        drift_weights = np.zeros(len(observed))
        relative_drift_se = 0.0
    return IndexFit(
        model=IndexModel(order, model.degree),
        mean_weights=kriging_weights + remaining_trend @ coefficient_weights[d:],
        process_loadings=process_loadings,
        drift_loadings=remaining_trend @ gls.coefficient_loadings[d:],
        residual_weights=gls.residual_weights @ window_selector / np.sqrt(df),
        drift_weights=drift_weights,
        relative_drift_se=relative_drift_se,
        df=df,
    )


def _n_coefficients(order: Order, degree: int) -> int:
    p, _, q = order
    return p + q + degree + 1


class _GLS(NamedTuple):
    """Generalised least squares, as matrices."""

    coefficient_weights: Array  # from the series to the coefficients
    coefficient_loadings: Array  # from independent innovations to the coefficients' errors
    residual_weights: Array  # from the series to the whitened residuals


def _generalised_least_squares(root: Array, design: Array) -> _GLS:
    """Regress on `design`, with errors whose covariance has the lower Cholesky factor `root`."""
    whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    q, r = np.linalg.qr(whitener @ design)
    pseudo_inverse = np.linalg.solve(r, q.T)
    return _GLS(
        coefficient_weights=pseudo_inverse @ whitener,
        coefficient_loadings=pseudo_inverse,
        residual_weights=whitener - q @ (q.T @ whitener),
    )


def _krige(
    loadings: Array, level_design: Array, observed: Array, predicted: Array
) -> tuple[Array, Array]:
    """Return the weights and the error loadings of the best linear unbiased prediction.

    This is universal kriging: the coefficients of `level_design` are unknown.
    """
    n = len(observed)
    root = _cholesky(loadings[np.r_[observed, predicted]])
    observed_root = root[:n, :n]
    simple_weights = linalg.solve_triangular(observed_root, root[n:, :n].T, lower=True, trans="T").T

    gls = _generalised_least_squares(observed_root, level_design[observed])
    remaining_level = level_design[predicted] - simple_weights @ level_design[observed]
    weights = simple_weights + remaining_level @ gls.coefficient_weights
    error_loadings = np.c_[root[n:, n:], remaining_level @ gls.coefficient_loadings]
    return weights, _cholesky(error_loadings)


def _cholesky(loadings: Array) -> Array:
    """Return the lower Cholesky factor of ``loadings @ loadings.T``.

    It comes from QR, because near a unit root that product would lose too much to rounding.
    """
    root = np.transpose(np.linalg.qr(loadings.T, mode="r"))
    return root * np.sign(root.diagonal())


def _fit_arma_errors(
    model: IndexModel, times: Array, values: Array, size: int, name: str
) -> tuple[Order, Array]:
    """Return the order, and the loadings of `size` differenced errors on independent shocks."""
    chooses_order = model.order is None
    default_order = model.order or _RANDOM_WALK_ORDER
    p, d, q = default_order
    if not chooses_order and p == q == 0:
        return default_order, np.eye(size)

    trend = np.polynomial.Polynomial.fit(times, values, model.degree)
    residuals = values - trend(times)
    if np.abs(residuals).max() <= _ROUNDING * np.abs(values).max():  # no errors to model
        return (0, d, 0), np.eye(size)

    fits = {}
    aic = {}
    for order in _CANDIDATE_ORDERS if chooses_order else [default_order]:
        n_coefficients = _n_coefficients(order, model.degree)
        if len(values) < 2 * n_coefficients and order != default_order:
            continue
        try:
            fit = fit_arima(times, residuals, order)
        except np.linalg.LinAlgError:
            continue
        if not chooses_order or fit.min_root_modulus > _MIN_ROOT_MODULUS:
            fits[order] = fit
            aic[order] = 2 * n_coefficients - 2 * fit.llf
    if not fits:
        raise ValueError(f"The {model} model of {name} did not converge. Choose a lower order.")

    best_order = min(aic, key=lambda order: aic[order])
    return best_order, fits[best_order].loadings(size)
