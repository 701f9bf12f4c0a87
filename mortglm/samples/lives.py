"""A sample of individual lives, in which the age and the year change during each row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.survival_likelihood import Lives
from mortglm.exposure.dates import read_spells, with_numeric_times
from mortglm.samples import formulas
from mortglm.samples.columns import aligned
from mortglm.samples.corrections import Correction
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source, subset_mask
from mortglm.samples.spans import Spans
from mortglm.tables.long_frame import check_rows

# The hazard at a life's exit is taken this long before it. So an exit on a birthday gets the hazard
# of the year of age that ends there.
BEFORE_EXIT = 1e-8
_AGE_AT_BIRTH = 1e-100  # stands for age 0, at which log(age) has no value
_AFTER_NEW_YEAR = 1e-11  # added to a year, so that rounding cannot put 1 January in the year before
_COMPUTED_COLUMNS = ("age", "year", "width")  # `with_spells` writes these
# So many deaths at one exact age are no count, unless the ages are rounded to months or more.
_LARGEST_MEAN_DEATHS = 500
_MONTHS_PER_YEAR = 12


@dataclass(frozen=True, eq=False)
class LivesSample(Sample):
    """A sample with one row for each life.

    A row's ``age`` and ``year`` are those at entry, its ``width`` is the time for which the life
    was observed, and its response is 1 if the life ended in death.
    """

    row_name = "individual lives"
    has_chi_square = False  # a life's deaths are 0 or 1
    has_one_rate_per_row = False  # the hazard at a death counts too
    bootstrap_kinds = ("lives",)

    @classmethod
    def from_sample(cls, sample: Sample) -> Self:
        """Check a sample that was read through `with_spells`, and return it as lives."""
        lives = cls(**_fields_of(sample))
        died = lives.numbers("response")
        lives.check_rows(
            (died != 0) & (died != 1),
            "response",
            "is not true, false, 1 or 0",
            "Recode it so that a death is true.",
        )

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
        """The time-varying columns: the age, and the year if the dates of birth are known."""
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

    def spans(self, rows: Array) -> Spans:
        """Return the lives at these positions, each from its entry to its exit."""
        entry_ages = self.numbers("age")[rows]
        exit_ages = entry_ages + self.numbers("width")[rows]
        return Spans(rows, entry_ages, exit_ages, np.arange(len(rows)))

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
        if "birth" in self.roles:
            intercept, slope = self.calendar
            varying["year"] = intercept[rows] + slope[rows] * ages + _AFTER_NEW_YEAR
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
        entry_years = self.numbers("year")
        slope = (self.numbers("exit year") - entry_years) / self.numbers("width")
        return entry_years - slope * self.numbers("age"), slope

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


class _Moments(Sample):
    """Lives at exact ages."""

    @property
    def running_columns(self) -> list[str]:
        return _times_of(self)


def _times_of(lives: Sample) -> list[str]:
    return ["age", "year"] if "birth" in lives.roles else ["age"]


def _fields_of(sample: Sample) -> dict[str, Any]:
    """Return the arguments that build this sample, without copying them as `asdict` would."""
    return {field.name: getattr(sample, field.name) for field in fields(sample)}


class _SpellTimes(NamedTuple):
    """The rows of `read_spells`. The years and the cohort are NaN without dates of birth."""

    entry_age: Array
    exit_age: Array
    entry_year: Array
    exit_year: Array
    cohort: Array


def with_spells(
    source: Source, request: Request, spell: Mapping[str, Any]
) -> tuple[Source, Request]:
    """Add each life's ``age`` and ``year`` at entry, and its ``width``, to the data and request.

    A spell is the time for which a life was observed. `spell` holds the user's ``entry``, ``exit``
    and ``birth``, each as the name of a column or as values. ``birth`` may be None.
    """
    if source.formula is None:
        raise TypeError("Individual lives need a formula: call from_records(formula, data).")
    data = source.plain_frame()
    request = replace(request, user_frame=data)
    has_birth = spell["birth"] is not None
    all_formulas = (source.formula, *request.formulas)
    variables = {name for formula in all_formulas for name in formulas.names_in(formula).values}
    _check_formulas(all_formulas, variables, data, has_birth=has_birth)

    data, spell_columns = _with_spell_columns(data, spell)
    if source.applies(Correction.NUMBER_TYPES):
        data = with_numeric_times(data, spell_columns.values())
    times = _read_times(data, spell_columns, source.subset, request.missing)

    ranges = {"age": (times.entry_age, times.exit_age)}
    if has_birth:
        ranges["year"] = (times.entry_year, times.exit_year)
    for name, (at_entry, at_exit) in ranges.items():
        if name in variables and name in data and name not in spell_columns.values():
            _warn_if_overwritten(data[name], at_entry, at_exit)

    lengths = times.exit_age - times.entry_age
    new_columns = {"age": times.entry_age, "width": lengths}
    for role, name in spell_columns.items():
        # With exit="age", say, keep the user's column under another name for a saved fit to read.
        if name in _COMPUTED_COLUMNS:
            spell_columns[role] = f"_{role}"
            new_columns[f"_{role}"] = data[name].array
    roles = {**request.roles, **spell_columns, "age": "age", "width": "width", "exposure": lengths}
    if has_birth:
        new_columns["year"] = times.entry_year
        roles["exit year"] = times.exit_year
        if "cohort" not in data:  # for a standard by year of birth
            new_columns["cohort"] = times.cohort

    data = data.copy(deep=False)
    for name, values in new_columns.items():
        data[name] = values
    # The plausibility checks are meant for cells.
    return replace(source, frame=data, skip_plausibility=True), replace(request, roles=roles)


def _check_formulas(
    all_formulas: tuple[str, ...], variables: set[str], data: pd.DataFrame, *, has_birth: bool
) -> None:
    """Raise an error if a formula uses ``age``, ``year`` or ``width`` as it cannot for lives."""
    time_varying = ["age", "year"] if has_birth else ["age"]
    for name in time_varying:
        if re.search(rf"\bC\(\s*{name}\s*[,)]", " ".join(all_formulas)):
            raise ValueError(
                f"The {name} runs along each life, so it has no levels. Write C({name} // 1) for "
                f"whole years, or C({name} // 5) for bands."
            )
    if "width" in variables:
        raise ValueError("Rename the covariate 'width': the length of a life has that name.")
    if "year" in variables and not has_birth and "year" not in data:
        raise ValueError('The year runs along a life only if birth="<column>" is given.')


def _with_spell_columns(
    data: pd.DataFrame, spell: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the data with a column for entry, exit and any birth, and those columns' names."""
    names = {}
    for role, value in spell.items():
        if isinstance(value, str):
            msg.require_columns(data, value)
            names[role] = value
        elif value is not None:
            names[role] = f"_{role}"
            data = data.assign(**{names[role]: aligned(value, data.index, role)})
    return data, names


def _read_times(
    data: pd.DataFrame, spell_columns: Mapping[str, str], subset: Any, missing: str | None
) -> _SpellTimes:
    """Return the ages and years at entry and exit. They are NaN in rows that will be left out."""
    is_used = np.ones(len(data), bool) if subset is None else subset_mask(subset, data.index)
    if missing == "drop":
        is_complete = data[list(spell_columns.values())].notna().all(axis=1).to_numpy()
        is_used = is_used & is_complete

    birth = spell_columns.get("birth")
    entry = spell_columns["entry"]
    exit = spell_columns["exit"]
    if is_used.all():
        values = read_spells(data, birth, entry, exit)
    else:
        values = np.full((len(_SpellTimes._fields), len(data)), np.nan)
        values[:, is_used] = read_spells(data[is_used], birth, entry, exit)
    times = _SpellTimes._make(values)

    check_rows(
        data,
        times.exit_age < times.entry_age,
        f"{exit!r} is before {entry!r}",
        "Correct or leave out those rows.",
    )
    return times


def _warn_if_overwritten(column: pd.Series, at_entry: Array, at_exit: Array) -> None:
    """Warn if the user's column ``age`` or ``year`` differs from the one that replaces it."""
    if column.dtype.kind not in "iuf":
        return
    values = column.to_numpy(dtype=float, na_value=np.nan)
    is_outside = (values < at_entry - 1) | (values > at_exit + 1)
    if is_outside.sum() > np.isfinite(at_entry).sum() / 2:
        msg.warn(
            f"In the formula, {column.name!r} runs along each life from entry to exit, and is not "
            "the column of that name, whose values mostly lie outside those spans. Rename the "
            "column, and use its new name if you mean it as a covariate."
        )
