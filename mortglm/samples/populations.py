"""What a population is, and what ``at=`` means, for every table, plot and forecast.

A population is a value for each covariate. Columns that were made from the age or the year are no
part of that: they follow the age and the year.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers
from mortglm.samples.derived_columns import DerivedColumns
from mortglm.samples.sample import Sample

At: TypeAlias = Mapping[str, Any] | None
Column: TypeAlias = Callable[[pd.DataFrame], Any]


class NotAMapping(TypeError, ValueError):
    """``at=`` is no dict. Programs catch this as either kind of error."""


@dataclass(frozen=True, eq=False)
class Populations:
    """Some populations of a sample, whose rows can be made at any age and year.

    Attributes
    ----------
    levels : DataFrame
        One row for each population, and one column for each covariate that holds still.
    labels : Index or None
        The values of the covariates that differ between populations; None if none does.
    given, tied : dict
        The columns that move, as functions of a frame of cells: by ``at=``, and by the data.
    """

    sample: Sample
    levels: pd.DataFrame
    labels: pd.Index | None
    given: Mapping[str, Column]
    tied: Mapping[str, Column]

    @classmethod
    def every(cls, sample: Sample, variables: Sequence[str], at: At, *, most: int = 500) -> Self:
        """Return each combination of covariates in the data, with those in `at` set as given.

        They run along the ages, and the year is a covariate like any other.
        """
        sample.require_data()
        if "age" not in sample.roles:
            raise ValueError('The model knows no ages. Build it with age="<column>" or age=values.')
        names = [name for name in variables if name != sample.roles["age"]]
        values, given = _read(sample, names, at)
        _rows_with(sample, values, over_years=False)
        columns = DerivedColumns(sample, sample.frame, names, held=[*values, *given])
        if columns.masked:
            raise ValueError(
                f"Column {columns.masked[0]!r} moves with age in some rows and is 0 in the "
                f"others, and the formula does not say which. {columns.remedy()}"
            )
        tied = [name for name in columns.tied if name not in values and name not in given]
        still = [name for name in names if name not in tied and name not in given]
        free = [name for name in still if name in columns.keys and name not in values]
        if "year" in sample.running and "year" in still and "year" not in values:
            raise ValueError("The year runs along each life. Choose one, as in at={'year': 2020}.")
        levels = sample.frame[still].reset_index(drop=True)  # it may be named as a column is
        levels = levels.drop_duplicates(free).sort_values(free) if free else levels[:1]
        if len(levels) > most:
            example = {name: levels[name].tolist()[-1] for name in free}
            raise ValueError(
                f"The data hold {len(levels)} values of {msg.listing(free)}, and at most {most} "
                f"can be shown. Choose, as in at={example}."
            )
        levels = levels.reset_index(drop=True).assign(**values)
        labels = levels.set_index(free).index if free else None
        return cls(sample, levels, labels, given, {n: partial(columns.follow, n) for n in tied})

    @classmethod
    def one(
        cls, sample: Sample, variables: Sequence[str], at: At, *, over_years: bool = True
    ) -> Self:
        """Return the population that `at` picks out, which runs along the ages and the years.

        What has only one value in the rows with those covariates need not be named.
        """
        axes = sample.roles["age"], sample.roles["year"]
        names = [name for name in variables if name not in axes]
        values, given = _read(sample, names, at)
        rows, tied = _rows_with(sample, values, over_years=over_years), {}
        if open_ := [name for name in names if name not in values and name not in given]:
            if not len(sample):
                raise _unchosen(sample, rows, open_, values)
            columns = DerivedColumns(sample, rows, open_, over_years=over_years)
            if columns.keys:
                raise _unchosen(sample, rows, [n for n in open_ if n in columns.keys], values)
            tied = {name: partial(columns.follow, name) for name in columns.tied}
            values |= {name: rows[name].iloc[0] for name in open_ if name not in tied}
        return cls(sample, pd.DataFrame(values, index=[0]), None, given, tied)

    def __len__(self) -> int:
        return len(self.levels)

    def frame(
        self, ages: Array, *, years: Array | None = None, widths: Array | None = None
    ) -> pd.DataFrame:
        """Return the rows of these cells, for one population after another."""
        axes = {"age": ages, "year": years, "width": widths}
        named = {self.sample.roles.get(role, role): v for role, v in axes.items() if v is not None}
        columns = {name: np.tile(values, len(self)) for name, values in named.items()}
        each = np.repeat(np.arange(len(self)), len(ages))
        cells = pd.DataFrame(columns | {n: v.array.take(each) for n, v in self.levels.items()})
        for name, column in {**self.given, **self.tied}.items():
            cells[name] = column(cells)
        return cells

    def members(self, frame: pd.DataFrame, position: int = 0) -> Array:
        """Mark the rows of `frame` that belong to one population."""
        wanted = {name: values.iloc[position] for name, values in self.levels.items()}
        wanted |= {name: np.asarray(column(frame)) for name, column in self.given.items()}
        same = np.ones(len(frame), dtype=bool)
        for name, values in wanted.items():
            same &= frame[name].to_numpy() == values
        return same

    def crude_rates(self, ages: Array, widths: Array, year: float) -> Array:
        """Return one year's observed rates of the first population; NaN where it has none."""
        self.sample.require_data()
        observed = self.sample.observed
        age = pd.Index(ages).get_indexer(observed.numbers("age"))
        chosen = (observed.numbers("year") == year) & (age >= 0)
        chosen[chosen] = self.members(observed.frame[chosen])
        return observed.deaths.select(chosen).pooled(age[chosen], widths).rate()


def table_columns(sample: Sample, variables: Sequence[str]) -> list[str]:
    """Return the columns that tell apart rows of one age; a function of the others does not.

    The sex and the year count even if the model pools them.
    """
    roles, frame = sample.roles, sample.frame
    usual = [roles.get("population", "sex"), "sex", roles.get("year", "year")]
    cells = pd.factorize(frame[roles["age"]])[0] + 1
    chosen: list[str] = []
    candidates = sorted((n for n in variables if n not in usual), key=lambda n: frame[n].nunique())
    for name in (name for name in usual + candidates if name in frame.columns):
        finer = pd.factorize(cells * (len(frame) + 1) + pd.factorize(frame[name])[0])[0] + 1
        if finer.max() > cells.max():
            cells, chosen = finer, [*chosen, name]
    return chosen


def along_ages(sample: Sample, variables: Sequence[str]) -> tuple[Array, Array]:
    """Order the rows by table and then age, and number each one's table."""
    frame, table = sample.frame, np.zeros(len(sample))
    if "age" not in sample.roles:
        return np.arange(len(frame)), table
    if keys := [frame[name].to_numpy() for name in table_columns(sample, variables)]:
        table = frame.groupby(keys, dropna=False).ngroup().to_numpy()
    order = np.lexsort([pd.factorize(frame[sample.roles["age"]].to_numpy(), sort=True)[0], table])
    return order, table[order]


def _read(sample: Sample, names: list[str], at: At) -> tuple[dict[str, Any], dict[str, Column]]:
    """Check `at`, and return its single values and its functions of the cells."""
    if at is not None and not isinstance(at, Mapping):
        raise NotAMapping(f"at must be a dict by column, such as {{'sex': 'male'}}, not {at!r}.")
    values, given = {}, {}
    for name, value in (at or {}).items():
        if name not in names:
            known = msg.suggestion(str(name), names) if names else "Leave at out."
            raise ValueError(
                f"at names {name!r}, which is no covariate here: the model does not use it, or it "
                f"is what the rates run along. {known}"
            )
        if callable(value):
            given[name] = value
        elif isinstance(value, pd.Series):
            age, year = sample.roles["age"], sample.roles.get("year", "year")
            given[name] = partial(_look_up, name, value, age if value.index.name == age else year)
        elif pd.api.types.is_scalar(value) and not pd.isna(value):
            values[name] = value
        else:
            raise ValueError(
                f"at[{name!r}] must be one value, a Series by year or age, or a function of a "
                f"frame of cells, not {value!r}. Make one call for each level."
            )
    return values, given


def _look_up(name: str, values: pd.Series, key: str, cells: pd.DataFrame) -> Array:
    if key not in cells:
        raise ValueError(
            f"These rates have no {key}, so at[{name!r}] must be one value, or a Series whose "
            "index is named as the age is."
        )
    found = values.reindex(cells[key])
    if len(lacking := found.index[found.isna()].unique()):
        raise ValueError(
            f"at[{name!r}] has no value for {key} {msg.listing(lacking)}. It must cover the "
            "fitted years and ages as well as the forecast."
        )
    return found.to_numpy()


def _rows_with(sample: Sample, values: Mapping[str, Any], *, over_years: bool) -> pd.DataFrame:
    """Return the rows that have those of these values that occur; warn of one that should move."""
    rows = sample.frame
    for name in sorted(values, key=lambda name: rows[name].nunique()):
        graded = rows[name].dtype.kind in "iuf" and rows[name].nunique() > 2
        if graded and DerivedColumns(sample, rows, [name], over_years=over_years).tied:
            msg.warn(
                f"Column {name!r} moves with the age{' or the year' * over_years}, but at holds it "
                f"at {msg.label(values[name])} throughout. Leave it out of at to have it followed."
            )
        elif (same := rows[name] == values[name]).any():
            rows = rows[same]
    return rows


def _unchosen(
    sample: Sample, rows: pd.DataFrame, names: list[str], values: Mapping[str, Any]
) -> ValueError:
    """Ask for the covariates that are open, and offer no constant for one that changes by year."""
    cell = [as_numbers(rows[sample.roles[role]]) for role in ("age", "year")]
    levels = [name for name in names if not rows[name].groupby(cell).nunique().max() <= 1]
    if levels:
        example = {**values, **{name: next(iter(rows[name]), ...) for name in levels}}
        return ValueError(
            f"The rates depend on {msg.listing(map(repr, levels))}. Say what to forecast, as in "
            f"at={example}."
        )
    if names[0] == sample.roles.get("standard"):
        return ValueError(
            f"The standard is the column {names[0]!r}, which says nothing of future years. "
            "Give standard= as a table of ages by years, and fit again."
        )
    return ValueError(
        f"The rates depend on {names[0]!r}, which changes with the year in no way that can be "
        f"carried on. Say what to forecast: give at[{names[0]!r}] as a Series by year, or as a "
        "function of a frame of ages and years, for the fitted years too."
    )
