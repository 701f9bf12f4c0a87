"""Direct age standardisation: the standard populations, and their groups on a table's ages."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.sampling import PoissonSampling

StandardPopulation: TypeAlias = str | pd.Series | Mapping[float, float]

_FIVE_YEAR_GROUPS = list(range(0, 105, 5))
_WITH_INFANTS = [0, 1, *range(5, 100, 5)]
# The first age of each group, and its size. The last group is open.
# fmt: off
_POPULATIONS: dict[str, tuple[list[int], list[float]]] = {
    # Eurostat's revision of the European Standard Population, 2013.
    "ESP2013": (_WITH_INFANTS, [
        1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500,
        5000, 4000, 2500, 1500, 800, 200,
    ]),
    # The WHO's world population of 2000-2025 (Ahmad and others 2001), in per cent.
    "WHO2000": (_FIVE_YEAR_GROUPS, [
        8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21,
        1.52, 0.91, 0.44, 0.15, 0.04, 0.005,
    ]),
    # Segi's world population of 1960, in per cent.
    "Segi": (_FIVE_YEAR_GROUPS, [12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5]),
    # The standard million of the United States' projected population of 2000.
    "US2000": (_WITH_INFANTS, [
        13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454,
        38793, 34264, 31773, 26999, 17842, 15508,
    ]),
}
# fmt: on
_YOUNGEST_USUAL_OPEN_GROUP = 70


class StandardGroups(NamedTuple):
    """A standard population's age groups, each made of whole intervals of a table.

    Attributes
    ----------
    weights : array
        Each group's share of the standard.
    membership : array
        The table's intervals by the groups: 1 where the interval lies in the group.
    """

    weights: Array
    membership: Array

    @classmethod
    def of(
        cls,
        standard: StandardPopulation,
        ages: Array,
        end: float,
        age: float | None,
        until: float | None,
    ) -> "StandardGroups":
        """Lay a standard on a table of these `ages` and this `end`, from `age` to `until`.

        Groups are joined wherever the table has no interval that starts with them.
        """
        starts, sizes = _read_population(standard)
        if is_list_like(age) or is_list_like(until):
            raise ValueError("A standardised rate takes one age and one until. Call it for each.")
        last_end = np.inf if until is None or until <= starts[-1] else until
        edges = np.intersect1d(np.append(starts, last_end), np.append(ages, end))
        for name, limit in (("age", age), ("until", until)):
            if limit is not None and limit not in edges:
                raise ValueError(
                    f"{name} must be an age at which groups of both the table and the standard "
                    f"meet ({msg.listing(edges, 25)}), not {msg.label(limit)}."
                )
        edges = edges[(edges >= (age or 0)) & (edges <= (np.inf if until is None else until))]
        if len(edges) < 2:
            raise ValueError("The table and the standard have no whole age group in common.")
        _warn_of_unstated_limits(starts, edges, age, until)

        def membership(group_starts: Array) -> Array:
            first_ages = group_starts[:, None]
            return ((first_ages >= edges[:-1]) & (first_ages < edges[1:])).astype(float)

        weights = sizes @ membership(starts)
        if not weights.sum() > 0:
            raise ValueError("The standard has nobody at these ages.")
        return cls(weights / weights.sum(), membership(ages))

    def rate_of_model(self, schedule: Schedule) -> Array:
        """Return the standardised rate, where a group's rate is its deaths over its years lived."""
        years = (schedule.lx * schedule.years_lived) @ self.membership
        deaths = (schedule.lx * schedule.qx) @ self.membership
        first_rates = schedule.mx[:, self.membership.argmax(axis=0)]  # where nobody is left alive
        return np.divide(deaths, years, out=first_rates, where=years > 0) @ self.weights

    def weights_of_deaths(self, counts: PoissonSampling) -> Array:
        """Return what a death at each age adds to the standardised rate, as tables by ages.

        A group in which nobody is exposed has the rate of the table's pooled oldest ages.
        """
        exposure = counts.exposure @ self.membership
        is_empty = exposure == 0
        weights = (self.weights / np.where(is_empty, np.inf, exposure)) @ self.membership.T
        tail_exposure = (counts.exposure * counts.is_pooled).sum(axis=1)
        return weights + counts.is_pooled * (is_empty @ self.weights / tail_exposure)[:, None]


def _read_population(standard: StandardPopulation) -> tuple[Array, Array]:
    """Return the first age and the size of each group."""
    if isinstance(standard, str):
        msg.require_choice("standard", standard, _POPULATIONS)
        starts, sizes = _POPULATIONS[standard]
        return np.array(starts[: len(sizes)], dtype=float), np.array(sizes, dtype=float)
    if not isinstance(standard, pd.Series | dict):
        raise TypeError(
            f"standard must be one of {msg.listing(map(repr, _POPULATIONS))}, or a Series of "
            "populations by the first age of each group."
        )
    grid = Grid.read(standard, "standard")
    grid.require_non_negative("The standard's populations")
    if len(grid.values) > 1:
        raise ValueError("standard must be one population, as a Series by age alone.")
    return grid.ages.to_numpy(dtype=float), grid.values[0]


def _warn_of_unstated_limits(
    starts: Array, edges: Array, age: float | None, until: float | None
) -> None:
    """Warn if only a part of the standard is used unasked, or if its last group may be closed."""
    keywords = []
    if age is None and edges[0] > starts[0]:
        keywords.append(f"age={msg.label(edges[0])}")
    if until is None and edges[-1] < np.inf:
        keywords.append(f"until={msg.label(edges[-1])}")
    if keywords:
        msg.warn(
            "The table lacks some ages of the standard population, so the rate is standardised "
            f"over the ages from {msg.label(edges[0])} to {msg.label(edges[-1])} alone.",
            kind="part of a standard",
            remedy=f"Pass {', '.join(keywords)} to confirm that.",
        )
    elif until is None and starts[-1] < _YOUNGEST_USUAL_OPEN_GROUP:
        msg.warn(
            f"The standard's last group is taken as open, {msg.label(starts[-1])} and over.",
            kind="open standard",
            remedy="Pass the age at which it ends as until=, which may be np.inf.",
        )
