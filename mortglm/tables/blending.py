"""The ages of a blend: which intervals of two tables each one takes, and with what weight."""

from typing import NamedTuple

import numpy as np

from mortglm._messages import label, listing, require_number, warn
from mortglm._typing import Array
from mortglm.schedules.intervals import Intervals
from mortglm.schedules.schedule import AGE_TOLERANCE


class AgeGroups(NamedTuple):
    """The starts and the widths of a table's intervals."""

    ages: Array
    widths: Array

    def before_certain_death(self, intervals: Intervals) -> "AgeGroups":
        """Drop the groups from the first q of 1 on, which only marks where a table ends."""
        is_certain = (intervals.qx == 1).any(axis=0)
        end = max(int(is_certain.argmax()), 1) if is_certain.any() else None
        return AgeGroups(self.ages[:end], self.widths[:end])

    def holding(self, ages: Array) -> Array:
        """Return the position of the group that holds each age, or else of the nearest."""
        return np.maximum(np.searchsorted(self.ages, ages + AGE_TOLERANCE) - 1, 0)


class BlendedAges(NamedTuple):
    """The intervals of a blend.

    Attributes
    ----------
    ages, widths : array
    in_first, in_second : array of int
        Each interval's position in the two tables. It means nothing where that table has no weight.
    weights : array
        Those of the second table.
    """

    ages: Array
    widths: Array
    in_first: Array
    in_second: Array
    weights: Array


def read_blend_ages(ages: object) -> tuple[float, float]:
    """Check the user's ``ages=``."""
    if not isinstance(ages, tuple | list | np.ndarray) or len(ages) != 2:
        raise ValueError(f"ages must be (first, last), such as (95, 110), not {ages!r}.")
    start = require_number("The first of ages", ages[0])
    stop = require_number("The last of ages", ages[1])
    if start >= stop:
        raise ValueError(
            f"ages must rise, but are {label((start, stop))}. To change tables at once, give "
            f"{label((stop - 1, stop))}."
        )
    return start, stop


def blended_ages(first: AgeGroups, second: AgeGroups, start: float, stop: float) -> BlendedAges:
    """Return the first table's intervals below `start`, and the second's from there on."""
    span = f"A blend from age {label(start)} to {label(stop)}"
    if start < second.ages[0] or stop > second.ages[-1]:
        raise ValueError(
            f"{span} needs the other table at all those ages, but its ages run from "
            f"{label(second.ages[0])} to {label(second.ages[-1])}. Choose ages= within them."
        )

    is_young = first.ages < start - AGE_TOLERANCE
    is_old = second.ages >= start - AGE_TOLERANCE
    ages = np.append(first.ages[is_young], second.ages[is_old])
    widths = np.append(first.widths[is_young], second.widths[is_old])
    weights = np.clip((ages - start) / (stop - start), 0, 1)
    in_first = first.holding(ages)

    needs_first = weights < 1
    first_end = first.ages[-1] + first.widths[-1]
    passes_end = (ages[needs_first] > first_end - AGE_TOLERANCE).any() or start > first.ages[-1]
    if start < first.ages[0] or passes_end:
        raise ValueError(
            f"{span} needs this table's rates below {label(stop)}, but it has them at ages "
            f"{label(first.ages[0])} to {label(first.ages[-1])}. Choose ages= within them, or "
            "extend it with close_rates."
        )

    in_open_group = needs_first & np.isinf(first.widths[in_first])
    is_same = np.isclose(first.ages[in_first], ages) & np.isclose(first.widths[in_first], widths)
    differs = needs_first & ~is_same & ~in_open_group
    differs[:-1] |= ~np.isclose(np.diff(ages), widths[:-1])
    if differs.any():
        raise ValueError(
            f"{span} needs the same age groups in both tables, but they differ at age "
            f"{listing(ages[differs])}. Give them the same, with ungroup_ages or regroup_ages."
        )
    if in_open_group.sum() > 1:
        open_age = first.ages[-1]
        warn(
            f"This table ends in the open group {label(open_age)}+, whose one rate enters the "
            f"blend at ages {label(open_age)} to {label(ages[in_open_group][-1])}.",
            kind="blend in an open group",
            remedy=f"End ages= at {label(open_age)}, or extend the table with close_rates.",
        )
    return BlendedAges(ages, widths, in_first, second.holding(ages), weights)
