"""The ages, years and cohorts that a user asks a forecast or a simulation about."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_number
from mortglm._typing import Array
from mortglm.schedules.ages import integers_if_whole
from mortglm.valuation.dates import DateLike, decimal_year

# For overloads, where one number and a list give results of different types. They name
# each class, because editors that use jedi cannot match an argument to ArrayLike.
Number: TypeAlias = int | float | np.integer | np.floating
Numbers: TypeAlias = Sequence[float] | range | np.ndarray | pd.Series | pd.Index
PerLife: TypeAlias = Number | Numbers  # one number for all the lives, or one for each

# The type of a result, for the overloads. Several ages at several times always give a DataFrame.
# Several populations count as several ages do, which the types cannot tell.
#
#                                         Forecast    Simulation
#   Single    one age at one time         float       Series
#   Several   several ages, or times      Series      DataFrame
Single = TypeVar("Single")
Several = TypeVar("Several")


class Times(NamedTuple):
    """Years or cohorts, as an index named "year" or "cohort", and whether one number was given."""

    labels: pd.Index
    is_scalar: bool


def read_numbers(name: str, values: Any) -> Array:
    """Return one number or a list of them as a checked array, of integers if they are whole."""
    items = [values] if np.ndim(values) == 0 else list(values)
    if len(items) == 0:
        raise ValueError(f"{name} is empty.")
    return integers_if_whole(np.array([require_number(name, item) for item in items]))


def read_times(year: ArrayLike | None, cohort: ArrayLike | None, default: ArrayLike) -> Times:
    """Return the years or the cohorts. If neither is given, `default` gives the years."""
    if year is not None and cohort is not None:
        raise ValueError("Give year or cohort, not both.")
    if cohort is not None:
        return _times("cohort", cohort)
    if year is not None:
        return _times("year", year)
    if isinstance(default, pd.Index):
        return Times(default, is_scalar=False)
    return _times("year", default)


def year_of(date: DateLike | None, year: ArrayLike | None, cohort: ArrayLike | None = None) -> Any:
    """Return the user's `year`, or the `date` as a decimal year."""
    if date is None:
        return year
    if year is not None or cohort is not None:
        raise ValueError(f"Give {'year' if cohort is None else 'cohort'} or date, not both.")
    return decimal_year(date)


def _times(name: str, values: ArrayLike) -> Times:
    labels = pd.Index(read_numbers(name, values), name=name)
    return Times(labels, is_scalar=np.ndim(values) == 0)
