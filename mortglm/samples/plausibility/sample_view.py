"""A sample as the plausibility checks read it: by group, and with ages only if they are credible.

The check of the ages is here too, because the other checks depend on its result.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.column_names import meanings
from mortglm.samples.formulas import names_in, split
from mortglm.samples.sample import Sample

UNITS_PER_YEAR = {"days": 365.25, "weeks": 52.18, "months": 12}
AMPLE_DEATHS = 100  # with fewer, sampling error can make a rate look wrong
_SMALLEST_DATE = 1e7  # written as a number, such as 19500131


class SampleView:
    """What several checks need from a sample, computed once.

    Attributes
    ----------
    sample : Sample
    response : array
        The left side of the formula.
    response_name : str
    response_meanings : set of str
        What that name suggests, by `column_names.meanings`.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.response = sample.numbers("response")
        self.response_name = sample.source.response
        self.response_meanings = meanings(self.response_name)
        self._groups = None if sample.source.groups is None else pd.factorize(sample.groups)[0]

    def numeric(self, role: str) -> Array | None:
        """Return the column for `role`, or None if there is none or it is not numeric."""
        name = self.sample.roles.get(role)
        if name is None or self.sample.frame[name].dtype.kind not in "iuf":
            return None
        return self.sample.numbers(role)

    @cached_property
    def ages(self) -> Array:
        """The ages in years. All are NaN if they are unknown or cannot be those of people."""
        ages = self.numeric("age")
        if (
            ages is None
            or "age" in self.sample.call.confirmed
            or ages_warning(self) is not None
            or (ages < 0).any()
        ):
            return np.full(len(self.response), np.nan)
        return ages

    def sum_by_group(self, values: Array) -> Array:
        """Return the sum of the rows' values in each group. A sample without groups is one."""
        if self._groups is None:
            return values.sum(keepdims=True)
        return np.bincount(self._groups, values)

    def share_by_group(self, mask: Array, among: Array) -> Array:
        """Return for each group the share of the rows in `among` that are also in `mask`."""
        return self.sum_by_group(mask & among) / np.maximum(self.sum_by_group(among), 1)

    def rows_of(self, group_mask: Array) -> Array:
        """Turn a mask of groups into a mask of rows."""
        if self._groups is None:
            return group_mask.repeat(len(self.response))
        return group_mask[self._groups]

    def in_rows(self, group_mask: Array) -> str:
        """Return " in rows ..." for a message about some groups, and "" if it is about all."""
        if group_mask.all():
            return ""
        return f" in {msg.rows(self.sample.frame.index[self.rows_of(group_mask)])}"


def time_unit(column_name: str) -> str | None:
    """Return "days", "weeks" or "months" if a column's name has that word."""
    return min(meanings(column_name) & UNITS_PER_YEAR.keys(), default=None)


def _is_unmarked_factor(sample: Sample, name: str) -> bool:
    """Whether a column of numbers is a factor of the formula by its dtype alone, without C()."""
    dtype = sample.frame[name].dtype
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.dtype.kind not in "iuf":
        return False
    formula = sample.source.formula
    return formula is not None and name in names_in(split(formula)[1]).as_factors


def ages_warning(view: SampleView) -> str | None:
    """Look for ages in days or months, for dates in their place, and for codes such as 999."""
    name = view.sample.roles.get("age")
    if name is None:
        return None
    dtype_kind = view.sample.frame[name].dtype.kind
    if dtype_kind in "mM":
        content = "dates" if dtype_kind == "M" else "durations"
        return f"Column {name!r} holds {content}. Give each age in years."
    if _is_unmarked_factor(view.sample, name):
        return (
            f"Column {name!r} holds numbers as categories, so the formula gives each age a "
            f"parameter of its own. For a slope, convert it with astype(float); or write C({name})."
        )
    ages = view.numeric("age")
    if ages is None:
        return None

    unit = time_unit(name)
    if unit is not None:
        return _age_unit_text(name, ages, unit) + " Leave the unit out of the new column's name."

    is_too_old = (ages > msg.MAX_LIFESPAN) & np.isfinite(ages)  # an infinite age is an error later
    if not is_too_old.any():
        return None
    lowest = ages[is_too_old].min()
    highest = ages[is_too_old].max()

    are_calendar_years = is_too_old.all() and lowest >= 1600 and highest <= 2200
    if are_calendar_years or lowest >= _SMALLEST_DATE:
        return (
            f"Column {name!r} is the age, but holds dates or calendar years, such as "
            f"{msg.label(highest)}. Give each age in years."
        )

    # Codes such as 998 and 999 lie close together, and far above the true ages.
    oldest_true_age = ages[~is_too_old].max(initial=0)
    if oldest_true_age > 0 and lowest > 2 * oldest_true_age and highest - lowest < 3:
        return (
            f"Column {name!r} is {msg.label(highest)} in "
            f"{msg.rows(view.sample.frame.index[is_too_old])}, which looks like a code for an "
            "unknown age or a total. Leave out those rows."
        )
    return _age_unit_text(name, ages, "days" if highest > 12 * msg.MAX_LIFESPAN else "months")


def _age_unit_text(name: str, ages: Array, unit: str) -> str:
    return (
        f"Column {name!r} reaches {msg.label(np.nanmax(ages))}, and looks like an age in {unit}, "
        f"but life tables and forecasts count in years. Divide it by {UNITS_PER_YEAR[unit]}, and "
        f"likewise any width or exposure that is in {unit}."
    )
