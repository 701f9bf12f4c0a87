"""Exact Gaussian maximum likelihood for the coefficients of an ARIMA model.

The likelihood often has several maxima, so Newton's method runs from many starts at once. Each is a
row of ``points``: the inverse tanh of the AR part's partial autocorrelations, which keeps it
stationary, and then the MA coefficients. Those are left free. Inverting an MA root does not change
the likelihood, so a maximum on the unit circle, which is common, is as smooth as any other.

*Loadings* write a series as a matrix times independent standard normal shocks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from mortglm._typing import Array

Order = tuple[int, int, int]
Objective = Callable[[Array], Array]  # from rows of points to a value for each

# The penalty starts where the AR part multiplies the variance by this much.
_MAX_INFLATION_EACH = 1e4  # by one partial autocorrelation, which is then 0.99995
_MAX_INFLATION_TOTAL = 1e6  # by all of them

_STARTS_PER_COEFFICIENT = 8
_MAX_START_PARTIAL = 0.97
_MAX_ITERATIONS = 200
_STEP_LENGTHS = np.array([2, 1, 0.5, 0.2, 0.05, 0.005, 0])  # the last stays at the point
_TOLERANCE = 1e-9  # a smaller change in the log-likelihood counts as none
_FIRST_PRUNED_ITERATION = 4
_FIRST_REFINED_ITERATION = 11
_SHARE_KEPT = 0.7  # of the points, in each iteration that prunes them
_MIN_POINTS_KEPT = 3


@dataclass(frozen=True)
class Arma:
    """An ARMA model, with statsmodels' signs, and its log-likelihood."""

    partials: Array  # the AR part's partial autocorrelations
    ma: Array
    llf: float

    @property
    def ar(self) -> Array:
        return _ar_coefficients(self.partials[None])[0]

    @property
    def min_root_modulus(self) -> float:
        """The smallest modulus among the roots of both lag polynomials."""
        inverse_roots = np.r_[np.roots(np.r_[1, -self.ar]), np.roots(np.r_[1, self.ma])]
        return 1 / np.abs(inverse_roots).max() if inverse_roots.any() else np.inf

    def loadings(self, size: int) -> Array:
        """Return the loadings of `size` successive values, for innovations of variance 1."""
        ar_loadings = _ar_loadings(self.partials[None], size + len(self.ma))
        return (_ma_loadings(self.ma[None], size) @ ar_loadings)[0]


def fit_arima(times: Array, values: Array, order: Order) -> Arma:
    """Fit a series that is known at increasing whole `times`.

    Its differences have a mean, unless d = 2.
    """
    p, d, q = order
    all_times = np.arange(times[0], times[-1] + 1)

    # Each missing value is filled in and gets a dummy, whose coefficient is integrated out.
    # That leaves the density of the known values, changes across gaps included.
    dummies = np.eye(len(all_times))[~np.isin(all_times, times)]
    n_missing = len(dummies)
    filled = np.interp(all_times, times, values)
    trend = np.array([np.ones(len(all_times)), all_times])[d : d + 1]  # t^d, or none if d = 2
    series = np.diff(np.vstack([dummies, trend, filled]), d)

    def objective(points: Array) -> Array:
        return _log_likelihood(points, p, series, n_missing) - _unit_root_penalty(points[:, :p])

    best = _maximise(objective, _starting_points(p, q), p) if p + q > 0 else np.empty((1, 0))
    llf = _log_likelihood(best, p, series, n_missing)
    return Arma(partials=np.tanh(best[0, :p]), ma=best[0, p:], llf=float(llf[0]))


# The likelihood


def _unit_root_penalty(ar_points: Array) -> Array:
    """Return a penalty that is zero, except next to an AR unit root.

    The likelihood can rise all the way to such a root, where no covariance exists.
    """
    log_inflation = 2 * np.log(np.cosh(ar_points))  # that is -log(1 - partial^2)
    excess_each = log_inflation - np.log(_MAX_INFLATION_EACH)
    excess_total = log_inflation.sum(axis=1) - np.log(_MAX_INFLATION_TOTAL)
    return (np.maximum(np.c_[excess_each, excess_total], 0) ** 3).sum(axis=1)


def _log_likelihood(points: Array, p: int, series: Array, n_missing: int) -> Array:
    """Return the log-likelihood at each point, with the mean and the variance profiled out.

    The rows of `series` are the `n_missing` dummies, the trend if there is one, and the data.
    """
    n_series, size = series.shape

    # After its first p values, the AR filter leaves a moving average, whose covariance is banded.
    lagged = np.stack([series[:, p - lag : size - lag] for lag in range(p + 1)], axis=1)
    filtered = np.repeat(series[:, None], len(points), axis=1)
    filtered[:, :, p:] -= _ar_coefficients(np.tanh(points[:, :p])) @ lagged[:, 1:]

    # Laid end to end, all the points' matrices make one band for LAPACK.
    band = _banded_covariance(points, p, size)
    joined_band = band.reshape(-1, band.shape[2]).T
    root = linalg.cholesky_banded(joined_band, lower=True, check_finite=False)
    whitened, _ = linalg.lapack.dtbtrs(root, filtered.reshape(n_series, -1).T, uplo="L")

    # The diagonal of R holds the norm of each series' residual on those before it.
    r = np.linalg.qr(whitened.reshape(len(points), size, -1), mode="r")
    norms = np.abs(np.diagonal(r, axis1=1, axis2=2))
    residual_sum_of_squares = norms[:, -1] ** 2
    half_log_det_covariance = np.log(root[0]).reshape(-1, size).sum(axis=1)
    half_log_det_dummies = np.log(norms[:, :n_missing]).sum(axis=1)
    half_log_det = half_log_det_covariance + half_log_det_dummies

    nobs = size - n_missing
    return -nobs / 2 * (np.log(2 * np.pi * residual_sum_of_squares / nobs) + 1) - half_log_det


def _banded_covariance(points: Array, p: int, size: int) -> Array:
    """Return each filtered value's covariance with those that follow: points by times by lags."""
    q = points.shape[1] - p
    lags = np.arange(max(p, q + 1))
    times = np.arange(p + len(lags))

    # The first p values are not filtered, so they keep their AR part.
    loadings = _ma_loadings(points[:, p:], len(times))
    ar_loadings = _ar_loadings(np.tanh(points[:, :p]), p + q)
    loadings[:, :p, : p + q] = loadings[:, :p, : p + q] @ ar_loadings
    covariance = loadings @ loadings.transpose(0, 2, 1).copy()
    covariance[:, times, times] *= 1 + 1e-14  # positive definite in spite of rounding

    # From time p on, every row of the band is the same.
    first_times = times[: p + 1, None]
    repeats = np.append(np.ones(p, dtype=int), size - p)
    band = np.repeat(covariance[:, first_times, first_times + lags], repeats, axis=1)
    is_past_end = np.arange(size)[:, None] + lags >= size
    band[:, is_past_end] = 0
    return band


def _ar_loadings(partials: Array, size: int) -> Array:
    """Return the loadings of stationary AR processes, as points by times by shocks."""
    p = partials.shape[1]
    # The coefficients of the best prediction from each number of earlier values, oldest first.
    predictors = [_ar_coefficients(partials[:, :order])[:, None, ::-1] for order in range(p + 1)]
    loadings = np.zeros((len(partials), size, size))
    for t in range(size):
        loadings[:, t : t + 1] = predictors[min(t, p)] @ loadings[:, max(t - p, 0) : t]
        loadings[:, t, t] = (1 - partials[:, t:] ** 2).prod(axis=1) ** -0.5
    return loadings


def _ma_loadings(ma: Array, size: int) -> Array:
    """Return the loadings of moving averages, as points by times by shocks.

    The shocks begin q steps before the first time.
    """
    q = ma.shape[1]
    times = np.arange(size)[:, None]
    loadings = np.zeros((len(ma), size, size + q))
    loadings[:, times, times + q - np.arange(q + 1)] = _prepend_one(ma)[:, None]
    return loadings


def _prepend_one(rows: Array) -> Array:
    return np.hstack([np.ones((len(rows), 1)), rows])


def _ar_coefficients(partials: Array) -> Array:
    """Return AR coefficients from rows of partial autocorrelations, by Levinson's recursion."""
    ar = partials.copy()
    for k in range(1, ar.shape[1]):
        ar[:, :k] -= partials[:, [k]] * ar[:, k - 1 :: -1]
    return ar


# The search


def _starting_points(p: int, q: int) -> Array:
    """Return points all over the stationary and invertible models, most densely near the edge."""
    uniform = qmc.Halton(p + q, scramble=False).random(_STARTS_PER_COEFFICIENT * (p + q))
    partials = _MAX_START_PARTIAL * np.cos(np.pi * uniform)
    partials[0] = 0  # white noise
    return np.hstack([np.arctanh(partials[:, :p]), -_ar_coefficients(partials[:, p:])])


def _maximise(objective: Objective, points: Array, p: int) -> Array:
    """Return the highest maximum that Newton's method reaches from these points, as one row."""
    for iteration in range(_MAX_ITERATIONS):
        # From each point, take the best of several multiples of its Newton step.
        steps = _newton_steps(objective, points, refine=iteration >= _FIRST_REFINED_ITERATION)
        moves = _STEP_LENGTHS[:, None] * steps[:, None]
        values = _evaluate_moves(objective, points, moves)
        best_moves = moves[np.arange(len(points)), values.argmax(axis=1)]
        points = _make_invertible(points + best_moves, p)

        best_values = values.max(axis=1)
        has_improved = best_values - values[:, -1] > _TOLERANCE
        ranking = np.argsort(-best_values)
        points = points[ranking]
        if not has_improved.any():
            break
        points = _points_to_continue(points, has_improved[ranking], iteration)
    return _make_invertible(_polish(objective, points[:1]), p)


def _points_to_continue(points: Array, has_improved: Array, iteration: int) -> Array:
    """Return the best point, and a shrinking number of the distinct ones that still improve.

    The points are in order, with the best first.
    """
    is_candidate = has_improved.copy()
    is_candidate[0] = True
    candidates = points[is_candidate]
    _, distinct = np.unique(candidates.round(1), axis=0, return_index=True)

    n_kept = len(points)
    if iteration >= _FIRST_PRUNED_ITERATION:
        n_kept = max(_MIN_POINTS_KEPT, int(_SHARE_KEPT * len(points)))
    return candidates[np.sort(distinct)[:n_kept]]


def _polish(objective: Objective, point: Array) -> Array:
    """Take two more Newton steps from one row, unless they make the objective worse.

    Near the maximum the values differ only by rounding, but the gradient still locates it.
    """
    for _ in range(2):
        step = _newton_steps(objective, point, refine=True)
        before, after = objective(np.vstack([point, point + step]))
        if after > before - _TOLERANCE:
            point = point + step
    return point


def _newton_steps(objective: Objective, points: Array, *, refine: bool) -> Array:
    """Return an ascent step from each point, of at most 1 along each eigenvector of the Hessian.

    With `refine`, the derivatives are taken a second time, along those eigenvectors.
    """
    gradient, hessian = _derivatives(objective, points, 1e-4 * np.eye(points.shape[1]))
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    if refine:
        # Roots that nearly cancel make a narrow ridge: move far along it, and little across it.
        basis = 2e-3 * eigenvectors.swapaxes(1, 2) / np.sqrt(4 + np.abs(eigenvalues))[..., None]
        gradient, hessian = _derivatives(objective, points, basis)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)

    rotated_gradient = np.einsum("si,sij->sj", gradient, eigenvectors)
    curvature = np.maximum(np.abs(eigenvalues), np.abs(rotated_gradient)) + 1e-6  # never 0
    return np.einsum("sij,sj->si", eigenvectors, rotated_gradient / curvature)


def _derivatives(objective: Objective, points: Array, basis: Array) -> tuple[Array, Array]:
    """Return gradients and Hessians, by central differences along the rows of a point's basis."""
    k = points.shape[1]
    i, j = np.triu_indices(k)
    unit = np.eye(k)
    moves = np.vstack([unit, unit[i] + unit[j]])  # k single moves, and then each sum of two
    values = _evaluate_moves(objective, points, np.vstack([np.zeros(k), moves, -moves]) @ basis)
    forward, backward = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    first_differences = forward - backward
    second_differences = forward + backward

    # Fourth order, so that the moves can be wide enough to make rounding harmless.
    over_double_moves = first_differences[:, k:][:, i == j]
    gradient = (8 * first_differences[:, :k] - over_double_moves) / 12

    upper = (second_differences[:, k:] - second_differences[:, i] - second_differences[:, j]) / 2
    hessian = np.empty((len(points), k, k))
    hessian[:, i, j] = upper
    hessian[:, j, i] = upper

    # Change from the coordinates of the basis to those of the points.
    inverse = np.linalg.inv(basis)
    return (inverse @ gradient[..., None])[..., 0], inverse @ hessian @ inverse.swapaxes(-1, -2)


def _evaluate_moves(objective: Objective, points: Array, moves: Array) -> Array:
    """Return the objective after each move from each point, as points by moves."""
    moved = points[:, None] + moves
    return objective(moved.reshape(-1, points.shape[1])).reshape(len(points), -1)


def _make_invertible(points: Array, p: int) -> Array:
    """Return the same models, with no MA root inside the unit circle."""
    q = points.shape[1] - p
    # The eigenvalues of the companion matrix are the inverses of the MA roots.
    companion = np.tile(np.eye(q, k=-1), (len(points), 1, 1))
    companion[:, :1] = -points[:, None, p:]
    polynomial = _prepend_one(np.zeros((len(points), q))).astype(complex)
    for inverse_root in np.linalg.eigvals(companion).T:
        reflected = inverse_root / np.maximum(np.abs(inverse_root), 1) ** 2
        polynomial[:, 1:] -= reflected[:, None] * polynomial[:, :-1]
    return np.hstack([points[:, :p], polynomial[:, 1:].real])
