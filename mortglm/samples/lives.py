"""A sample of individual lives, in which the age, year and duration change during each row."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.survival_likelihood import Lives
from mortglm.exposure.dates import read_times
from mortglm.exposure.spells import IN_FORCE_REMEDY
from mortglm.samples.sample import Sample
from mortglm.samples.spans import Spans

# The hazard at a life's exit is taken this long before it. So an exit on a birthday gets the hazard
# of the year of age that ends there.
BEFORE_EXIT = 1e-8
_AGE_AT_BIRTH = 1e-100  # stands for age 0, at which log(age) has no value
# Added to a year or a duration, so that rounding cannot put its first moment in the year before.
_AFTER_NEW_YEAR = 1e-11
# So many deaths at one exact age are no count, unless the ages are rounded to months or more.
_LARGEST_MEAN_DEATHS = 500
_MONTHS_PER_YEAR = 12


@dataclass(frozen=True, eq=False)
class LivesSample(Sample):
    """A sample with one row for each life.

    A row's ``age``, ``year`` and ``duration`` are those at which its observation starts, its
    ``width`` is the time for which it was observed, and its response is 1 if that ended in death.
    The duration counts from the record's own entry, which may be before the study window.
    """

    row_name = "individual lives"
    has_chi_square = False  # a life's deaths are 0 or 1
    has_one_rate_per_row = False  # the hazard at a death counts too
    bootstrap_kinds = ("lives",)

    @classmethod
    def from_sample(cls, sample: Sample) -> "LivesSample":
        """Check a sample that was read through `with_spells`, and return it as lives."""
        lives: LivesSample = cls(**_fields_of(sample))
        died = lives.numbers("response")
        lives.check_rows(
            (died != 0) & (died != 1),
            "response",
            "is not true, false, 1 or 0",
            "Recode it so that a death is true.",
        )
        if "is censored" in lives.roles:
            lives = _with_censoring(lives)
            died = lives.numbers("response")
        _warn_of_lost_survivors(lives)

        has_no_length = lives.numbers("width") == 0
        lives.check_rows(
            has_no_length & (died == 1),
            "exit",
            "has a death at the very moment of entry",
            "A life must be observed for some time: move those exits half a day later, or leave "
            "the rows out.",
        )
        lives = lives.leave_out(has_no_length, "the life was observed for no time")

        if lives.is_by_amount:
            amounts = lives.numbers("amounts")
            is_invalid = ~np.isfinite(amounts) | (amounts < 0)
            lives.check_rows(
                is_invalid, "amounts", "is negative or infinite", "Correct those rows."
            )
            lives = lives.leave_out(amounts == 0, "the amount is zero")
        return lives

    # Where a life differs from a cell of `Sample`.

    @property
    def family(self) -> type[Lives]:
        return Lives

    @cached_property
    def deaths(self) -> Lives:
        """Whether each life died, and its time observed. Amounts become weights with mean 1."""
        self.require_data()
        weights = self.numbers("weights", default=1.0)
        if self.is_by_amount:
            weights = self.numbers("amounts") / self.numbers("amounts").mean()
        return Lives(self.numbers("response"), self.numbers("width"), np.ones(len(self)), weights)

    @cached_property
    def counts(self) -> Array | None:
        """The weights, if they are whole numbers. No other weights can be numbers of lives."""
        if "weights" not in self.roles:
            return None
        weights = self.numbers("weights")
        is_whole = np.allclose(weights, weights.round(), rtol=1e-12, atol=0)
        return weights.round() if is_whole else None

    @property
    def time_varying_columns(self) -> list[str]:
        """Those of the `clocks` that a row has: the duration only if the model uses it."""
        return _times_of(self)

    def age_groups(self) -> tuple[Array, Array]:
        """Return the starts and widths of the years of age that the lives pass through."""
        entry_ages = self.numbers("age")
        last_exit = (entry_ages + self.numbers("width")).max()
        starts = np.arange(entry_ages.min() // 1, last_exit - 1e-9)
        return starts, np.ones(len(starts))

    def crude_rates(self, rows: Array) -> pd.Series:
        """Return deaths over years lived for the lives in a mask, by the middle of each age."""
        positions = np.flatnonzero(rows)
        weights = self.deaths.weights
        birthdays = np.arange(1.0, msg.MAX_LIFESPAN + 1)
        spans = self.spans(positions).cut(birthdays)
        ages = ((spans.start + spans.stop) // 2).astype(int)
        exposure = np.bincount(ages, weights[spans.life] * (spans.stop - spans.start))

        is_last_span = np.diff(spans.original, append=-1) != 0
        weighted_deaths = (weights * self.deaths.response)[positions]
        deaths = np.bincount(ages[is_last_span], weighted_deaths, len(exposure))

        exposed = np.flatnonzero(exposure)
        index = pd.Index(exposed + 0.5, name="age")
        return pd.Series(deaths[exposed] / exposure[exposed], index, name="rate")

    def with_default_width(self, frame: pd.DataFrame, which: str) -> pd.DataFrame:
        """Make a rate the hazard at an exact age, and a probability that of one year."""
        if self.roles["width"] in frame.columns:
            return frame
        return frame.assign(width=1.0 if which in ("probability", "deaths") else 0.0)

    def require_cells(self, what: str, remedy: str = "") -> None:
        remedy = remedy or "Count the lives with mg.split_records, and fit those deaths."
        raise ValueError(f"{what} needs deaths by age group, not individual lives. {remedy}")

    # What only lives have.

    @property
    def clocks(self) -> list[str]:
        """What runs along each life: the age, the year given the birth, and the duration.

        A user's own column ``duration`` stays a covariate.
        """
        return _clocks_of(self)

    def line(self, clock: str) -> tuple[Array, Array]:
        """Return each life's `intercept` and `slope` in ``clock = intercept + slope * age``."""
        if clock == "age":
            return np.zeros(len(self)), np.ones(len(self))
        return self.calendar if clock == "year" else self._duration_line

    def spans(self, rows: Array) -> Spans:
        """Return the lives at these positions, each from its entry to its exit."""
        entry_ages = self.numbers("age")[rows]
        exit_ages = entry_ages + self.numbers("width")[rows]
        return Spans(rows, entry_ages, exit_ages, np.arange(len(rows)))

    def pieces(self, spans: Spans) -> "LivesSample":
        """Return a row for each of the `spans`, into which all the lives are cut."""
        is_last = np.diff(spans.life, append=-1) != 0
        lengths = spans.stop - spans.start
        columns = {"age": spans.start, "width": lengths, self.roles["exposure"]: lengths}
        columns[self.source.response] = self.numbers("response")[spans.life] * is_last
        for clock in self.clocks[1:]:
            intercept, slope = (values[spans.life] for values in self.line(clock))
            at_entry = self.roles.get(f"entry {clock}", clock)
            columns[at_entry] = intercept + slope * spans.start
            columns[self.roles[f"exit {clock}"]] = intercept + slope * spans.stop
            if clock in self.frame.columns:
                columns[clock] = columns[at_entry]
        frame = self.frame.take(spans.life).assign(**columns)
        return replace(
            self,
            frame=frame,
            positions=self.positions[spans.life],
            _informative=None,
            _observed=None,
        )

    def cohorts(self) -> Array:
        """Return each life's year of birth."""
        return read_times(self.frame, self.column_name("birth", "A year of birth")).year

    def entries_and_exits(self) -> Sample:
        """Return each life at its entry, and then each at its exit, as cells of no width."""
        entry_ages = self.numbers("age")
        lengths = self.numbers("width")
        exit_ages = entry_ages + lengths - np.minimum(BEFORE_EXIT, lengths / 2)
        rows = np.tile(np.arange(len(self)), 2)

        arguments = _fields_of(self)
        arguments["frame"] = self.rows_at_ages(rows, np.concatenate([entry_ages, exit_ages]))
        arguments["positions"] = self.positions[rows]
        return _Moments(**arguments)

    def rows_at_ages(self, rows: Array, ages: Array) -> pd.DataFrame:
        """Return the lives at the positions `rows` at these exact ages, as cells of no width."""
        varying = {"age": np.maximum(ages, _AGE_AT_BIRTH), "width": 0.0}
        for clock in self.time_varying_columns[1:]:
            intercept, slope = self.line(clock)
            varying[clock] = intercept[rows] + slope[rows] * ages + _AFTER_NEW_YEAR
        fixed = {
            name: column.array.take(rows)
            for name, column in self.frame.items()
            if name not in varying
        }
        return pd.DataFrame(fixed | varying, self.frame.index.take(rows), copy=False)

    @cached_property
    def calendar(self) -> tuple[Array, Array]:
        """Each life's `intercept` and `slope` in ``year = intercept + slope * age``.

        Leap days make the slope differ from 1.
        """
        return self._line_through(self.numbers("year"), self.numbers("exit year"))

    @cached_property
    def _duration_line(self) -> tuple[Array, Array]:
        return self._line_through(self.numbers("entry duration"), self.numbers("exit duration"))

    def _line_through(self, at_entry: Array, at_exit: Array) -> tuple[Array, Array]:
        slope = (at_exit - at_entry) / self.numbers("width")
        return at_entry - slope * self.numbers("age"), slope

    def weight_warnings(self, *, is_robust: bool = False) -> list[msg.WarningRecord]:
        """Warn of weights that the standard errors take as numbers of lives, but that are none."""
        if "weights" not in self.roles:
            return []
        if self.counts is None:
            if is_robust:
                return []
            cause = "these are not whole numbers"
        elif self._has_too_many_tied_deaths():
            cause = "these would put hundreds of deaths at each exact age"
        else:
            return []
        text = f"The standard errors take each row as weights= identical lives, but {cause}."
        remedy = "Pass sums of money, or sampling weights, as amounts=."
        return [msg.WarningRecord(text, kind="weights of lives", remedy=remedy)]

    def _has_too_many_tied_deaths(self) -> bool:
        """Whether the weights of the deaths are large, though their ages are not rounded."""
        died = self.numbers("response") == 1
        if not died.any() or self.numbers("weights")[died].mean() <= _LARGEST_MEAN_DEATHS:
            return False
        ages = np.unique((self.numbers("age") + self.numbers("width"))[died].round(6))
        n_fractions = len(np.unique((ages % 1).round(3)))
        # A table may give each year of age its own mean age at death, for each sex.
        is_tabulated = len(ages) <= 2 * len(np.unique(ages // 1))
        return n_fractions > _MONTHS_PER_YEAR and not is_tabulated


def _with_censoring(lives: LivesSample) -> LivesSample:
    """Count a death after the study window as a survival."""
    has_died = lives.numbers("response") == 1
    lives.check_rows(
        has_died & lives.frame[lives.roles["exit"]].isna().to_numpy(),
        "exit",
        "is missing for a death",
        "A blank exit means in force: fill in the time of death, or leave the rows out.",
    )
    has_died &= lives.numbers("is censored") == 0
    return replace(lives, frame=lives.frame.assign(**{lives.source.response: has_died}))


def _warn_of_lost_survivors(lives: LivesSample) -> None:
    """Warn if the rows that were left out as incomplete look like those of the living."""
    records = lives.source.frame
    if len(records) == len(lives):
        return
    exit = lives.roles["exit"]
    may_be_alive = ~records[lives.source.response].isin([1])
    is_lost = records[exit].isna() & may_be_alive
    if "is censored" not in lives.roles and is_lost.any():
        msg.warn(
            f"Left out {msg.rows(records.index[is_lost])}, with no {exit!r} and no death. "
            f"Losing survivors makes mortality too high. {IN_FORCE_REMEDY}"
        )
    elif may_be_alive.any() and lives.numbers("response").all():
        msg.warn(
            "Every life that is left ends in death, as all the others have a missing value. "
            "Losing survivors makes mortality too high: fill in their blanks."
        )


class _Moments(Sample):
    """Lives at exact ages."""

    @property
    def running_columns(self) -> list[str]:
        return _times_of(self)


def _times_of(lives: Sample) -> list[str]:
    return [name for name in _clocks_of(lives) if name in lives.frame.columns]


def _clocks_of(lives: Sample) -> list[str]:
    return ["age", *(name for name in ("year", "duration") if f"exit {name}" in lives.roles)]


def _fields_of(sample: Sample) -> dict[str, Any]:
    """Return the arguments that build this sample, without copying them as `asdict` would."""
    return {field.name: getattr(sample, field.name) for field in fields(sample)}
