"""Splitting age groups into single ages, by a penalised composite link model."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._frames import to_frame, with_numbers
from mortglm._messages import MAX_LIFESPAN
from mortglm._typing import Array
from mortglm.closing.composite_link import split_counts
from mortglm.closing.stable_population import last_group_shares
from mortglm.exposure.shared_exposure import is_cause_column, names_all_causes
from mortglm.tables.grid import COUNTS
from mortglm.tables.inputs import read_long_frame
from mortglm.tables.long_frame import (
    By,
    check_rows,
    factorize_tables,
    has_widths,
    read_numbers,
    read_widths,
    require_one_row_per_age,
    with_period_widths,
)

_DEFAULT_OPEN_AGE = 110
# Exposures have no sampling error to choose a penalty by, so they are split as this many people.
_NOMINAL_POPULATION = 1e6
_N_EMPTY_AGES = 10  # after an open group, to bring the fitted counts down to 0
# A last group that starts below the first of these ages and reaches the second holds most of old
# age, and its split is a guess. With exposures by single age, it is so only below the third.
_EARLY_START = 80
_LATE_END = 95
_EARLY_START_WITH_EXPOSURES = 60
# Below this age, a stable population splits such a group's exposure better than a smooth curve.
_STABLE_START = 75


class _GroupedTable(NamedTuple):
    """One table to split.

    Attributes
    ----------
    starts : array
        The age at which each group starts.
    ages : array
        The single ages of the result.
    end : float
        The age at which the last group ends; ``inf`` if it is open.
    deaths, exposure : array or None
        By group.
    exposure_by_age : array or None
        By single age, if the user gave it.
    other_counts : dict of array
        Populations and births by group, under the names of their columns.
    all_cause_deaths : array or None
        By group, if this table is one of several causes of death among the same people.
    """

    starts: Array
    ages: Array
    end: float
    deaths: Array | None
    exposure: Array | None
    exposure_by_age: Array | None
    other_counts: dict[str, Array]
    all_cause_deaths: Array | None = None

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.end))

    def splits_old_age_from(self, age: float) -> bool:
        """Whether the last group runs from below this age to the oldest, and is to be split."""
        return bool(self.starts[-1] < min(age, self.ages[-1]) and self.end >= _LATE_END)


class _SplitTable(NamedTuple):
    """One table's deaths and exposure by single age, and whether every fit converged."""

    columns: dict[str, Array]
    converged: bool


def ungroup_ages(
    data: pd.DataFrame,
    *,
    exposure: pd.DataFrame | pd.Series | None = None,
    to_age: int | None = None,
    by: By = None,
    age: str = "age",
    width: str = "width",
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Split the deaths of age groups into single ages: the reverse of `regroup_ages`.

    .. math:: D_g \sim \operatorname{Poisson}\Big(\sum_{x \in g} E_x s_x e^{a_x}\Big)

    The :math:`a_x` have a Whittaker penalty on their second differences, chosen by REML in each
    table, which is lighter around age 17 and leaves age 0 free. The known shape
    :math:`s_x = 1 / ((x + 1/2) (1 + e^{0.11 (x - 105)}))` has the bends of childhood and of the
    oldest ages, which groups are too wide to show. The fitted deaths are then scaled to each
    group's total, so a group without deaths has none at any age.

    Parameters
    ----------
    data : DataFrame
        A long frame with any of ``deaths``, ``exposure``, ``population`` and ``births``, in groups
        of whole years. The last group may be open. Without a column of widths, it is.
    exposure : DataFrame or Series, optional
        Person-years at single ages: a long frame with the `by` columns, the age and ``exposure``,
        or a Series by age for all tables. Otherwise the grouped exposures are split first, in the
        same way, which is less accurate at the oldest ages.
    to_age : int, optional
        The age at which an open group's last part, itself open, starts. By default the last age
        of `exposure`, or 110.
    by : str or list of str, optional
        The columns that tell tables apart: by default ``sex``, ``year`` (or ``cohort``) and any
        column of text.
    age, width : str
        The names of these columns.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool
        Show a progress bar if the work takes more than a moment.

    Returns
    -------
    DataFrame
        The `by` columns, the age, the width, the counts, and ``rate`` if there are deaths and
        exposures. A group that was missing stays so.

    Notes
    -----
    The split of an open group that starts below 80 is a guess, and draws a warning; with
    `exposure`, only that of one below 60. The exposure of one below 75 is spread as in a stable
    population that has its death rate: that of all causes, if a column is named as holding causes
    (see `regroup_ages`). Populations and births are each split alone: rename a
    population to ``exposure`` if the deaths are to follow it.
    """
    data, keys = read_long_frame(data, by, age, width, whole_tables=False)
    data = with_numbers(data, age)
    exposure = to_frame(exposure)
    _require_counts(data, needs_deaths=exposure is not None)
    if to_age is not None:
        msg.require_count("to_age", to_age)
    require_one_row_per_age(data, keys, age)

    table_codes, labels = factorize_tables(data, keys)
    exposures = None if exposure is None else _SingleAgeExposures(exposure, keys, age, width)
    frames = [frame.sort_values(age) for _, frame in data.groupby(table_codes)]
    tables = [_read_table(frame, exposures, to_age, age, width) for frame in frames]
    first_rows = pd.concat([frame.iloc[:1] for frame in frames])
    tables = _with_all_cause_deaths(tables, first_rows[keys])
    tasks = [(table,) for table in tables]
    splits = list(
        parallel.run(_split_table, tasks, n_jobs=n_jobs, progress=progress, label="Ungrouping")
    )

    result = _to_long_frame(first_rows[with_period_widths(data, keys)], tables, splits, age, width)
    _warn_if_not_converged(splits, labels)
    _warn_if_infants_are_grouped(tables)
    _warn_of_early_open_groups(tables, labels)
    return result


def _require_counts(data: pd.DataFrame, *, needs_deaths: bool) -> None:
    """Raise an error if the data have nothing to split."""
    names = ["deaths"] if needs_deaths else COUNTS
    if any(name in data for name in names):
        return
    if "dx" in data and "Lx" in data:
        remedy = (
            "To split a life table, take its frame and rename 'dx' to 'deaths' and 'Lx' to "
            "'exposure'."
        )
    elif needs_deaths:
        remedy = "exposure= serves only to split deaths."
    else:
        remedy = (
            "Name a column of counts 'deaths', 'exposure', 'population' or 'births'. Rates cannot "
            "be ungrouped without their exposures."
        )
    raise ValueError(f"The data have no column 'deaths' to split. {remedy}")


class _SingleAgeExposures:
    """The argument ``exposure=``: each table's person-years at single ages."""

    def __init__(
        self, exposure: pd.DataFrame | pd.Series, keys: list[str], age: str, width: str
    ) -> None:
        if isinstance(exposure, pd.Series):
            if age not in exposure.index.names:  # then the index's last level is the age
                exposure = exposure.rename_axis([*exposure.index.names[:-1], age])
            exposure = exposure.rename("exposure").reset_index()
        if not isinstance(exposure, pd.DataFrame):
            raise TypeError(
                "exposure= takes a frame or a Series of single ages. Grouped exposures are read "
                "from the data's column 'exposure'."
            )
        self._keys = [key for key in keys if key in exposure]
        msg.require_columns(exposure, age, "exposure")
        require_one_row_per_age(exposure, self._keys, age)
        if width in exposure:
            widths = read_widths(exposure, width)
            check_rows(
                exposure,
                (widths != 1) & np.isfinite(widths),
                "exposure= is not by single ages",
                "Put grouped exposures in the data.",
            )

        person_years = read_numbers(exposure, "exposure")
        by_age = pd.Series(person_years, read_numbers(exposure, age, allow_missing=False))
        self._by_table: dict[tuple[Hashable, ...], pd.Series] = {(): by_age}
        if self._keys:
            for label, rows in exposure.groupby(self._keys, observed=True).indices.items():
                key = label if isinstance(label, tuple) else (label,)
                self._by_table[key] = by_age.iloc[rows]

    def of_table(self, frame: pd.DataFrame) -> pd.Series:
        """Return the exposures by age for the table whose rows are `frame`."""
        key = self._key(frame)
        if key not in self._by_table:
            raise ValueError(
                f"exposure= has no rows{self.describe(frame)}. Give every table its exposures."
            )
        return self._by_table[key]

    def describe(self, frame: pd.DataFrame) -> str:
        """Name a table in a message, as " for (male, 2012)"; "" if all share the exposures."""
        return f" for {msg.label(self._key(frame))}" if self._keys else ""

    def _key(self, frame: pd.DataFrame) -> tuple[Hashable, ...]:
        return tuple(frame[name].iloc[0] for name in self._keys)


def _read_table(
    frame: pd.DataFrame,
    exposures: _SingleAgeExposures | None,
    to_age: int | None,
    age: str,
    width: str,
) -> _GroupedTable:
    """Read and check the rows of one table, which are sorted by age."""
    starts, ends = _read_groups(frame, age, width)
    given_exposure = None if exposures is None else exposures.of_table(frame)
    is_open = bool(np.isinf(ends[-1]))
    last_age = _choose_open_age(starts[-1], to_age, given_exposure) if is_open else ends[-1] - 1
    ages = np.arange(int(starts[0]), int(last_age) + 1)

    deaths = read_numbers(frame, "deaths") if "deaths" in frame else None
    exposure = read_numbers(frame, "exposure") if "exposure" in frame else None
    exposure_by_age = None
    if exposures is not None and given_exposure is not None:
        exposure_by_age = given_exposure.reindex(ages).to_numpy(copy=True)
        is_needed = frame["deaths"].notna().to_numpy()[_group_of_each_age(starts, ages)]
        missing_ages = ages[np.isnan(exposure_by_age) & is_needed]
        if len(missing_ages) > 0:
            raise ValueError(
                f"exposure= has no value{exposures.describe(frame)} at age "
                f"{msg.listing(missing_ages)}."
            )
        if is_open:
            exposure_by_age[-1] += given_exposure[given_exposure.index > last_age].sum()
        exposure = np.add.reduceat(exposure_by_age, (starts - starts[0]).astype(int))

    if deaths is not None and exposure is not None:
        check_rows(
            frame,
            (deaths > 0) & ~(exposure > 0),
            "There are deaths without exposure",
            "Correct them, or set the deaths to NaN.",
        )
    other_names = [name for name in COUNTS if name in frame and name not in ("deaths", "exposure")]
    other_counts = {name: read_numbers(frame, name) for name in other_names}
    return _GroupedTable(starts, ages, ends[-1], deaths, exposure, exposure_by_age, other_counts)


def _with_all_cause_deaths(
    tables: list[_GroupedTable], key_values: pd.DataFrame
) -> list[_GroupedTable]:
    """Give the causes of death of one population their total, so that they split one exposure.

    `key_values` has a row for each table.
    """
    causes = [name for name in key_values if is_cause_column(name)]
    if not causes:
        return tables
    population_codes, _ = factorize_tables(
        key_values, [name for name in key_values if name not in causes]
    )
    is_total = [all(map(names_all_causes, labels)) for labels in key_values[causes].to_numpy()]

    deaths_by_population: dict[Hashable, dict[int, Array]] = {}
    for position, table in enumerate(tables):
        if table.deaths is not None and table.exposure is not None:
            population = (population_codes[position], *table.starts, table.exposure.tobytes())
            deaths_by_population.setdefault(population, {})[position] = table.deaths

    tables = list(tables)
    for deaths in deaths_by_population.values():
        totals = [deaths[position] for position in deaths if is_total[position]]
        all_cause_deaths = totals[0] if totals else np.sum(list(deaths.values()), axis=0)
        for position in deaths:
            tables[position] = tables[position]._replace(all_cause_deaths=all_cause_deaths)
    return tables


def _read_groups(frame: pd.DataFrame, age: str, width: str) -> tuple[Array, Array]:
    """Return the ages at which the groups start and end. They must be whole, and leave no gap."""
    starts = read_numbers(frame, age, allow_missing=False)
    if has_widths(frame, width):
        ends = starts + read_widths(frame, width)
    else:
        ends = np.append(starts[1:], np.inf)

    is_fractional = (starts != starts.round()) | (ends != ends.round())
    is_too_old = (starts > MAX_LIFESPAN) | (np.isfinite(ends) & (ends > MAX_LIFESPAN + 1))
    check_rows(
        frame,
        is_fractional | is_too_old,
        f"The group is not of whole ages up to {MAX_LIFESPAN}",
        "Regroup the data.",
    )
    check_rows(
        frame,
        np.append(ends[:-1] != starts[1:], False),
        "The age group does not end where the next one starts",
        f"Give a missing group a row of NaN, and check the column {width!r}.",
    )
    return starts, ends


def _choose_open_age(last_start: float, to_age: int | None, exposure: pd.Series | None) -> float:
    """Return the age at which the result's open group starts."""
    open_age: float
    if to_age is not None:
        open_age = to_age
    elif exposure is not None:
        open_age = max(last_start, exposure.index.max())
    else:
        open_age = max(last_start, _DEFAULT_OPEN_AGE)
    if not last_start <= open_age <= MAX_LIFESPAN:
        raise ValueError(
            f"to_age must be from the start of the open group, {msg.label(last_start)}, to "
            f"{MAX_LIFESPAN}, not {msg.label(open_age)}."
        )
    return open_age


def _group_of_each_age(starts: Array, ages: Array) -> Array:
    return np.searchsorted(starts, ages, side="right") - 1


def _split_table(table: _GroupedTable) -> _SplitTable:
    """Split a table's exposure, if it is grouped, and then its deaths."""
    group = _group_of_each_age(table.starts, table.ages)
    exposure = table.exposure_by_age
    converged = True
    if exposure is None and table.exposure is not None:
        exposure, converged = _split_exposure(table.exposure, group, table)

    columns = {}
    if table.deaths is not None:
        if exposure is None:
            deaths, deaths_converged = _split_without_exposure(
                table.deaths, group, table, are_deaths=True
            )
        else:
            deaths, deaths_converged = split_counts(table.deaths, group, exposure, table.ages)
        columns["deaths"] = deaths
        converged = converged and deaths_converged
    if exposure is not None:
        columns["exposure"] = exposure
    for name, counts in table.other_counts.items():
        columns[name], counts_converged = _split_people(counts, group, table)
        converged = converged and counts_converged
    return _SplitTable(columns, converged)


def _split_exposure(exposure: Array, group: Array, table: _GroupedTable) -> tuple[Array, bool]:
    """Split exposures; return them, and whether the fit converged."""
    in_last = group == group[-1]
    shares = None
    deaths = table.deaths if table.all_cause_deaths is None else table.all_cause_deaths
    if deaths is not None and table.splits_old_age_from(_STABLE_START):
        shares = last_group_shares(table.starts, table.end, deaths, exposure, in_last.sum())
    by_age, converged = _split_people(exposure, group, table)
    if shares is not None:
        by_age[in_last] = exposure[-1] * shares
    return by_age, converged


def _split_people(counts: Array, group: Array, table: _GroupedTable) -> tuple[Array, bool]:
    """Split counts other than deaths, in any unit; return them, and whether the fit converged."""
    unit = np.nansum(counts) / _NOMINAL_POPULATION
    if unit == 0:
        unit = 1.0
    people, converged = _split_without_exposure(counts / unit, group, table, are_deaths=False)
    return people * unit, converged


def _split_without_exposure(
    counts: Array, group: Array, table: _GroupedTable, *, are_deaths: bool
) -> tuple[Array, bool]:
    """Split counts that have no exposure; return them, and whether the fit converged.

    An open group is spread up to age 110 or more, and followed by a group with a count of 0.
    """
    ages = table.ages
    n_ages = len(ages)
    if table.is_open:
        oldest_age = max(ages[-1], _DEFAULT_OPEN_AGE)
        ages = np.arange(ages[0], oldest_age + _N_EMPTY_AGES + 1)
        open_group = group[-1]
        group = np.append(group, np.where(ages[n_ages:] > oldest_age, open_group + 1, open_group))
        counts = np.append(counts, 0.0)
    by_age, converged = split_counts(counts, group, np.ones(len(ages)), ages, are_deaths=are_deaths)
    return np.append(by_age[: n_ages - 1], by_age[n_ages - 1 :].sum()), converged


def _to_long_frame(
    key_values: pd.DataFrame,
    tables: list[_GroupedTable],
    splits: list[_SplitTable],
    age: str,
    width: str,
) -> pd.DataFrame:
    """Stack the split tables. `key_values` has one row for each."""
    n_ages = [len(table.ages) for table in tables]
    result = key_values.iloc[np.repeat(np.arange(len(tables)), n_ages)].reset_index(drop=True)
    result[age] = np.concatenate([table.ages for table in tables])

    last_rows = np.cumsum(n_ages) - 1
    is_open = [table.is_open for table in tables]
    result[width] = 1.0
    result.loc[last_rows[is_open], width] = np.inf

    names = list(splits[0].columns)
    for name in names:
        result[name] = np.concatenate([split.columns[name] for split in splits])
    if "deaths" in names and "exposure" in names:
        result["rate"] = result["deaths"] / result["exposure"].where(result["exposure"] > 0)
    return result


def _warn_if_not_converged(splits: list[_SplitTable], labels: pd.Index | None) -> None:
    has_failed = np.array([not split.converged for split in splits])
    if has_failed.any():
        of_tables = "" if labels is None else f" of {msg.listing(labels[has_failed], 3)}"
        msg.warn(
            f"The split{of_tables} did not converge, as too few groups have deaths. The totals are "
            "kept, but the ages within them are a guess. Pool years or populations first.",
            ConvergenceWarning,
        )


def _warn_of_early_open_groups(tables: list[_GroupedTable], labels: pd.Index | None) -> None:
    has_exposures = tables[0].exposure_by_age is not None
    early_start = _EARLY_START_WITH_EXPOSURES if has_exposures else _EARLY_START
    is_early = np.array([table.splits_old_age_from(early_start) for table in tables])
    if not is_early.any():
        return

    table = tables[is_early.argmax()]
    of_tables = "" if labels is None else f" of {msg.listing(labels[is_early], 3)}"
    text = (
        f"The last group{of_tables} starts at age {msg.label(table.starts[-1])}, too early for the "
        "data to show the ages within it. Its total is kept, but its split is a guess"
    )
    remedy = f"Use data whose last group starts at {early_start} or later"
    if table.deaths is not None:
        error = "half a year" if has_exposures else "a year"
        text += f", and life expectancy at that age may be wrong by {error} or more"
        if not has_exposures and table.starts[-1] >= _EARLY_START_WITH_EXPOSURES:
            remedy += ", or give exposure= by single ages"
    msg.warn(f"{text}.", kind="early open group", remedy=f"{remedy}.")


def _warn_if_infants_are_grouped(tables: list[_GroupedTable]) -> None:
    group_starts = [table.starts for table in tables if table.deaths is not None]
    if any(starts[0] == 0 and 1 not in starts for starts in group_starts):
        msg.warn(
            "The first group holds age 0 with older ages, so the data cannot show how many died "
            "in infancy, and the split may give age 0 far too few. Give age 0 a group of its own, "
            "or leave the first group out."
        )
