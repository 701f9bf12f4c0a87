"""The expected present value of an annuity or an insurance.

Both are a weighted sum of the probabilities S(t) that a status survives:

    value = sum over k of w_k S(t_k)

The contract and the interest give the times t_k and the weights w_k, whatever the table. In an
annuity, w_k is a discounted payment. In an insurance, death between s and t has the probability
S(s) - S(t), so its discounted benefit is a positive weight at s and a negative one at t.

In the *tail*, where hazard and interest are both constant, each year's sum is a fixed multiple of
the one before. So the rest of an open age group is a geometric series.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import exprel

from mortglm._typing import Array
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.interest import Interest
from mortglm.valuation.statuses import Status

# A number of years: a float for one life, or an array for many.
Years: TypeAlias = Any

GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(12)


class CashFlows(NamedTuple):
    """The times and weights of the sum, on the last axis.

    Attributes
    ----------
    times : array
        Years from the valuation.
    weights : array
        The weights before the tail, and 0 in it.
    tail_weights : array
        The weights in the first year of the tail, and 0 before it.
    tail_years : float
        The whole years that the tail lasts. It may be 0 or infinite.
    """

    times: Array
    weights: Array
    tail_weights: Array
    tail_years: float


class _LevelFlows(NamedTuple):
    """Cash flows before growth.

    `durations` holds the middle of each one's period, in years from the end of the deferment.
    """

    times: Array
    weights: Array
    durations: Array


@dataclass(frozen=True)
class Payments:
    """An annuity of 1 a year, or with `on_death` an insurance of 1.

    The fields are the options of ``LifeTable.annuity`` and ``LifeTable.insurance``, and
    `Contracts` checks them. For `horizon`, `term` and `deferred` may be arrays.
    """

    interest: Interest
    term: Years = math.inf
    deferred: Years = 0.0
    due: bool = False
    frequency: float = 1
    growth: float = 0.0
    on_death: bool = False
    endowment: float = 0.0

    @property
    def horizon(self) -> Years:
        """The years from the valuation for which survival matters."""
        advance = self.due / self.frequency  # an annuity-due ends one period sooner
        return np.maximum(self.deferred + self.term - advance, 0)

    def value(self, status: Status) -> Array:
        """Return the expected present value, for each of the status's tables."""
        tail_rate = status.tail_rate
        flows = self.cash_flows(status.breaks, is_open=tail_rate is not None)
        survival = status.survival(flows.times)
        value = survival @ flows.weights

        if tail_rate is not None and flows.tail_years > 0:
            first_tail_year = survival @ flows.tail_weights
            value = value + first_tail_year * self.tail_factor(tail_rate, flows.tail_years)
        if self.endowment:
            maturity = np.array([self.deferred + self.term])
            expected_benefit = self.endowment * status.survival(maturity)
            value = value + expected_benefit @ self.interest.discount(maturity)
        return value

    def tail_factor(self, hazard: Array, tail_years: float) -> Array:
        """Return the value of the whole tail, divided by that of its first year.

        That is the sum of exp(-k d) for k = 0, ..., tail_years - 1, where d is the force of
        interest, less the force of growth, plus the hazard.
        """
        decay = self.interest.force - math.log1p(self.growth) + hazard
        if math.isfinite(tail_years):
            return tail_years * exprel(-decay * tail_years) / exprel(-decay)
        if (decay <= 0).any():
            contract = "insurance" if self.on_death else "annuity"
            gain = "interest and growth" if self.growth > 0 else "interest"
            raise ValueError(
                f"The {contract} has no finite value: in the open age group, deaths do not "
                f"outweigh the {gain}. Give a term, or a higher interest."
            )
        return -1 / np.expm1(-decay)

    def cash_flows(self, breaks: Array, *, is_open: bool) -> CashFlows:
        """Return the cash flows on a status, which is one life or a pair.

        `breaks` are the times at which its hazard may jump.
        `is_open` says whether the table goes on after the last break, at a constant hazard.
        """
        last_break = breaks[-1]
        head_years, tail_years = self._split_term(last_break, is_open=is_open)
        # Payments are listed one by one for the head of the term and the first year of the tail.
        listed_years = head_years + 1 if tail_years > 0 else head_years
        table_end = math.inf if is_open else last_break

        if self.frequency == math.inf:
            flows = self._continuous_flows(breaks, head_years, listed_years, table_end)
        else:
            flows = self._periodic_flows(listed_years, table_end)

        weights = flows.weights
        if self.growth:
            weights = weights * (1 + self.growth) ** np.floor(flows.durations)
        in_tail = flows.durations > head_years
        tail_weights = weights * in_tail
        return CashFlows(flows.times, weights - tail_weights, tail_weights, tail_years)

    def _split_term(self, last_break: Years, *, is_open: bool) -> tuple[Years, float]:
        """Split the term into a head that is summed payment by payment, and the tail's years."""
        # From this time on, hazard and interest are both constant, or a closed table has ended.
        constant_from = (
            np.maximum(last_break, self.interest.terms[-1]) if is_open else last_break + 1
        )
        varying_years = np.maximum(np.ceil(constant_from - self.deferred - AGE_TOLERANCE), 0)
        if not is_open:
            return np.minimum(self.term, varying_years), 0.0

        tail_years = max(float(np.floor(self.term - varying_years).min()), 0.0)
        if tail_years == math.inf:
            return varying_years, tail_years
        return self.term - tail_years, tail_years

    def _periodic_flows(self, listed_years: Years, table_end: Years) -> _LevelFlows:
        """Return `frequency` payments a year, for `listed_years` after the deferment."""
        period = 1 / self.frequency
        period_numbers = np.arange(round(listed_years.max() * self.frequency))
        period_starts = self.deferred + period * period_numbers
        durations = period * (period_numbers + 0.5)
        is_listed = durations < listed_years

        if self.on_death:
            period_ends = period_starts + period
            benefits = self.interest.discount(period_ends) * is_listed
            times = np.minimum(np.hstack([period_starts, period_ends]), table_end)
            return _LevelFlows(times, np.hstack([benefits, -benefits]), np.tile(durations, 2))

        times = period_starts if self.due else period_starts + period
        is_paid = is_listed & (times <= table_end + AGE_TOLERANCE)
        return _LevelFlows(times, period * self.interest.discount(times) * is_paid, durations)

    def _continuous_flows(
        self, breaks: Array, head_years: Years, listed_years: Years, table_end: Years
    ) -> _LevelFlows:
        """Return continuous payment, as the nodes and weights of Gauss-Legendre quadrature."""
        edges = self._panel_edges(breaks, head_years, listed_years, table_end)
        half_widths = np.diff(edges) / 2
        durations = edges[..., :-1] + half_widths
        midpoints = self.deferred + durations
        times = midpoints[..., None] + half_widths[..., None] * GAUSS_NODES
        weights = half_widths[..., None] * GAUSS_WEIGHTS * self.interest.discount(times)

        if self.on_death:
            # With the discount v and the force of interest delta, the integral of -v dS is, by
            # parts, -[v S] less the integral of delta v S.
            panel_ends = np.stack([midpoints - half_widths, midpoints + half_widths], axis=-1)
            inner_weights = -weights * self.interest.force_at(midpoints)[..., None]
            end_weights = self.interest.discount(panel_ends) * [1, -1]
            weights = np.concatenate([inner_weights, end_weights], axis=-1)
            times = np.concatenate([times, panel_ends], axis=-1)

        durations = np.repeat(durations, times.shape[-1], axis=-1)
        shape = durations.shape
        return _LevelFlows(times.reshape(shape), weights.reshape(shape), durations)

    def _panel_edges(
        self, breaks: Array, head_years: Years, listed_years: Years, table_end: Years
    ) -> Array:
        """Return the durations between which hazard, interest and payments are all smooth."""
        anniversaries = np.arange(math.ceil(listed_years.max()) + 1)
        # A life's birthdays and new years go on after the last break.
        recurring = anniversaries[:, None] + np.unique(((breaks - self.deferred) % 1).round(12))
        discontinuities = (
            recurring.ravel(),
            self.interest.terms - self.deferred,
            anniversaries,
            head_years,
            listed_years,
        )
        last_duration = np.clip(table_end - self.deferred, 0, listed_years)
        return np.unique(np.clip(np.hstack(discontinuities), 0, last_duration))
