"""The date of a valuation, and ages at that date, by the rules of `mortglm.exposure.dates`.

That module is in a higher layer, so it is imported only when a date is read.
"""

import datetime
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from mortglm._typing import Array

if TYPE_CHECKING:
    from mortglm.exposure.dates import CalendarTimes

DateLike: TypeAlias = str | datetime.date | np.datetime64


def decimal_year(date: DateLike) -> float:
    """Return the user's ``date=`` as a decimal year."""
    try:
        if isinstance(date, str | datetime.date | np.datetime64):
            return float(_read(pd.DataFrame({"date": [date]}), "date").decimal[0])
    except ValueError:
        pass
    raise ValueError(
        f'date must be one date, such as "2024-03-31", not {date!r}. A decimal year goes in year=.'
    )


def ages_at(frame: pd.DataFrame, birth: str, when: float | DateLike) -> Array:
    """Return exact ages at a date or a decimal year, from the column `birth`."""
    births = _read(frame, birth)
    now = _read(pd.DataFrame({"date": [when]}), "date")
    if births.in_days and not now.in_days:  # so that a year and its first day give the same ages
        now = now._replace(offset=now.offset * births.year_length(now.year), in_days=True)
    return births.age_at(now.take(np.zeros(len(frame), dtype=int)))


def _read(frame: pd.DataFrame, name: str) -> "CalendarTimes":
    from mortglm.exposure import dates

    return dates.read_times(dates.with_numeric_times(frame, [name]), name)
