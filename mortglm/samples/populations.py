"""Populations, and the meaning of ``at=``, for every life table, plot and forecast.

A population is a value for each covariate, such as ``sex="male"``. A column that was derived from
the age or the year is no part of it, and is computed anew for each age and year.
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
from mortglm.samples.nested_groups import NestedGroups
from mortglm.samples.sample import Sample

# The user's ``at=``: for each covariate a value, a Series by year or age, or a `ColumnFunction`.
# For tables and estimates it may also be a list of values.
At: TypeAlias = Mapping[str, Any] | None
# Takes a frame of cells, and returns a covariate's value in each.
ColumnFunction: TypeAlias = Callable[[pd.DataFrame], Any]

_MOST_OF_CONTINUOUS = 500  # populations, where a covariate may differ for every life


class NotAMapping(TypeError, ValueError):
    """``at=`` is not a dict. Programs catch this as either kind of error."""


@dataclass(frozen=True, eq=False)
class Populations:
    """Some populations of a sample, whose rows can be built at any age and year.

    Attributes
    ----------
    levels : DataFrame
        One row for each population, and one column for each covariate that is constant in it.
    labels : Index or None
        The values of the covariates that differ between populations; None if none does.
    at_functions : dict
        The covariates that ``at=`` makes vary with age or year, each as a function of the cells.
    derived : dict
        The columns that were derived from the age or year, each as a function of the cells.
    """

    sample: Sample
    levels: pd.DataFrame
    labels: pd.Index | None
    at_functions: Mapping[str, ColumnFunction]
    derived: Mapping[str, ColumnFunction]

    @classmethod
    def every(
        cls, sample: Sample, variables: Sequence[str], at: At, *, most: int | None = None
    ) -> Self:
        """Return each combination of covariates in the data, with those in `at` set as given.

        Only the age varies within a population: the year is a covariate like any other. More than
        `most` populations are an error. By default only continuous covariates have a limit.
        """
        sample.require_data()
        if "age" not in sample.roles:
            raise ValueError('The model knows no ages. Build it with age="<column>" or age=values.')
        covariates = [name for name in variables if name != sample.roles["age"]]
        at, lists = _split_lists(at)
        at_values, at_functions = _read_at(sample, covariates, at)
        _matching_rows(sample, at_values, over_years=False)  # for its warnings

        columns = DerivedColumns(
            sample, sample.frame, covariates, set_by_user=[*at_values, *at_functions]
        )
        _check_none_partly_derived(columns)
        derived = {
            name: partial(columns.evaluate, name)
            for name in columns.derived
            if name not in at_values and name not in at_functions
        }
        constant = [name for name in covariates if name not in derived and name not in at_functions]
        if "year" in sample.time_varying_columns and "year" in constant and "year" not in at_values:
            raise ValueError("The year runs along each life. Choose one, as in at={'year': 2020}.")

        keys = [name for name in constant if name in columns.keys and name not in at_values]
        levels, labels = _levels(sample, sample.frame[constant], keys, at_values, lists, most)
        return cls(sample, levels, labels, at_functions, derived)

    @classmethod
    def over_years(
        cls, sample: Sample, variables: Sequence[str], at: At, *, most: int | None = None
    ) -> Self:
        """Return the populations of `every`, but with the year varying within each, as age does.

        A covariate with one value in each year, such as a period's name, follows the year.
        """
        sample.require_data()
        year_column = sample.column_name("year", "A table by year or cohort")
        axes = (sample.column_name("age", "A life table"), year_column)
        covariates = [name for name in variables if name not in axes]
        at, lists = _split_lists(at)
        values, functions = _read_at(sample, covariates, at)
        rows = _matching_rows(sample, values, over_years=True, lists=lists)

        unset = [name for name in covariates if name not in values and name not in functions]
        columns = DerivedColumns(sample, rows, unset, over_years=True)
        _check_none_partly_derived(columns)
        derived = {name: partial(columns.evaluate, name) for name in columns.derived}
        keys = []
        for name in unset:
            if name not in columns.keys:
                continue
            by_year = rows[name].groupby(as_numbers(rows[year_column]))
            if sample.has_one_rate_per_row and by_year.nunique().max() == 1:
                functions[name] = partial(_value_in_year, by_year.first(), year_column)
            else:
                keys.append(name)

        constant = [name for name in unset if name not in derived and name not in functions]
        levels, labels = _levels(sample, rows[constant], keys, values, lists, most)
        return cls(sample, levels, labels, functions, derived)

    @classmethod
    def one(
        cls, sample: Sample, variables: Sequence[str], at: At, *, over_years: bool = True
    ) -> Self:
        """Return the one population that `at` selects, in which the age and the year both vary.

        `at` need not name a covariate that has only one value in the rows that it selects.
        """
        axes = (sample.roles["age"], sample.roles["year"])
        covariates = [name for name in variables if name not in axes]
        values, at_functions = _read_at(sample, covariates, at)
        rows = _matching_rows(sample, values, over_years=over_years)

        derived = {}
        unset = [name for name in covariates if name not in values and name not in at_functions]
        if unset:
            if not len(sample):
                raise _unset_covariates_error(sample, rows, unset, values)
            columns = DerivedColumns(sample, rows, unset, over_years=over_years)
            if columns.keys:
                ambiguous = [name for name in unset if name in columns.keys]
                raise _unset_covariates_error(sample, rows, ambiguous, values)
            derived = {name: partial(columns.evaluate, name) for name in columns.derived}
            values |= {name: rows[name].iloc[0] for name in unset if name not in derived}
        return cls(sample, pd.DataFrame(values, index=[0]), None, at_functions, derived)

    def __len__(self) -> int:
        return len(self.levels)

    def frame(
        self, ages: Array, *, years: Array | None = None, widths: Array | None = None
    ) -> pd.DataFrame:
        """Return a row for each of these cells, for one population after another."""
        columns = {}
        for role, values in (("age", ages), ("year", years), ("width", widths)):
            if values is not None:
                columns[self.sample.roles.get(role, role)] = np.tile(values, len(self))
        population = np.repeat(np.arange(len(self)), len(ages))
        for name, levels in self.levels.items():
            columns[name] = levels.array.take(population)

        cells = pd.DataFrame(columns)
        for name, function in {**self.at_functions, **self.derived}.items():
            cells[name] = function(cells)
        return cells

    def selection(self, position: int) -> dict[str, Any]:
        """Return the ``at=`` that selects the population at `position`."""
        values = {name: levels.iloc[position] for name, levels in self.levels.items()}
        return {**values, **self.at_functions, **self.derived}

    def members(self, frame: pd.DataFrame, position: int = 0) -> Array:
        """Return the mask of the rows of `frame` that belong to the population at `position`."""
        wanted = {name: levels.iloc[position] for name, levels in self.levels.items()}
        wanted |= {
            name: np.asarray(function(frame))
            for name, function in self.at_functions.items()
            if name not in self.sample.time_varying_columns
        }
        is_member = np.ones(len(frame), dtype=bool)
        for name, values in wanted.items():
            is_member &= frame[name].to_numpy() == values
        return is_member

    def crude_rates(self, ages: Array, widths: Array, year: float) -> Array:
        """Return one year's observed rates of the first population; NaN where it has none."""
        self.sample.require_data()
        observed = self.sample.observed
        age_positions = pd.Index(ages).get_indexer(observed.numbers("age"))
        is_used = (observed.numbers("year") == year) & (age_positions >= 0)
        is_used[is_used] = self.members(observed.frame[is_used])
        return observed.deaths.select(is_used).pooled(age_positions[is_used], widths).rate()


def labels_by_time(labels: pd.Index | None, times: pd.Index | None) -> pd.Index | None:
    """Label a table for each population and, within it, for each year or cohort."""
    if labels is None or times is None:
        return times if labels is None else labels
    levels = [labels.get_level_values(level).repeat(len(times)) for level in range(labels.nlevels)]
    all_times = times[np.tile(np.arange(len(times)), len(labels))]
    return pd.MultiIndex.from_arrays([*levels, all_times])


def split_year_from(at: At, sample: Sample, year: Any, cohort: Any) -> tuple[At, Any]:
    """Return `at` without the year, and the year that either it or ``year=`` gives."""
    column = sample.roles.get("year", "year")
    if not isinstance(at, Mapping) or column not in at:
        return at, year
    if year is not None or cohort is not None:
        keyword = "year" if cohort is None else "cohort"
        raise ValueError(f"Give {keyword}= or at={{{column!r}: ...}}, not both.")
    return {name: value for name, value in at.items() if name != column}, at[column]


def table_columns(sample: Sample, variables: Sequence[str]) -> list[str]:
    """Return the columns that identify a life table: those that distinguish rows of one age.

    A column that is a function of the age and of those already chosen is left out. The sex and the
    year count even if the model pools them.
    """
    roles = sample.roles
    frame = sample.frame
    usual = [roles.get("population", "sex"), "sex", roles.get("year", "year")]
    others = [name for name in variables if name not in usual]
    others.sort(key=lambda name: frame[name].nunique())

    # Number the distinct cells from 1, and keep each column that splits some of them.
    cells = pd.factorize(frame[roles["age"]])[0] + 1
    chosen = []
    for name in usual + others:
        if name not in frame.columns:
            continue
        codes, _ = pd.factorize(frame[name])
        finer_cells = pd.factorize(cells * (len(frame) + 1) + codes)[0] + 1
        if finer_cells.max() > cells.max():
            cells = finer_cells
            chosen.append(name)
    return chosen


def order_by_table_and_age(sample: Sample, variables: Sequence[str]) -> tuple[Array, Array]:
    """Return the order of the rows by life table and then age, and their tables' numbers in it."""
    frame = sample.frame
    tables = np.zeros(len(sample))
    if "age" not in sample.roles:
        return np.arange(len(frame)), tables
    keys = [frame[name].to_numpy() for name in table_columns(sample, variables)]
    if keys:
        tables = frame.groupby(keys, dropna=False).ngroup().to_numpy()
    age_ranks, _ = pd.factorize(frame[sample.roles["age"]].to_numpy(), sort=True)
    order = np.lexsort([age_ranks, tables])
    return order, tables[order]


def _check_none_partly_derived(columns: DerivedColumns) -> None:
    if columns.partly_derived:
        raise ValueError(
            f"Column {columns.partly_derived[0]!r} moves with age in some rows and is 0 in the "
            f"others, and the formula does not say which. {columns.remedy()}"
        )


def is_list(value: object) -> bool:
    """Whether a value in ``at=`` lists several. A Series does not: it is by year or by age."""
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index) and np.ndim(value) == 1


def _split_lists(at: At) -> tuple[At, dict[str, pd.Index]]:
    """Return `at` with each list replaced by its first value, and the lists."""
    if not isinstance(at, Mapping):
        return at, {}
    lists = {name: pd.Index(value, name=name) for name, value in at.items() if is_list(value)}
    for name, values in lists.items():
        if values.empty or values.hasnans or values.has_duplicates:
            raise ValueError(f"at[{name!r}] must list distinct values, not {values.tolist()}.")
    return {**at, **{name: values[0] for name, values in lists.items()}}, lists


def _levels(
    sample: Sample,
    rows: pd.DataFrame,
    keys: list[str],
    values: Mapping[str, Any],
    lists: Mapping[str, pd.Index],
    most: int | None,
) -> tuple[pd.DataFrame, pd.Index | None]:
    """Return each combination of `keys` in the rows for every listed value, with their labels."""
    given = {name: pd.Index([value]) for name, value in values.items()} | dict(lists)
    nested = NestedGroups.of(sample, keys, given)
    keys = [name for name in keys if name not in nested.outer]
    levels = _distinct_rows(nested.select(rows), keys, most).assign(**values)
    for name, listed in lists.items():
        levels = levels.drop(columns=name).merge(listed.to_frame(index=False), how="cross")
    levels = nested.complete(levels)
    names = [*keys, *lists]
    return levels, levels.set_index(names).index if names else None


def _read_at(
    sample: Sample, covariates: list[str], at: At
) -> tuple[dict[str, Any], dict[str, ColumnFunction]]:
    """Check `at`, and return its single values and its functions of the cells."""
    if at is not None and not isinstance(at, Mapping):
        raise NotAMapping(f"at must be a dict by column, such as {{'sex': 'male'}}, not {at!r}.")
    if "duration" in set(covariates).intersection(sample.time_varying_columns) - set(at or {}):
        raise ValueError(
            "The duration runs along each life. Choose one, as in at={'duration': 5}, or follow it "
            "from an age, as in at={'entry_age': 65}."
        )
    values = {}
    functions = {}
    for name, value in (at or {}).items():
        if name not in covariates:
            remedy = msg.suggestion(str(name), covariates) if covariates else "Leave at out."
            raise ValueError(
                f"at names {name!r}, which is no covariate here: the model does not use it, or it "
                f"is what the rates run along. {remedy}"
            )
        if callable(value):
            functions[name] = value
        elif isinstance(value, pd.Series):
            age_column = sample.roles["age"]
            year_column = sample.roles.get("year", "year")
            axis = age_column if value.index.name == age_column else year_column
            functions[name] = partial(_look_up, name, value, axis)
        elif pd.api.types.is_scalar(value) and not pd.isna(value):
            values[name] = value
        else:
            raise ValueError(
                f"at[{name!r}] must be one value, a Series by year or age, or a function of a "
                f"frame of cells, not {value!r}. Make one call for each level, or leave {name!r} "
                "out for all that were fitted."
            )
    return values, functions


def _look_up(name: str, series: pd.Series, axis: str, cells: pd.DataFrame) -> Array:
    """Return the Series ``at[name]`` in each cell. Its index is the column `axis` of the cells."""
    if axis not in cells:
        raise ValueError(
            f"These rates have no {axis}, so at[{name!r}] must be one value, or a Series whose "
            "index is named as the age is."
        )
    values = series.reindex(cells[axis])
    missing = values.index[values.isna()].unique()
    if len(missing):
        raise ValueError(
            f"at[{name!r}] has no value for {axis} {msg.listing(missing)}. It must cover the "
            "fitted years and ages as well as the forecast."
        )
    return values.to_numpy()


def _value_in_year(by_year: pd.Series, year_column: str, cells: pd.DataFrame) -> Array:
    """Return in each cell a covariate that had one value in each fitted year."""
    years = cells[year_column]
    unknown = years[~years.isin(by_year.index)].unique()
    if len(unknown):
        raise ValueError(
            f"Column {by_year.name!r} changes with the year, and is unknown in "
            f"{msg.listing(unknown)}. Give it in at=, as a value or a Series by year."
        )
    return by_year.loc[years].to_numpy()


def _matching_rows(
    sample: Sample,
    values: Mapping[str, Any],
    *,
    over_years: bool,
    lists: Mapping[str, pd.Index] | None = None,
) -> pd.DataFrame:
    """Return the rows that have these values of the covariates, ignoring any that no row has.

    A covariate in `lists` may have any of its listed values, and is ignored unless all occur.
    Warn of a value for a column that was derived from the age or the year, and ignore it too.
    """
    rows = sample.frame
    for name in sorted(values, key=lambda name: sample.frame[name].nunique()):
        is_quantitative = rows[name].dtype.kind in "iuf" and rows[name].nunique() > 2
        if is_quantitative and DerivedColumns(sample, rows, [name], over_years=over_years).derived:
            axes = "the age or the year" if over_years else "the age"
            msg.warn(
                f"Column {name!r} moves with {axes}, but at holds it "
                f"at {msg.label(values[name])} throughout. Leave it out of at to have it followed."
            )
            continue
        matches = rows[name] == values[name]
        if lists and name in lists:
            matches = rows[name].isin(lists[name]) & lists[name].isin(rows[name].unique()).all()
        if matches.any():
            rows = rows[matches]
    return rows


def _distinct_rows(frame: pd.DataFrame, keys: list[str], most: int | None) -> pd.DataFrame:
    """Return the first row for each combination of `keys`, sorted by them."""
    rows = frame.reset_index(drop=True)  # the index may have the name of a column
    rows = rows.drop_duplicates(keys).sort_values(keys) if keys else rows[:1]
    if most is None:
        most = (
            _MOST_OF_CONTINUOUS if any(_is_continuous(rows[name]) for name in keys) else len(rows)
        )
    if len(rows) > most:
        example = {name: rows[name].tolist()[-1] for name in keys}
        raise ValueError(
            f"The data hold {len(rows)} values of {msg.listing(keys)}, and at most {most} "
            f"can be shown. Choose, as in at={example}."
        )
    return rows.reset_index(drop=True)


def _is_continuous(column: pd.Series) -> bool:
    """Whether a column has very many numbers that cannot be the codes of groups."""
    if column.dtype.kind != "f" or column.nunique() <= _MOST_OF_CONTINUOUS:
        return False
    return bool((column % 1 != 0).any())


def _unset_covariates_error(
    sample: Sample, rows: pd.DataFrame, names: list[str], values: Mapping[str, Any]
) -> ValueError:
    """Return the error that asks for the covariates `names` in ``at=``.

    It suggests a single value only for a covariate that varies among rows of one age and year.
    """
    cell = [as_numbers(rows[sample.roles[role]]) for role in ("age", "year")]
    # Without rows the maximum is NaN, and the covariate counts as varying.
    varying = [name for name in names if not rows[name].groupby(cell).nunique().max() <= 1]
    if sample.time_varying_columns:  # a life's covariates stay the same as the years pass
        varying = names
    if varying:
        first_values = {name: next(iter(rows[name]), ...) for name in varying}
        example = {**values, **first_values}
        return ValueError(
            f"The rates depend on {msg.listing(map(repr, varying))}. Say what to forecast, as in "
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
