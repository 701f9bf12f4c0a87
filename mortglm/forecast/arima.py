"""Exact Gaussian maximum likelihood for the coefficients of an ARIMA model.

The likelihood often has several maxima, so Newton's method climbs from many starts at once. Each is
a row of ``points``: the inverse tanh of the AR part's partial autocorrelations, which keeps it
stationary, and then the MA coefficients. Those are left free. Inverting an MA root does not change
the likelihood, so a maximum on the unit circle, which is common, is as smooth as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from mortglm._typing import Array

Order = tuple[int, int, int]
Objective = Callable[[Array], Array]


@dataclass(frozen=True)
class Arma:
    """An ARMA model, with statsmodels' signs, and the log-likelihood that it reaches."""

    partials: Array  # the AR part's partial autocorrelations
    ma: Array
    llf: float

    @property
    def ar(self) -> Array:
        return _coefficients(self.partials[None])[0]

    @property
    def least_root(self) -> float:
        """The smallest modulus among the roots of both lag polynomials."""
        inverses = np.r_[np.roots(np.r_[1, -self.ar]), np.roots(np.r_[1, self.ma])]
        return 1 / np.abs(inverses).max() if inverses.any() else np.inf

    def loadings(self, size: int) -> Array:
        """``size`` successive values, with unit innovations, as sums of independent shocks."""
        ar = _ar_loadings(self.partials[None], size + len(self.ma))
        return (_ma_loadings(self.ma[None], size) @ ar)[0]


def fit_arima(times: Array, values: Array, order: Order) -> Arma:
    """Fit a series known at rising whole ``times``. Its differences have a mean unless d = 2."""
    p, d, q = order
    span = np.arange(times[0], times[-1] + 1)
    # Each missing value is filled in and gets a dummy, whose coefficient is integrated out.
    # That leaves the density of the known values, changes across gaps included.
    dummies = np.eye(len(span))[~np.isin(span, times)]
    trend = np.array([np.ones(len(span)), span])[d : d + 1]
    series = np.diff(np.vstack([dummies, trend, np.interp(span, times, values)]), d)

    def objective(points: Array) -> Array:
        return _loglike(points, p, series, len(dummies)) - _penalty(points[:, :p])

    best = _maximise(objective, _starts(p, q), p) if p + q else np.empty((1, 0))
    llf = _loglike(best, p, series, len(dummies))
    return Arma(np.tanh(best[0, :p]), best[0, p:], float(llf[0]))


def _penalty(ar_points: Array) -> Array:
    """Zero, except next to an AR unit root.

    The likelihood can rise all the way to one, where no covariance exists. The penalty begins where
    one partial autocorrelation multiplies the variance by 1e4 (at 0.99995), or all of them by 1e6.
    """
    logs = 2 * np.log(np.cosh(ar_points))
    excess = np.c_[logs - np.log(1e4), logs.sum(axis=1) - np.log(1e6)]
    return (np.maximum(excess, 0) ** 3).sum(axis=1)


def _loglike(points: Array, p: int, series: Array, missing: int) -> Array:
    """With the mean and variance at their best. The series are the dummies, trend and data."""
    size = series.shape[1]
    # After its first p values, the AR filter leaves a moving average, whose covariance is banded.
    lagged = np.stack([series[:, p - lag : size - lag] for lag in range(p + 1)], axis=1)
    filtered = np.repeat(series[:, None], len(points), axis=1)
    filtered[:, :, p:] -= _coefficients(np.tanh(points[:, :p])) @ lagged[:, 1:]
    # Laid end to end, all the points' matrices make one band for LAPACK.
    band = _band(points, p, size)
    root = linalg.cholesky_banded(band.reshape(-1, band.shape[2]).T, lower=True, check_finite=False)
    white, _ = linalg.lapack.dtbtrs(root, filtered.reshape(len(series), -1).T, uplo="L")
    r = np.linalg.qr(white.reshape(len(points), size, -1), mode="r")
    norms, count = np.abs(np.diagonal(r, axis1=1, axis2=2)), size - missing
    volume = np.log(root[0]).reshape(-1, size).sum(axis=1) + np.log(norms[:, :missing]).sum(axis=1)
    return -count / 2 * (np.log(2 * np.pi * norms[:, -1] ** 2 / count) + 1) - volume


def _band(points: Array, p: int, size: int) -> Array:
    """Covariance of each filtered value with those that follow: points by times by lags."""
    q = points.shape[1] - p
    lags = np.arange(max(p, q + 1))
    times = np.arange(p + len(lags))
    loadings = _ma_loadings(points[:, p:], len(times))
    loadings[:, :p, : p + q] = loadings[:, :p, : p + q] @ _ar_loadings(
        np.tanh(points[:, :p]), p + q
    )
    covariance = loadings @ loadings.transpose(0, 2, 1).copy()
    covariance[:, times, times] *= 1 + 1e-14  # positive definite in spite of rounding
    first = times[: p + 1, None]
    band = np.repeat(covariance[:, first, first + lags], [1] * p + [size - p], axis=1)
    band[:, np.arange(size)[:, None] + lags >= size] = 0
    return band


def _ar_loadings(partials: Array, size: int) -> Array:
    """Stationary AR processes as sums of independent shocks: rows by times by shocks."""
    p = partials.shape[1]
    weights = [_coefficients(partials[:, :order])[:, None, ::-1] for order in range(p + 1)]
    loadings = np.zeros((len(partials), size, size))
    for t in range(size):
        loadings[:, t : t + 1] = weights[min(t, p)] @ loadings[:, max(t - p, 0) : t]
        loadings[:, t, t] = (1 - partials[:, t:] ** 2).prod(axis=1) ** -0.5
    return loadings


def _ma_loadings(ma: Array, size: int) -> Array:
    """Moving averages as sums of shocks that begin q steps earlier: rows by times by shocks."""
    q, times = ma.shape[1], np.arange(size)[:, None]
    loadings = np.zeros((len(ma), size, size + q))
    loadings[:, times, times + q - np.arange(q + 1)] = _with_one(ma)[:, None]
    return loadings


def _with_one(rows: Array) -> Array:
    return np.hstack([np.ones((len(rows), 1)), rows])


def _coefficients(partials: Array) -> Array:
    """AR coefficients from rows of partial autocorrelations, by Levinson's recursion."""
    ar = partials.copy()
    for k in range(1, ar.shape[1]):
        ar[:, :k] -= partials[:, [k]] * ar[:, k - 1 :: -1]
    return ar


def _starts(p: int, q: int) -> Array:
    """Points spread over the stationary and invertible models, most thickly near their edge."""
    spread = qmc.Halton(p + q, scramble=False).random(8 * (p + q))
    partials = 0.97 * np.cos(np.pi * spread)
    partials[0] = 0  # white noise
    return np.hstack([np.arctanh(partials[:, :p]), -_coefficients(partials[:, p:])])


def _invertible(points: Array, p: int) -> Array:
    """The same models, with no MA root inside the unit circle."""
    q = points.shape[1] - p
    companion = np.tile(np.eye(q, k=-1), (len(points), 1, 1))
    companion[:, :1] = -points[:, None, p:]
    polynomial = _with_one(np.zeros((len(points), q))).astype(complex)
    for inverse in np.linalg.eigvals(companion).T:
        inside = inverse / np.maximum(np.abs(inverse), 1) ** 2
        polynomial[:, 1:] -= inside[:, None] * polynomial[:, :-1]
    return np.hstack([points[:, :p], polynomial[:, 1:].real])


def _around(objective: Objective, points: Array, moves: Array) -> Array:
    """The objective after each move from each point: points by moves."""
    moved = points[:, None] + moves
    return objective(moved.reshape(-1, points.shape[1])).reshape(len(points), -1)


def _derivatives(objective: Objective, points: Array, basis: Array) -> tuple[Array, Array]:
    """Gradients and Hessians, by central differences along the rows of each point's basis."""
    k = points.shape[1]
    unit, (i, j) = np.eye(k), np.triu_indices(k)
    moves = np.vstack([unit, unit[i] + unit[j]])
    found = _around(objective, points, np.vstack([np.zeros(k), moves, -moves]) @ basis)
    up, down = np.split(found[:, 1:] - found[:, :1], 2, axis=1)
    odd, even = up - down, up + down
    # Fourth order, so that the moves can be wide enough to make rounding harmless.
    gradient = (8 * odd[:, :k] - odd[:, k:][:, i == j]) / 12
    hessian = np.empty((len(points), k, k))
    hessian[:, i, j] = hessian[:, j, i] = (even[:, k:] - even[:, i] - even[:, j]) / 2
    back = np.linalg.inv(basis)
    return (back @ gradient[..., None])[..., 0], back @ hessian @ back.swapaxes(-1, -2)


def _newton(objective: Objective, points: Array, *, careful: bool) -> Array:
    """Uphill steps, of at most 1 along each axis of curvature."""
    basis = 1e-4 * np.eye(points.shape[1])
    for _ in range(2 if careful else 1):
        gradient, hessian = _derivatives(objective, points, basis)
        curvatures, axes = np.linalg.eigh(hessian)
        # Roots that nearly cancel make a narrow ridge: move far along it, and little across it.
        basis = 2e-3 * axes.swapaxes(1, 2) / np.sqrt(4 + np.abs(curvatures))[..., None]
    slopes = np.einsum("si,sij->sj", gradient, axes)
    lengths = slopes / (np.maximum(np.abs(curvatures), np.abs(slopes)) + 1e-6)
    return np.einsum("sij,sj->si", axes, lengths)


def _maximise(objective: Objective, points: Array, p: int) -> Array:
    """The highest maximum that is reached from these starts, as one row."""
    lengths = np.array([2, 1, 0.5, 0.2, 0.05, 0.005, 0])
    for turn in range(200):
        moves = lengths[:, None] * _newton(objective, points, careful=turn > 10)[:, None]
        found = _around(objective, points, moves)
        points = _invertible(points + moves[np.arange(len(points)), found.argmax(axis=1)], p)
        ranks = np.argsort(-found.max(axis=1))
        points, rising = points[ranks], (found.max(axis=1) - found[:, -1] > 1e-9)[ranks]
        if not rising.any():
            break
        # Go on with the leader, and with a dwindling number of the distinct points that still rise.
        rising[0] = True
        distinct = np.sort(np.unique(points[rising].round(1), axis=0, return_index=True)[1])
        room = len(ranks) if turn < 4 else max(3, int(0.7 * len(ranks)))
        points = points[rising][distinct[:room]]

    # Heights differ only by rounding here, but the gradient still says where the top is.
    best = points[:1]
    for _ in range(2):
        step = _newton(objective, best, careful=True)
        before, after = objective(np.vstack([best, best + step]))
        if after > before - 1e-9:
            best = best + step
    return _invertible(best, p)
