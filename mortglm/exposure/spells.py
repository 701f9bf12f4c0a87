"""Reading individual records: when each life was born, entered and left, and the study window.

`split_records` and `from_records` both read their records here. The first takes them as calendar
times, and the second as exact ages.
"""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.typing import NaTType

from mortglm._frames import to_pandas
from mortglm._messages import MAX_LIFESPAN, require_columns
from mortglm._typing import Array
from mortglm.exposure.dates import ROUNDING, CalendarTimes, read_times, with_numeric_times
from mortglm.tables.long_frame import check_rows

# One end of the study window: a date, its ISO text, or a decimal year. NaT is an error, but type
# checkers think that ``pd.Timestamp(...)`` may return it.
WindowEnd: TypeAlias = datetime.date | NaTType | np.datetime64 | str | float | None

IN_FORCE_REMEDY = "If those lives are still in force, give the end of the study as end=."
_FIRST_CALENDAR_YEAR = 200  # a smaller number is read as an age
_BAD_ROWS_REMEDY = "Correct or leave out those rows."


class Window(NamedTuple):
    """The study window, as the user gave it."""

    start: WindowEnd = None
    end: WindowEnd = None

    @property
    def is_given(self) -> bool:
        return self.start is not None or self.end is not None


class Observed(NamedTuple):
    """The part of each spell that lies within some limits, where it has any."""

    is_kept: Array
    entered: CalendarTimes
    exited: CalendarTimes
    is_truncated: Array  # whether it entered before
    is_censored: Array  # whether it left after


class Moments(NamedTuple):
    """The entries or the exits of lives. The years are NaN without times of birth."""

    age: Array
    year: Array
    duration: Array


class _Column(NamedTuple):
    """The entries or the exits, as their column has them."""

    values: CalendarTimes
    are_ages: bool


@dataclass(frozen=True, eq=False)
class Records:
    """Spells of observation. Without times of birth, all are born at time 0.

    `born`, `entered`, `exited` and the ends of the window are all dates, or all decimal years.
    """

    _birth: CalendarTimes
    _entry: _Column
    _exit: _Column
    _window: Window
    has_birth: bool
    is_in_force: Array  # whether the exit is blank

    @cached_property
    def born(self) -> CalendarTimes:
        has_dates = self._entry.values.in_days or self._exit.values.in_days
        return self._birth.converted(in_days=self._birth.in_days and has_dates)

    @cached_property
    def entered(self) -> CalendarTimes:
        return self._calendar_times(self._entry)

    @cached_property
    def exited(self) -> CalendarTimes:
        """The exits. A life in force leaves at the end of the window, or else as it enters."""
        exited = self._calendar_times(self._exit)
        for end in self.ends:
            last = end.where(self.entered.precedes(end), self.entered)
            exited = last.where(self.is_in_force, exited)
        return exited

    @cached_property
    def starts(self) -> list[CalendarTimes]:
        """The start of the window, if it has one."""
        return self._read_window_end(self._window.start, "start")

    @cached_property
    def ends(self) -> list[CalendarTimes]:
        return self._read_window_end(self._window.end, "end")

    def within(
        self, starts: Sequence[CalendarTimes] = (), ends: Sequence[CalendarTimes] = ()
    ) -> Observed:
        """Return what lies in the window, after all the `starts`, and up to all the `ends`."""
        entered = self.entered
        exited = self.exited
        is_kept = np.ones(len(entered.year), dtype=bool)
        is_truncated = ~is_kept
        is_censored = self.is_in_force

        for start in [*starts, *self.starts]:
            enters_later = self.entered.decimal > start.decimal - ROUNDING
            is_kept &= enters_later | (self.exited.decimal > start.decimal + ROUNDING)
            is_truncated |= ~enters_later
            entered = entered.where(entered.decimal > start.decimal - ROUNDING, start)
        for end in [*ends, *self.ends]:
            is_kept &= entered.decimal < end.decimal - ROUNDING
            is_censored = is_censored | (self.exited.decimal >= end.decimal + ROUNDING)
            exited = exited.where(exited.decimal < end.decimal + ROUNDING, end)
        return Observed(is_kept, entered, exited, is_truncated, is_censored)

    def moments(self, observed: Observed) -> tuple[Moments, Moments]:
        """Return the age, year and duration at which each life's observation starts and ends."""
        entry_ages, entry_years = self._ages_and_years(self._entry)
        exit_ages, exit_years = self._ages_and_years(self._exit)
        own_entry_ages = entry_ages
        for start in self.starts:
            entry_ages = np.where(observed.is_truncated, _ages(self.born, start), entry_ages)
            entry_years = np.where(observed.is_truncated, start.decimal, entry_years)
        for end in self.ends:
            exit_ages = np.where(observed.is_censored, _ages(self.born, end), exit_ages)
            exit_years = np.where(observed.is_censored, end.decimal, exit_years)
        exit_ages = np.maximum(exit_ages, entry_ages)

        entry_durations = entry_ages - own_entry_ages
        exit_durations = exit_ages - own_entry_ages
        if self.born.in_days and self._entry.values.in_days:  # whole on each real anniversary
            exit_durations = self.entered.age_at(observed.exited)
            if self.starts:
                entry_durations = self.entered.age_at(observed.entered)
        entries = Moments(entry_ages, entry_years, entry_durations)
        return entries, Moments(exit_ages, exit_years, exit_durations)

    def check(self, data: pd.DataFrame, birth: str | None, entry: str, exit: str) -> None:
        """Raise an error unless birth, entry and exit come in order, as the window's ends must."""
        if self.starts and self.ends and not self.starts[0].precedes(self.ends[0]):
            start, end = self._window
            raise ValueError(f"start must be before end, not {start} and {end}.")

        is_before_birth = self.entered.precedes(self.born)
        origin = "birth" if birth is None else repr(birth)
        check_rows(data, is_before_birth, f"{entry!r} is before {origin}", _BAD_ROWS_REMEDY)
        is_reversed = self.exited.precedes(self.entered)
        if self._entry.are_ages != self._exit.are_ages:
            # An age and a date of one moment may differ by part of a leap day.
            ages = [self._ages_and_years(column)[0] for column in (self._entry, self._exit)]
            is_reversed = (ages[1] < ages[0]) & ~self.is_in_force
        check_rows(data, is_reversed, f"{exit!r} is before {entry!r}", _BAD_ROWS_REMEDY)

        # After the window, an exit may be a code for "not yet", such as the year 9999.
        last_years = self.exited.year
        for end in self.ends:
            last_years = np.minimum(last_years, end.year)
        is_too_old = last_years - self.born.year > MAX_LIFESPAN
        problem = f"The age at {exit!r} is over {MAX_LIFESPAN}"
        check_rows(data, is_too_old, problem, _BAD_ROWS_REMEDY)

    def _calendar_times(self, column: _Column) -> CalendarTimes:
        if not column.are_ages:
            return column.values.converted(in_days=self.born.in_days)
        if self.born.in_days:
            return self.born.add_years(column.values.decimal)
        if not self.has_birth:
            return column.values
        return CalendarTimes.of_decimal_years(self.born.decimal + column.values.decimal)

    def _ages_and_years(self, column: _Column) -> tuple[Array, Array]:
        values = column.values.decimal
        if not column.are_ages:
            return _ages(self._birth, column.values), values
        years = self._birth.decimal + values if self.has_birth else np.full(len(values), np.nan)
        return values, years

    def _read_window_end(self, value: WindowEnd, name: str) -> list[CalendarTimes]:
        if value is None:
            return []
        kind = 'a date, such as "2010-01-01", or a decimal year'
        if not pd.api.types.is_scalar(value):
            raise ValueError(f"{name} must be one time for all the lives: {kind}.")
        if not self.has_birth:
            raise ValueError(f'{name}= is a calendar time, so the lives need birth="<column>".')
        try:
            frame = with_numeric_times(to_pandas(pd.DataFrame({name: [value]})), [name])
            time = read_times(frame, name)
        except ValueError:
            raise ValueError(f"{name} must be {kind}, not {value!r}.") from None
        if 0 < time.decimal < _FIRST_CALENDAR_YEAR <= self.born.year.min(initial=np.iinfo(int).max):
            raise ValueError(f"{name} must be {kind}, and not an age.")
        return [time.converted(in_days=self.born.in_days)]


def _ages(born: CalendarTimes, times: CalendarTimes) -> Array:
    ages = born.age_at(times)
    # The difference of two decimal years must not fall just short of a birthday.
    return np.where(np.abs(ages - ages.round()) < ROUNDING, ages.round(), ages)


def with_plain_times(data: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Make empty text a missing value in these columns, and text of numbers numbers."""
    require_columns(data, *names)
    names = [name for name in names if data[name].dtype.kind not in "iuf"]
    data = data.copy(deep=False)
    for name in names:
        if data[name].dtype.kind == "O":
            blanks = [value for value in data[name].unique() if _is_blank_text(value)]
            if blanks:
                data[name] = data[name].mask(data[name].isin(blanks))
    return with_numeric_times(data, [name for name in names if data[name].notna().any()])


def _is_blank_text(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def read_records(
    data: pd.DataFrame,
    birth: str | None,
    entry: str,
    exit: str,
    window: Window,
    *,
    allows_any_origin: bool = False,
) -> Records:
    """Read and check the records. Call `with_plain_times` first.

    `entry` and `exit` each hold exact ages or, given `birth`, calendar times. With
    `allows_any_origin`, births before the year 200 make all three times since some other origin.
    """
    born = CalendarTimes.of_decimal_years(np.zeros(len(data)))
    has_other_origin = False
    if birth is not None:
        born = read_times(data, birth)
        is_early = born.year < _FIRST_CALENDAR_YEAR
        has_other_origin = allows_any_origin and bool(is_early.any())
        remedy = "Give a date, or a decimal year such as 1950.3."
        if not has_other_origin:
            check_rows(data, is_early, f"Column {birth!r} is no time of birth", remedy)

    def read_column(rows: pd.DataFrame, name: str) -> _Column:
        times = read_times(rows, name)
        if has_other_origin:
            return _Column(times, are_ages=False)
        return _Column(times, _are_ages(rows, name, times, has_birth=birth is not None))

    entries = read_column(data, entry)
    is_in_force = data[exit].isna().to_numpy()
    if window.end is None:
        check_rows(data, is_in_force, f"Column {exit!r} is missing", IN_FORCE_REMEDY)
    if not is_in_force.any():
        exits = read_column(data, exit)
    elif is_in_force.all():
        exits = entries
    else:
        exits = read_column(data.loc[~is_in_force, [exit]], exit)
        # Until `Records.exited` replaces it, a blank has the exit of some other row.
        exits = exits._replace(values=exits.values.take(np.cumsum(~is_in_force) - 1))

    records = Records(born, entries, exits, window, birth is not None, is_in_force)
    records.check(data, birth, entry, exit)
    return records


def _are_ages(data: pd.DataFrame, name: str, times: CalendarTimes, *, has_birth: bool) -> bool:
    """Whether a column holds ages, and not calendar times."""
    is_age = times.year < _FIRST_CALENDAR_YEAR
    if not has_birth:
        remedy = 'Give ages in years; for dates or decimal years, pass birth="<column>" too.'
        check_rows(data, ~is_age, f"Column {name!r} is no age", remedy)
        return True
    are_ages = 2 * is_age.sum() > len(is_age)
    remedy = "Give one or the other."
    check_rows(data, is_age != are_ages, f"Column {name!r} mixes ages and years", remedy)
    return bool(are_ages)
