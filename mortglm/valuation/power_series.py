"""The expected present value of many annuities under many tables, by a power series.

The value is a weighted sum of terms S(t) / S(s), where S is the table's survival function, s is a
life's start and t is a time of payment. Two approximations are each accurate to about 1e-11:

- Within a *cell*, which is at most a year of age, S(t) is a Taylor series about the midpoint.
- Over the starts, 1 / S(s) is a Lagrange polynomial through a few *nodes*.

So the lives enter only through sums of weights times powers. Those *moments* are the same under
every table and are formed once, and the cost of a table does not grow with the number of lives.
"""

from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule
from mortglm.valuation.annuitants import Annuitants

_N_POWERS = 12
_N_NODES = 10
_MAX_HAZARD = 1.5  # up to which those powers and nodes are enough, in a cell that all lives enter


class _Expansion(NamedTuple):
    """The cells in which something is paid, and their moments as powers by cells by nodes."""

    cell_starts: Array
    cell_midpoints: Array
    moments: Array
    tail_years: float  # as in `CashFlows`; 0 for the payments before the tail


class PowerSeries:
    """The moments of some annuitants' cash flows, from which any table gives their value."""

    def __init__(self, annuitants: Annuitants) -> None:
        self._annuitants = annuitants.merged()
        self._nodes = _interpolation_nodes(self._annuitants.starts)
        self._expansions = _expand(self._annuitants, self._nodes)

    def expected_value(self, schedule: Schedule) -> Array:
        """Return the total expected present value under each table."""
        with np.errstate(all="ignore"):  # a table that overflows is valued again below
            values, is_inaccurate = self._approximate(schedule)
        if is_inaccurate.any():
            values[is_inaccurate] = self._annuitants.expected_value(schedule.select(is_inaccurate))
        return values

    def _approximate(self, schedule: Schedule) -> tuple[Array, Array]:
        """Return each table's value, and whether its hazards are too high for the series."""
        first_interval, _ = schedule.between(0, schedule.widths[0])
        node_survival, _, node_decay = first_interval.survival_density_and_decay(self._nodes)
        is_inaccurate = np.abs(node_decay[:, 0]) > _MAX_HAZARD

        total = np.zeros_like(node_survival)  # tables by nodes
        for cell_starts, cell_midpoints, moments, tail_years in self._expansions:
            survival, density, decay = schedule.survival_density_and_decay(cell_midpoints)
            subtotal = _sum_taylor_series(survival, density, decay, moments)
            if tail_years > 0:
                subtotal *= self._annuitants.payments.tail_factor(schedule.mx[:, -1:], tail_years)
            total += subtotal

            # The error in a cell is proportional to the share of the lives who enter it.
            is_high = np.abs(decay).max(axis=0) > _MAX_HAZARD
            if is_high.any():
                share_entering = schedule.survival(cell_starts[is_high]) / node_survival[:, -1:]
                relative_error = share_entering * (decay[:, is_high] / _MAX_HAZARD) ** _N_POWERS
                is_inaccurate |= (relative_error > 1).any(axis=1)

        values = (total / node_survival).sum(axis=1)
        return values, is_inaccurate | ~np.isfinite(values)


def _expand(annuitants: Annuitants, nodes: Array) -> list[_Expansion]:
    """Return an expansion for the payments before the tail, and one for each length of tail."""
    intervals = Schedule(np.ones(len(annuitants.widths)), annuitants.widths)  # its rates are unused
    edges = intervals.breaks
    moments_by_tail: dict[float, Array] = {}
    for chunk in annuitants.chunks(annuitants.flows_per_life):
        flows = chunk.cash_flows(intervals.breaks, is_open=intervals.is_open)
        basis = _lagrange_basis(nodes, chunk.starts)

        # An open group is cut into years as far as is needed, so later chunks only add cells.
        end = intervals.span
        if intervals.is_open:
            end = max(flows.times.max(initial=0) + 2, edges[-1])
        edges = np.union1d(edges, np.arange(end))

        weights_by_tail = {flows.tail_years: flows.tail_weights}
        weights_by_tail[0] = flows.weights  # without a tail, this replaces its weights of 0
        for tail_years, weights in weights_by_tail.items():
            moments = _moments(edges, flows.times, weights, basis)
            if tail_years in moments_by_tail:
                earlier = moments_by_tail[tail_years]
                moments[:, : earlier.shape[1]] += earlier
            moments_by_tail[tail_years] = moments

    midpoints = (edges[:-1] + edges[1:]) / 2
    expansions = []
    for tail_years, moments in moments_by_tail.items():
        is_paid = moments[0].any(axis=1)
        if is_paid.any():
            expansions.append(
                _Expansion(edges[:-1][is_paid], midpoints[is_paid], moments[:, is_paid], tail_years)
            )
    return expansions


def _moments(edges: Array, times: Array, weights: Array, basis: Array) -> Array:
    """Return the sums of weight * (midpoint - time)^n / n! * basis, as powers by cells by nodes.

    `times` and `weights` are lives by payments, and `basis` is lives by nodes.
    """
    n_cells = len(edges) - 1
    n_lives = len(basis)
    is_paid = weights != 0
    life = np.nonzero(is_paid)[0]
    times = times[is_paid]
    terms = weights[is_paid]

    cell = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, n_cells - 1)
    time_to_midpoint = (edges[cell] + edges[cell + 1]) / 2 - times
    cell_and_life = cell * n_lives + life

    moments = []
    for power in range(_N_POWERS):
        sums = np.bincount(cell_and_life, terms, n_cells * n_lives).reshape(n_cells, n_lives)
        moments.append(sums @ basis / factorial(power))
        terms *= time_to_midpoint
    return np.array(moments)


def _sum_taylor_series(survival: Array, density: Array, decay: Array, moments: Array) -> Array:
    """Return the weighted sums of S(t), as tables by nodes. This overwrites `density`.

    The first three arguments are tables by cells, at the midpoints. The density of deaths falls
    exponentially within a cell, at the rate `decay`, so that

        S(midpoint + z) = survival + density * (sum over n >= 1 of decay^(n - 1) (-z)^n / n!).
    """
    total = moments[0].T @ survival.T
    for moment in moments[1:]:
        total += moment.T @ density.T
        density *= decay
    return total.T


def _interpolation_nodes(starts: Array) -> Array:
    """Return the distinct starts if they are few, or else Chebyshev points; ascending."""
    distinct = np.unique(starts)
    if len(distinct) <= _N_NODES:
        return distinct
    return distinct[0] + np.ptp(distinct) * (1 + chebyshev.chebpts1(_N_NODES)) / 2


def _lagrange_basis(nodes: Array, starts: Array) -> Array:
    """Return each node's Lagrange polynomial at each start, as starts by nodes."""
    is_diagonal = np.eye(len(nodes), dtype=bool)
    node_differences = np.where(is_diagonal, 1.0, nodes[:, None] - nodes)
    factors = (starts[:, None, None] - nodes) / node_differences
    return np.where(is_diagonal, 1.0, factors).prod(axis=-1)
