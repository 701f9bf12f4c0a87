"""Annuities and insurances as one thing: a weighted sum of probabilities of survival.

A pattern of payments and a curve of interest give the times and the weights, whatever the table.
Once hazard and interest are both constant, each year's sum is a fixed multiple of the one before,
so the rest of an open group is a geometric series.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from mortglm._typing import Array
from mortglm.schedules.schedule import SAME_AGE
from mortglm.valuation.interest import Interest
from mortglm.valuation.statuses import Status

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Flows(NamedTuple):
    """Times from the valuation, on the last axis, and what surviving to each is worth.

    The weights in `yearly` are those of a year of the tail, which comes `repeats` times.
    """

    times: Array
    once: Array
    yearly: Array
    repeats: float


@dataclass(frozen=True)
class Payments:
    """An annuity of 1 a year, or with `on_death` an insurance of 1. `Contracts` checks them.

    For `flows`, `term` and `deferred` may be columns with a row for each life; the terms are
    then all finite, or none is.
    """

    interest: Interest
    term: Any = math.inf
    deferred: Any = 0.0
    due: bool = False
    frequency: float = 1
    growth: float = 0.0
    on_death: bool = False
    endowment: float = 0.0

    @property
    def reach(self) -> Any:
        """The years from the valuation for which survival matters."""
        return np.maximum(self.deferred + self.term - self.due / self.frequency, 0)

    def value(self, status: Status) -> Array:
        """The expected present value, for each table."""
        rate = status.tail_rate
        flows = self.flows(status.breaks, is_open=rate is not None)
        alive = status.survival(flows.times)
        value = alive @ flows.once
        if rate is not None and flows.repeats:
            value = value + alive @ flows.yearly * self.tail_factor(rate, flows.repeats)
        if self.endowment:
            end = np.array([self.deferred + self.term])
            value = value + self.endowment * status.survival(end) @ self.interest.discount(end)
        return value

    def tail_factor(self, rate: Array, repeats: float) -> Array:
        """The worth of so many years at a constant hazard, over that of the first."""
        decay = self.interest.force - math.log1p(self.growth) + rate
        if math.isfinite(repeats):
            return repeats * exprel(-decay * repeats) / exprel(-decay)
        if (decay <= 0).any():
            gain = "interest and growth" if self.growth > 0 else "interest"
            raise ValueError(
                f"The {'insurance' if self.on_death else 'annuity'} has no finite value: in the "
                f"open age group, deaths do not outweigh the {gain}. Give a term, or a higher "
                "interest."
            )
        return -1 / np.expm1(-decay)

    def flows(self, breaks: Array, *, is_open: bool) -> Flows:
        """Lay out the payments on a status with these breaks, or a row of them for each life."""
        edge = breaks[-1] if breaks.ndim == 1 else breaks[:, -1:]
        listed, repeats = self._listed_years(edge, is_open)
        years = listed + (repeats > 0)
        end = math.inf if is_open else edge
        if self.frequency == math.inf:
            times, weights, since = self._continuous(breaks, listed, years, end)
        else:
            times, weights, since = self._periodic(years, end)
        if self.growth:
            weights = weights * (1 + self.growth) ** np.floor(since)
        yearly = weights * (since > listed)
        return Flows(times, weights - yearly, yearly, repeats)

    def _listed_years(self, edge: Any, is_open: bool) -> tuple[Any, float]:
        """Split the term into a part that is summed payment by payment, and whole years after."""
        steady = np.maximum(edge, self.interest.terms[-1]) if is_open else edge + 1
        unsteady = np.maximum(np.ceil(steady - self.deferred - SAME_AGE), 0)
        if not is_open:
            return np.minimum(self.term, unsteady), 0.0
        repeats = max(float(np.floor(self.term - unsteady).min()), 0.0)
        return unsteady if repeats == math.inf else self.term - repeats, repeats

    # Each of these gives times, weights, and the years since the deferment that each belongs to.

    def _periodic(self, years: Any, end: Any) -> tuple[Array, Array, Array]:
        step = 1 / self.frequency
        count = np.arange(round(years.max() * self.frequency))
        since, opens = step * (count + 0.5), self.deferred + step * count
        if not self.on_death:
            times = opens if self.due else opens + step
            paid = (since < years) & (times <= end + SAME_AGE)
            return times, step * self.interest.discount(times) * paid, since
        closes = opens + step
        worth = self.interest.discount(closes) * (since < years)
        times = np.minimum(np.hstack([opens, closes]), end)
        return times, np.hstack([worth, -worth]), np.tile(since, 2)

    def _continuous(
        self, breaks: Array, listed: Any, years: Any, end: Any
    ) -> tuple[Array, Array, Array]:
        """Gauss-Legendre quadrature, on panels within which everything is smooth."""
        deferred, shape = self.deferred, breaks.shape[:-1]
        anniversaries = np.arange(math.ceil(years.max()) + 1)
        kinks = breaks - deferred, self.interest.terms - deferred, anniversaries, listed, years
        cuts = np.hstack([kink + np.zeros((*shape, 1)) for kink in kinks])
        cuts = np.sort(np.clip(cuts, 0, np.clip(end - deferred, 0, years)))
        cuts = cuts if shape else np.unique(cuts)
        half = np.diff(cuts) / 2
        since = cuts[..., :-1] + half
        middle = deferred + since
        times = middle[..., None] + half[..., None] * _NODES
        weights = half[..., None] * _WEIGHTS * self.interest.discount(times)
        if self.on_death:  # by parts, the integral of v dF is -[v S] less that of force times v S
            ends = np.stack([middle - half, middle + half], axis=-1)
            inner = -weights * self.interest.force_at(middle)[..., None]
            weights = np.concatenate([inner, self.interest.discount(ends) * [1, -1]], axis=-1)
            times = np.concatenate([times, ends], axis=-1)
        since = np.repeat(since, times.shape[-1], axis=-1)
        return times.reshape(since.shape), weights.reshape(since.shape), since
