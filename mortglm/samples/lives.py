"""A sample whose unit is a life, along which the age and the year run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.engine.survival_likelihood import Lives
from mortglm.exposure.dates import read_spells
from mortglm.samples import formulas
from mortglm.samples.columns import aligned
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source, chosen_rows
from mortglm.samples.spans import Spans
from mortglm.tables.long_frame import refuse_rows

# A life's last hazard is taken this long before its exit: that of the year of age which ends there.
BEFORE_EXIT = 1e-8
BIRTH = 1e-100  # stands for age 0, at which log(age) has no value
_MADE = ("age", "year", "width")
_LARGEST_COUNT = 20  # a mean weight above this looks like money


@dataclass(frozen=True, eq=False)
class LivesSample(Sample):
    """One row a life. Its ``age`` and ``year`` are those at entry, and its ``width`` its length."""

    row_name = "individual lives"
    has_chi_square = False  # a life's deaths are 0 or 1
    has_one_rate_per_row = False  # the hazard at a death counts too
    bootstrap_kinds = ("lives",)

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Take the rows that were read under the request of `with_spells` as lives."""
        lives = cls(**{field.name: getattr(sample, field.name) for field in fields(sample)})
        died = lives.numbers("response")
        remedy = "Recode it so that a death is true."
        lives.refuse((died != 0) & (died != 1), "response", "is not true, false, 1 or 0", remedy)
        instant = lives.numbers("width") == 0
        lives.refuse(
            instant & (died == 1),
            "exit",
            "has a death at the very moment of entry",
            "A life must be observed for some time: move those exits half a day later, or leave "
            "the rows out.",
        )
        lives = lives.leave_out(instant, "the life was observed for no time")
        if lives.is_by_amount:
            amounts = lives.numbers("amounts")
            bad = ~np.isfinite(amounts) | (amounts < 0)
            lives.refuse(bad, "amounts", "is negative or infinite", "Correct those rows.")
            return lives.leave_out(amounts == 0, "the amount is zero")
        return lives

    @property
    def family(self) -> type[Lives]:
        return Lives

    @cached_property
    def deaths(self) -> Lives:
        self.require_data()
        weights = self.numbers("weights", 1.0)
        if self.is_by_amount:
            weights = self.numbers("amounts") / self.numbers("amounts").mean()
        return Lives(self.numbers("response"), self.numbers("width"), np.ones(len(self)), weights)

    @property
    def running(self) -> list[str]:
        """The columns that change along a life."""
        return ["age", "year"] if "birth" in self.roles else ["age"]

    def spans(self, rows: Array) -> Spans:
        """Return the lives at these positions, each from its entry to its exit."""
        entry = self.numbers("age")[rows]
        return Spans(rows, entry, entry + self.numbers("width")[rows], np.arange(len(rows)))

    def age_groups(self) -> tuple[Array, Array]:
        """Return the starts and widths of the years of age that the lives pass through."""
        entry = self.numbers("age")
        last_exit = (entry + self.numbers("width")).max()
        starts = np.arange(entry.min() // 1, last_exit - 1e-9)
        return starts, np.ones(len(starts))

    def crude_rates(self, rows: Array) -> pd.Series:
        """Return the marked lives' deaths over years lived, by the middle of each year of age."""
        positions = np.flatnonzero(rows)
        weights = self.deaths.weights
        pieces = self.spans(positions).cut(np.arange(1.0, msg.LONGEST_LIFE + 1))
        ages = ((pieces.start + pieces.stop) // 2).astype(int)
        exposure = np.bincount(ages, weights[pieces.life] * (pieces.stop - pieces.start))

        is_last_piece = np.diff(pieces.owner, append=-1) != 0
        weighted_deaths = (weights * self.deaths.response)[positions]
        deaths = np.bincount(ages[is_last_piece], weighted_deaths, len(exposure))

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

    def entries_and_exits(self) -> Sample:
        """Return each life at its entry, and then each at its exit, as cells of no width."""
        entry = self.numbers("age")
        length = self.numbers("width")
        rows = np.tile(np.arange(len(self)), 2)
        ages = np.concatenate([entry, entry + length - np.minimum(BEFORE_EXIT, length / 2)])
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        parts |= {"frame": self.at(rows, ages), "positions": self.positions[rows]}
        return Sample(**parts)

    def at(self, rows: Array, ages: Array) -> pd.DataFrame:
        """Return these lives at these exact ages, as age groups of no width."""
        columns = {"age": np.maximum(ages, BIRTH), "width": 0.0}
        if "birth" in self.roles:
            origin, pace = self.calendar
            columns["year"] = origin[rows] + pace[rows] * ages + 1e-11  # rounding loses no New Year
        still = {n: own.array.take(rows) for n, own in self.frame.items() if n not in columns}
        return pd.DataFrame(still | columns, self.frame.index.take(rows), copy=False)

    @cached_property
    def calendar(self) -> tuple[Array, Array]:
        """Each life's year as ``origin + pace * age``. Leap days make the pace differ from 1."""
        year = self.numbers("year")
        pace = (self.numbers("exit year") - year) / self.numbers("width")
        return year - pace * self.numbers("age"), pace

    def weight_warnings(self) -> list[msg.WarningRecord]:
        """Warn of weights that look like money, for a fit that takes them as numbers of lives."""
        weights = self.numbers("weights", 1.0)
        if weights.mean() <= _LARGEST_COUNT and (weights == weights.round()).all():
            return []
        text = (
            "The standard errors take each row as weights= identical lives, and these do not look "
            "like small numbers of lives."
        )
        remedy = 'Pass sums of money as amounts=, or fit with cov_type="HC0".'
        return [msg.WarningRecord(text, kind="weights of lives", remedy=remedy)]


def with_spells(
    source: Source, request: Request, spell: Mapping[str, Any]
) -> tuple[Source, Request]:
    """Give the data each life's age and year at entry and its length, and ask for them.

    `spell` holds ``entry``, ``exit`` and ``birth``: a column's name, values, or None for no birth.
    """
    if source.formula is None:
        raise TypeError("Individual lives need a formula: call from_records(formula, data).")
    data, names = to_pandas(source.frame), {}
    texts, running = (
        (source.formula, *request.formulas),
        ["age"] + ["year"] * (spell["birth"] is not None),
    )
    used = {name for text in texts for name in formulas.mentions(text).values}
    for name in running:
        if re.search(rf"\bC\(\s*{name}\s*[,)]", " ".join(texts)):
            raise ValueError(
                f"The {name} runs along each life, so it has no levels. Write C({name} // 1) for "
                f"whole years, or C({name} // 5) for bands."
            )
    if "width" in used:
        raise ValueError("Rename the covariate 'width': the length of a life has that name.")
    if "year" in used and spell["birth"] is None and "year" not in data:
        raise ValueError('The year runs along a life only if birth="<column>" is given.')
    for role, value in spell.items():
        if isinstance(value, str):
            msg.require_columns(data, value)
            names[role] = value
        elif value is not None:
            names[role] = f"_{role}"
            data = data.assign(**{names[role]: aligned(value, data.index, role)})

    chosen = np.ones(len(data), bool)
    if source.subset is not None:
        chosen = chosen_rows(source.subset, data.index)
    if request.missing == "drop":
        chosen = chosen & data[list(names.values())].notna().all(axis=1).to_numpy()
    moments = names.get("birth"), names["entry"], names["exit"]
    if chosen.all():
        spells = read_spells(data, *moments)
    else:
        spells = np.full((5, len(data)), np.nan)
        spells[:, chosen] = read_spells(data[chosen], *moments)
    entry, exit, first_year, last_year, cohort = spells
    refuse_rows(
        data,
        exit < entry,
        f"{names['exit']!r} is before {names['entry']!r}",
        "Correct or leave out those rows.",
    )

    for name, ends in zip(running, [(entry, exit), (first_year, last_year)], strict=False):
        if name in used and name in data and name not in names.values():
            _warn_if_hidden(data[name], *ends)

    made = {"age": entry, "width": exit - entry}
    for role, name in names.items():
        if name in _MADE:  # as exit="age" is; a saved fit must still find it
            names[role], made[f"_{role}"] = f"_{role}", data[name].array
    roles = {**request.roles, **names, "age": "age", "width": "width", "exposure": made["width"]}
    if "birth" in names:
        made["year"], roles["exit year"] = first_year, last_year
        if "cohort" not in data:  # for a standard by year of birth
            made["cohort"] = cohort
    data = data.copy(deep=False)
    for name, values in made.items():
        data[name] = values
    source = replace(source, frame=data, searched=True)
    return source, replace(request, roles=roles)


def _warn_if_hidden(column: pd.Series, first: Array, last: Array) -> None:
    """Warn of an ``age`` or ``year`` that is something else than the one which replaces it."""
    if column.dtype.kind not in "iuf":
        return
    own = column.to_numpy(dtype=float, na_value=np.nan)
    if ((own < first - 1) | (own > last + 1)).sum() > np.isfinite(first).sum() / 2:
        msg.warn(
            f"In the formula, {column.name!r} runs along each life from entry to exit, and is not "
            "the column of that name, whose values mostly lie outside those spans. Rename the "
            "column, and use its new name if you mean it as a covariate."
        )
