"""The rates of a life table that a closing can use: those that came from data or from a model.

A life table's end is partly convention. Its last age is open even if the data merely stop there,
one rate may have been carried on over several ages, and a last probability of 1 gives no rate.
"""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.schedules.ages import last_step
from mortglm.tables.life_table_base import LifeTableBase, schedule_and_truncation
from mortglm.tables.long_frame import (
    factorize_tables,
    read_numbers,
    read_widths,
    require_one_row_per_age,
    with_period_widths,
)
from mortglm.tables.plausibility import PLATEAU_AGE, jumps_at_last_age, seems_truncated


def rates_to_close(
    frame: pd.DataFrame, keys: list[str], age: str, width: str, source: object
) -> pd.DataFrame:
    """Return the keys, ages, widths and ``rate`` of the life tables in a long frame.

    The frame was made from `source`, which knows how its tables end if it is a `LifeTable`.
    """
    require_one_row_per_age(frame, keys, age)
    table_codes, _ = factorize_tables(frame, keys)
    ages = read_numbers(frame, age, allow_missing=False)
    widths = read_widths(frame, width).copy()
    all_die = np.isfinite(widths) & (read_numbers(frame, "qx") == 1)
    rates = np.where(all_die, np.nan, read_numbers(frame, "mx"))
    is_kept = np.ones(len(frame), dtype=bool)

    order = np.lexsort([ages, table_codes])
    for rows in np.split(order, np.flatnonzero(np.diff(table_codes[order])) + 1):
        if np.isfinite(widths[rows[-1]]):
            continue
        n_ages = _count_own_ages(rates[rows], ages[rows])
        is_kept[rows[n_ages:]] = False
        own = rows[:n_ages]
        widths[own[-1]] = np.inf
        if isinstance(source, LifeTableBase):
            # The frame of a `LifeTable` has all its tables in turn, each with all the ages.
            stops = schedule_and_truncation(source)[1][rows[0] // len(source.ages)]
        else:
            stops = _seems_to_stop(rates[own], ages[own], widths[own])
        if stops:
            widths[own[-1]] = last_step(ages[own])

    result = frame[[*with_period_widths(frame, keys), age]].assign(**{width: widths}, rate=rates)
    return result[is_kept]


def _count_own_ages(rates: Array, ages: Array) -> int:
    """Count the ages up to the first that has the open group's rate, with all that follow it.

    A rate that is level from above age 95 is no matter, and may be a model's own.
    """
    differs = np.flatnonzero(rates != rates[-1])
    if len(differs) == 0 or ages[differs[-1] + 1] > PLATEAU_AGE:
        return len(ages)
    return int(differs[-1]) + 2


def _seems_to_stop(rates: Array, ages: Array, widths: Array) -> bool:
    """Whether single ages end too early for an open group, and without the jump of its rate."""
    is_single = last_step(ages) <= 1
    is_truncated = seems_truncated(rates, ages, widths) and not jumps_at_last_age(rates, ages)
    return bool(is_single and is_truncated)
