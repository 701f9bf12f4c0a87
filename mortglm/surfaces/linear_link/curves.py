"""From a life expectancy to a curve of rates: smoothing, rotation, and solving for k."""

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

_AGES_PER_DF = 5
_LARGEST_SHIFT = 10.0  # k may move the log rate at the age of average nu by this much
_OLDEST_MEAN_AGE = 120.0
_TARGETS_PER_BLOCK = 1000  # keeps the working arrays in the processor's cache


def smooth(ages: Array, widths: Array, values: Array) -> Array:
    """Apply a cubic smoothing spline with one degree of freedom per five years of age."""
    closed = finite_widths(widths)
    df = max(round(closed.sum() / _AGES_PER_DF), 3)
    if df >= len(ages):
        return values
    # Reinsch's form: the spline's roughness is values' Q R^-1 Q' values.
    gaps = np.diff(ages + closed / 2)
    second = np.diff(np.diff(np.eye(len(ages)), axis=0) / gaps[:, None], axis=0)
    between = np.diag(gaps[1:-1] / 6, 1)
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + between + between.T
    roughness, modes = linalg.eigh(second.T @ linalg.solve(overlap, second))
    roughness[:2] = 0  # straight lines

    def kept(log_penalty: float) -> Array:
        return 1 / (1 + np.exp(log_penalty) * roughness)

    log_penalty = optimize.brentq(lambda x: kept(x).sum() - df, -40, 40)
    return modes @ (kept(log_penalty) * (values @ modes))


def non_negative(nu: Array) -> Array:
    """Lift nu by its most negative value, so that life expectancy falls steadily with k."""
    lifted = nu - min(nu.min(), 0)
    return lifted / lifted.sum()


@dataclass(frozen=True)
class Rotation:
    """Li, Lee and Gerland's turn of nu towards an ultimate pattern, as life expectancy rises."""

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
        """Return nu for each target, targets by ages."""
        # Flat to 65, then a logistic fall whose argument runs from -6 at 66 to 6 at 130.
        ultimate = np.where(ages <= 65, 1.0, special.expit(6 - 12 * (ages - 66) / 64))
        share = np.clip((expectancy - self.start) / (self.end - self.start), 0, 1)
        weight = np.sin(np.pi / 2 * share) ** (2 * self.power)
        return nu + weight[:, None] * (ultimate / ultimate.sum() - nu)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The curves ``eta = level + beta log(e) + nu k``, and their life expectancies.

    The last age is open, unless a `reading` takes tables of rates to their life expectancies.
    """

    ages: Array
    widths: Array
    level: Array
    beta: Array
    nu: Array
    rotation: Rotation | None
    transform: Transform
    keeps_q: bool
    reading: Callable[[Array], Array] | None = None

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """Return rates, targets by ages, and the k at which each has its life expectancy."""
        blocks = np.array_split(targets, -(-len(targets) // _TARGETS_PER_BLOCK))
        solved = [self._solve(block) for block in blocks if self.reachable(block).all()]
        k = np.concatenate([[], *(k for _, k in solved)])
        if len(k) < len(targets) or np.isnan(k).any():
            missed = np.isnan(k) if len(k) == len(targets) else ~self.reachable(targets)
            raise ValueError(
                f"No table of this model has a life expectancy of {listing(targets[missed])}. "
                f"The reachable range is {self._range()}."
            )
        return np.vstack([rates for rates, _ in solved]), k

    def _solve(self, targets: Array) -> tuple[Array, Array]:
        base, nu = self._lines(targets)
        found = solve_shifts(
            lambda k, rows: self._expectancy(base[rows], nu[rows], k), targets, self._limit
        )
        return self._rates(base, nu, found), found

    @property
    def _limit(self) -> float:
        return _LARGEST_SHIFT * len(self.ages)

    def _lines(self, targets: Array) -> tuple[Array, Array]:
        base = self.level + np.outer(np.log(targets), self.beta)
        if self.rotation is None:
            return base, np.broadcast_to(self.nu, base.shape)
        return base, self.rotation.apply(self.nu, self.ages, targets)

    def _rates(self, base: Array, nu: Array, k: Array) -> Array:
        widths = finite_widths(self.widths)
        eta = np.clip(base + nu * k[:, None], -300, 300)
        return np.exp(self.transform.inverse(eta, widths))

    def _expectancy(self, base: Array, nu: Array, k: Array) -> Array:
        rates, widths = self._rates(base, nu, k), np.append(self.widths[:-1], np.inf)
        return life_expectancy(rates, widths) if self.reading is None else self.reading(rates)

    def reachable(self, targets: Array) -> Array:
        """Tell which life expectancies some table has."""
        possible = (targets >= 1) & (targets + self.ages[0] <= _OLDEST_MEAN_AGE)
        lines, limit = self._lines(np.where(possible, targets, 1.0)), np.full(1, self._limit)
        lowest, highest = self._expectancy(*lines, limit), self._expectancy(*lines, -limit)
        return possible & (lowest <= targets) & (targets <= highest)

    def _range(self) -> str:
        grid = np.arange(1, 10 * _OLDEST_MEAN_AGE + 1) / 10
        reached = np.flatnonzero(self.reachable(grid))
        runs = np.split(grid[reached], np.flatnonzero(np.diff(reached) > 1) + 1)
        return " and ".join(f"{run[0]:g} to {run[-1]:g}" for run in runs if len(run)) or "empty"
