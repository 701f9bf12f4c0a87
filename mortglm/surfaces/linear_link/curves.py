"""From a life expectancy to a curve of rates: smoothing, rotation, and solving for k."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.engine.transforms import Transform
from mortglm.forecast.targets import solve_shifts
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import life_expectancy

# The bounds of a target: on the years still to live, and on the mean age at death.
MIN_EXPECTANCY = 1.0
MAX_MEAN_AGE = 120.0

_AGES_PER_DF = 5
_MIN_DF = 3
_MAX_SHIFT = 10.0  # k may move the log rate at the age of average nu by this much
_MAX_ETA = 300  # so that the exponential stays finite
_TARGETS_PER_BLOCK = 1000  # keeps the working arrays in the processor's cache


def smoothing_spline(ages: Array, widths: Array, values: Array) -> Array:
    """Smooth by a cubic spline with one degree of freedom per five years of age."""
    widths = finite_widths(widths)
    df = max(round(widths.sum() / _AGES_PER_DF), _MIN_DF)
    if df >= len(ages):
        return values

    # The spline's roughness is values' Q R^-1 Q' values (Reinsch 1967), where Q' takes second
    # divided differences and R is tridiagonal.
    gaps = np.diff(ages + widths / 2)
    first_differences = np.diff(np.eye(len(ages)), axis=0) / gaps[:, None]
    q_transposed = np.diff(first_differences, axis=0)
    off_diagonal = np.diag(gaps[1:-1] / 6, 1)
    r = np.diag((gaps[:-1] + gaps[1:]) / 3) + off_diagonal + off_diagonal.T
    eigenvalues, eigenvectors = linalg.eigh(q_transposed.T @ linalg.solve(r, q_transposed))
    eigenvalues[:2] = 0  # straight lines have no roughness

    def shrinkage(log_penalty: float) -> Array:
        """Return the eigenvalues of the smoother matrix, whose sum is its degrees of freedom."""
        return 1 / (1 + np.exp(log_penalty) * eigenvalues)

    log_penalty = optimize.brentq(lambda x: shrinkage(x).sum() - df, -40, 40)
    return eigenvectors @ (shrinkage(log_penalty) * (values @ eigenvectors))


def non_negative(nu: Array) -> Array:
    """Shift nu up to be non-negative, so that life expectancy falls steadily with k; sum to 1."""
    shifted = nu - min(nu.min(), 0)
    return shifted / shifted.sum()


@dataclass(frozen=True)
class Rotation:
    """The rotation of Li, Lee and Gerland (2013): nu moves towards an ultimate pattern by age.

    The ultimate pattern has the weight ``sin(pi / 2 * s) ** (2 * power)``, where s rises linearly
    from 0 to 1 as life expectancy goes from `start` to `end`.
    """

    start: float = 80
    end: float = 102
    power: float = 0.5

    def __post_init__(self) -> None:
        if not self.start < self.end or not 0 < self.power < np.inf:
            raise ValueError(
                "The rotation needs rotation_start below rotation_end, and a positive "
                f"rotation_power; they are {self.start}, {self.end} and {self.power}."
            )

    def apply(self, nu: Array, ages: Array, expectancy: Array) -> Array:
        """Return the rotated nu, as life expectancies by ages."""
        # Flat to 65, then a logistic fall whose argument runs from -6 at 66 to 6 at 130.
        ultimate = np.where(ages <= 65, 1.0, special.expit(6 - 12 * (ages - 66) / 64))
        s = np.clip((expectancy - self.start) / (self.end - self.start), 0, 1)
        weight = np.sin(np.pi / 2 * s) ** (2 * self.power)
        return nu + weight[:, None] * (ultimate / ultimate.sum() - nu)


@dataclass(frozen=True, eq=False)
class ModelLifeTable:
    """The curves ``eta = intercept + beta log(e) + nu k``: one for each life expectancy e.

    Attributes
    ----------
    ages, widths, intercept, beta, nu : array
        By age.
    rotation : Rotation or None
    transform : Transform
        The scale of eta.
    keeps_q : bool
        What the rates are, as in `model_schedule`.
    expectancy_of : callable or None
        Takes rates, as tables by ages, to their life expectancies. By default the last age is open.
    """

    ages: Array
    widths: Array
    intercept: Array
    beta: Array
    nu: Array
    rotation: Rotation | None
    transform: Transform
    keeps_q: bool
    expectancy_of: Callable[[Array], Array] | None = None

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """Return rates, as targets by ages, and the k at which each has its life expectancy."""
        rates_by_block = []
        k_by_block = []
        for block in np.array_split(targets, math.ceil(len(targets) / _TARGETS_PER_BLOCK)):
            if not self.is_attainable(block).all():
                raise self._unattainable_error(targets[~self.is_attainable(targets)])
            block_rates, block_k = self._solve_block(block)
            rates_by_block.append(block_rates)
            k_by_block.append(block_k)

        k = np.concatenate(k_by_block)
        if np.isnan(k).any():
            raise self._unattainable_error(targets[np.isnan(k)])
        return np.vstack(rates_by_block), k

    def is_attainable(self, targets: Array) -> Array:
        """Tell, for each life expectancy, whether some k gives it."""
        is_in_bounds = (targets >= MIN_EXPECTANCY) & (targets + self.ages[0] <= MAX_MEAN_AGE)
        eta_at_zero, nu = self._lines_in_k(np.where(is_in_bounds, targets, MIN_EXPECTANCY))
        max_k = np.full(1, self._max_k)
        lowest = self._expectancy(eta_at_zero, nu, max_k)
        highest = self._expectancy(eta_at_zero, nu, -max_k)
        return is_in_bounds & (lowest <= targets) & (targets <= highest)

    @property
    def _max_k(self) -> float:
        return _MAX_SHIFT * len(self.ages)  # as nu sums to 1

    def _solve_block(self, targets: Array) -> tuple[Array, Array]:
        eta_at_zero, nu = self._lines_in_k(targets)

        def expectancy(k: Array, rows: Array) -> Array:
            return self._expectancy(eta_at_zero[rows], nu[rows], k)

        k = solve_shifts(expectancy, targets, self._max_k)
        return self._rates(eta_at_zero, nu, k), k

    def _lines_in_k(self, targets: Array) -> tuple[Array, Array]:
        """Return eta at k = 0, and its slope nu. Both are targets by ages."""
        eta_at_zero = self.intercept + np.outer(np.log(targets), self.beta)
        if self.rotation is None:
            return eta_at_zero, np.broadcast_to(self.nu, eta_at_zero.shape)
        return eta_at_zero, self.rotation.apply(self.nu, self.ages, targets)

    def _rates(self, eta_at_zero: Array, nu: Array, k: Array) -> Array:
        eta = np.clip(eta_at_zero + nu * k[:, None], -_MAX_ETA, _MAX_ETA)
        return np.exp(self.transform.inverse(eta, finite_widths(self.widths)))

    def _expectancy(self, eta_at_zero: Array, nu: Array, k: Array) -> Array:
        rates = self._rates(eta_at_zero, nu, k)
        if self.expectancy_of is not None:
            return self.expectancy_of(rates)
        return life_expectancy(rates, np.append(self.widths[:-1], np.inf))

    def _unattainable_error(self, targets: Array) -> ValueError:
        return ValueError(
            f"No table of this model has a life expectancy of {listing(targets)}. "
            f"The reachable range is {self._describe_attainable_range()}."
        )

    def _describe_attainable_range(self) -> str:
        grid = np.arange(1, 10 * MAX_MEAN_AGE + 1) / 10  # in tenths of a year
        positions = np.flatnonzero(self.is_attainable(grid))
        if len(positions) == 0:
            return "empty"
        gaps = np.flatnonzero(np.diff(positions) > 1)
        intervals = np.split(grid[positions], gaps + 1)
        return " and ".join(f"{interval[0]:g} to {interval[-1]:g}" for interval in intervals)
