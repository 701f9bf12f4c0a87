"""A sample as the checks for slips see it: by group, and with its ages if they are credible."""

from functools import cached_property

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.column_names import meanings
from mortglm.samples.sample import Sample

PER_YEAR = {"days": 365.25, "weeks": 52.18, "months": 12}
AMPLE_DEATHS = 100  # with fewer, a rate jumps by chance


class Rows:
    """What the checks ask of a sample, each worked out once."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.left = sample, sample.source.response
        self.response, self.says = sample.numbers("response"), meanings(sample.source.response)
        self._groups = None if sample.source.groups is None else pd.factorize(sample.groups)[0]

    def numeric(self, role: str) -> Array | None:
        """Return a role's values, unless it is absent or holds labels."""
        name = self.sample.roles.get(role)
        usable = name is not None and self.sample.frame[name].dtype.kind in "iuf"
        return self.sample.numbers(role) if usable else None

    @cached_property
    def ages(self) -> Array:
        """The ages in years, or NaN if they are unknown or cannot be those of people."""
        ages = self.numeric("age")
        if (
            ages is None
            or "age" in self.sample.call.confirmed
            or slip_in_ages(self)
            or (ages < 0).any()
        ):
            return np.full(len(self.response), np.nan)
        return ages

    def total(self, values: Array) -> Array:
        """Sum within each group."""
        return (
            values.sum(keepdims=True) if self._groups is None else np.bincount(self._groups, values)
        )

    def share(self, marked: Array, among: Array) -> Array:
        return self.total(marked & among) / np.maximum(self.total(among), 1)

    def of(self, groups: Array) -> Array:
        """Mark the rows of the marked groups."""
        return groups.repeat(len(self.response)) if self._groups is None else groups[self._groups]

    def where(self, groups: Array) -> str:
        return "" if groups.all() else f" in {msg.rows(self.sample.frame.index[self.of(groups)])}"


def slip_in_ages(rows: Rows) -> str | None:
    """Ages in days or months, dates in their place, and codes such as 999."""
    if (name := rows.sample.roles.get("age")) is None:
        return None
    in_years = "Give each age in years."
    if (kind := rows.sample.frame[name].dtype.kind) in "mM":
        return f"Column {name!r} holds {'dates' if kind == 'M' else 'durations'}. {in_years}"
    if (ages := rows.numeric("age")) is None:
        return None
    unit, beyond = min(meanings(name) & PER_YEAR.keys(), default=None), ages > msg.LONGEST_LIFE
    beyond &= np.isfinite(ages)  # the model refuses the rest
    rename = " Leave the unit out of the new column's name." if unit else ""
    if unit is None:
        if not beyond.any():
            return None
        low, high = ages[beyond].min(), ages[beyond].max()
        if low >= 1e7 or (beyond.all() and low >= 1600 and high <= 2200):
            return (
                f"Column {name!r} is the age, but holds dates or calendar years, such as "
                f"{msg.label(high)}. {in_years}"
            )
        if low > 2 * ages[~beyond].max(initial=0) > 0 and high - low < 3:
            return (
                f"Column {name!r} is {msg.label(high)} in "
                f"{msg.rows(rows.sample.frame.index[beyond])}, which looks like a code for an "
                "unknown age or a total. Leave out those rows."
            )
        unit = "days" if high > 12 * msg.LONGEST_LIFE else "months"
    return (
        f"Column {name!r} reaches {msg.label(np.nanmax(ages))}, and looks like an age in {unit}, "
        f"but life tables and forecasts count in years. Divide it by {PER_YEAR[unit]}, and "
        f"likewise any width or exposure that is in {unit}.{rename}"
    )
