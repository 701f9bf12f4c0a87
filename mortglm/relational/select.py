"""Select and ultimate standards: a table by attained age for each year since entry.

The lowest duration is the first year, whatever its label, and the highest is the ultimate table.
The rows' own durations count from 0.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.exposure.records import DURATION_BANDS
from mortglm.relational.standard import Standard
from mortglm.samples.population_labels import CONFIRM_STANDARD
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.long_frame import to_floats
from mortglm.valuation.book import DURATION


def as_select(standard: Standard) -> Standard:
    """Return a standard by duration as a select one, in which every duration has every age.

    Where a select table has no rate, the ultimate one holds. At ages too young to have reached the
    ultimate table, that has the rate of the longest duration.
    """
    labels = pd.DataFrame({key: standard.key_values(key) for key in standard.keys})
    others = [key for key in standard.keys if key != DURATION]
    durations = _durations(standard)
    ultimate = labels.sort_values(DURATION)
    ultimate = ultimate.drop_duplicates(others, keep="last") if others else ultimate[-1:]
    crossed = ultimate[others].merge(pd.DataFrame({DURATION: durations}), how="cross")
    crossed = crossed[standard.keys]

    ultimate_tables = ultimate.index.to_numpy().repeat(len(durations))
    tables = standard.table_numbers([crossed[key] for key in crossed], len(crossed))
    tables = np.where(tables < 0, ultimate_tables, tables)  # one sex may be select for longer

    def completed(values: Array) -> Array:
        filled = np.where(np.isnan(values[tables]), values[ultimate_tables], values[tables])
        by_population = np.arange(len(tables)) // len(durations)
        return pd.DataFrame(filled).groupby(by_population).ffill().to_numpy()

    def take(values: Array | None, rows: Array) -> Array | None:
        return None if values is None else values[rows]

    return replace(
        standard,
        rates=completed(standard.rates),
        hazards=completed(standard.hazards),
        labels=pd.MultiIndex.from_frame(crossed),
        exposures=take(standard.exposures, tables),
        open_rates=take(standard.open_rates, tables),
        data_ends=take(standard.data_ends, ultimate_tables),
        open_starts=take(standard.open_starts, ultimate_tables),
        is_select=True,
    )


def seems_select(standard: Standard, data: pd.DataFrame) -> bool:
    """Whether a standard that came as no long frame is a select one.

    Otherwise its ``duration`` is a label like any other, which the rows match as it stands.
    """
    if DURATION not in standard.keys or standard.key_values(DURATION).dtype.kind not in "iuf":
        return False
    durations = _durations(standard)
    if durations[0] not in (0, 1) or (durations % 1 != 0).any():
        return False
    if DURATION not in data or (durations[0] == 1 and DURATION_BANDS in data.attrs):
        return True
    return not data[DURATION].dropna().isin(durations).all()


def select_period(standard: Standard) -> float:
    """Return the years since entry from which the ultimate rates hold."""
    return float(np.ptp(_durations(standard)))


def duration_labels(standard: Standard, years: Array) -> Array:
    """Return the standard's duration for each of these times since entry."""
    if (years < -AGE_TOLERANCE).any():
        raise ValueError(
            f"A duration is the time since entry, and cannot be {msg.label(years.min())}."
        )
    durations = _durations(standard)
    return durations[np.searchsorted(durations - durations[0], years + AGE_TOLERANCE) - 1]


def require_running_duration(standard: Standard, sample: Sample) -> None:
    """Refuse lives whose own column keeps them at one duration, while they pass several."""
    if "entry duration" in sample.roles:
        return
    at_entry = sample.numbers(DURATION)
    at_exit = at_entry + np.maximum(sample.numbers("width") - 0.01, 0)  # less a leap day or so
    if (duration_labels(standard, at_entry) != duration_labels(standard, at_exit)).any():
        raise ValueError(
            "The lives pass through several durations of the select standard, but a column "
            "'duration' holds each at one. Use from_records on data without that column, and the "
            "duration runs from each life's entry."
        )


def warn_of_durations(standard: Standard, data: pd.DataFrame) -> None:
    """Warn of cells whose durations may not meet the standard's as the user means them to."""
    if DURATION not in standard.keys or standard.key_values(DURATION).dtype.kind not in "iuf":
        return
    durations = _durations(standard)
    own = np.unique(to_floats(data[DURATION].dropna()))
    bands = data.attrs.get(DURATION_BANDS)
    confirm = f'If it is as you mean it, pass confirm="{CONFIRM_STANDARD}".'
    if bands is None and own[0] == durations[0] == 1:
        meaning = "second" if standard.is_select else "first"
        msg.warn(
            f"The rows' durations start at 1, which is taken as the {meaning} year since entry.",
            kind="first duration",
            remedy=f"Where both theirs and the standard's start at 0, that is the first. {confirm}",
        )
    elif bands is not None and np.isin(own, bands).all():
        starts = np.setdiff1d(durations - durations[0], bands)  # these lie inside a band
        wide = np.intersect1d(own, np.array(bands)[np.searchsorted(bands, starts) - 1])
        if len(wide) > 0:
            msg.warn(
                f"The rows' band from duration {msg.listing(wide)} holds several of the "
                "standard's durations, but gets the rates of the first of them.",
                kind="wide durations",
                remedy=(
                    f"Split the records with duration={msg.label(select_period(standard))}, the "
                    f"select period. {confirm}"
                ),
            )


def _durations(standard: Standard) -> Array:
    return np.unique(standard.key_values(DURATION))
