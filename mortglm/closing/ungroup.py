"""Splitting age groups into single ages, by a penalised composite link model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._frames import to_frame, to_pandas
from mortglm._typing import Array
from mortglm.closing.composite_link import split_counts
from mortglm.tables.long_frame import (
    By,
    descriptors,
    number_tables,
    numbers,
    refuse_rows,
    require_one_row_per_age,
    table_keys,
    widths_of,
)

_LAST_AGE, _OLDEST = 110, msg.LONGEST_LIFE
_PEOPLE = 1e6  # exposures have no sampling error to judge by, so they are split as this many


class _Table(NamedTuple):
    """One table's groups, and its single ages from the first group's start."""

    starts: Array
    ages: Array
    is_open: bool
    deaths: Array | None  # by group
    exposure: Array | None  # by group
    single: Array | None  # exposures by age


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
        A long frame with ``deaths``, ``exposure`` or both, in groups of whole years. The last
        group may be open. Without a column of widths, it is.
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
        The `by` columns, the age, the width, and those of ``deaths``, ``exposure`` and ``rate``
        that can be had. A group that was missing stays so.
    """
    data, exposure = to_frame(data), to_pandas(exposure)
    keys = table_keys(data, by, age=age)
    if "deaths" not in data and ("exposure" not in data or exposure is not None):
        raise ValueError("The data have no column 'deaths' to split. Rates cannot be ungrouped.")
    if to_age is not None:
        msg.require_count("to_age", to_age)
    require_one_row_per_age(data, keys, age)
    number, labels = number_tables(data, keys)
    singles = None if exposure is None else _Singles(exposure, keys, age, width)
    parts = [part.sort_values(age) for _, part in data.groupby(number)]
    tables = [_read(part, singles, to_age, age, width) for part in parts]
    tasks = [(table,) for table in tables]
    done = list(parallel.run(_split, tasks, n_jobs=n_jobs, progress=progress, label="Ungrouping"))

    sizes = [len(table.ages) for table in tables]
    firsts = pd.concat([part.iloc[:1] for part in parts])[descriptors(data, keys)]
    result = firsts.iloc[np.repeat(np.arange(len(parts)), sizes)].reset_index(drop=True)
    result[age] = np.concatenate([table.ages for table in tables])
    result[width] = 1.0
    result.loc[(np.cumsum(sizes) - 1)[[table.is_open for table in tables]], width] = np.inf
    for name in done[0][0]:
        result[name] = np.concatenate([columns[name] for columns, _ in done])
    if {"deaths", "exposure"} <= set(done[0][0]):
        result["rate"] = result["deaths"] / result["exposure"].where(result["exposure"] > 0)
    _warn(tables, np.array([not settled for _, settled in done]), labels)
    return result


class _Singles:
    """The exposures at single ages, of each table."""

    def __init__(self, given: Any, keys: list[str], age: str, width: str) -> None:
        if isinstance(given, pd.Series):
            names = [*given.index.names[:-1], age] if age not in given.index.names else None
            given = (given.rename_axis(names) if names else given).rename("exposure").reset_index()
        if not isinstance(given, pd.DataFrame):
            raise TypeError(
                "exposure= takes a frame or a Series of single ages. Grouped exposures are read "
                "from the data's column 'exposure'."
            )
        self._keys = [key for key in keys if key in given]
        msg.require_columns(given, age, "exposure")
        require_one_row_per_age(given, self._keys, age)
        widths = widths_of(given, width) if width in given else np.ones(len(given))
        fault, remedy = "exposure= is not by single ages", "Put grouped exposures in the data."
        refuse_rows(given, (widths != 1) & np.isfinite(widths), fault, remedy)
        values = pd.Series(numbers(given, "exposure"), numbers(given, age, missing=False))
        groups = given.groupby(self._keys, observed=True).indices if self._keys else {}
        self._tables = {
            key if isinstance(key, tuple) else (key,): values.iloc[at] for key, at in groups.items()
        } or {(): values}

    def of(self, part: pd.DataFrame) -> tuple[pd.Series, str]:
        """Return a table's exposures by age, and words that say which table it is."""
        key = tuple(part[name].iloc[0] for name in self._keys)
        where = f" for {msg.label(key)}" if key else ""
        if key not in self._tables:
            raise ValueError(f"exposure= has no rows{where}. Give every table its exposures.")
        return self._tables[key], where


def _read(
    part: pd.DataFrame, singles: _Singles | None, to_age: int | None, age: str, width: str
) -> _Table:
    starts = numbers(part, age, missing=False)
    stated = width != "width" or width in part
    ends = starts + widths_of(part, width) if stated else np.append(starts[1:], np.inf)
    odd = (starts != starts.round()) | (ends != ends.round()) | (starts > _OLDEST)
    odd |= np.isfinite(ends) & (ends > _OLDEST + 1)
    refuse_rows(part, odd, f"The group is not of whole ages up to {_OLDEST}", "Regroup the data.")
    fault = "The age group does not end where the next one starts"
    remedy = f"Give a missing group a row of NaN, and check the column {width!r}."
    refuse_rows(part, np.append(ends[:-1] != starts[1:], False), fault, remedy)

    known, where = (None, "") if singles is None else singles.of(part)
    is_open, last = bool(np.isinf(ends[-1])), ends[-1] - 1
    if is_open:
        last = to_age or max(starts[-1], _LAST_AGE if known is None else known.index.max())
        if not starts[-1] <= last <= _OLDEST:
            raise ValueError(
                f"to_age must be from the start of the open group, {msg.label(starts[-1])}, to "
                f"{_OLDEST}, not {msg.label(last)}."
            )
    ages, single = np.arange(int(starts[0]), int(last) + 1), None
    deaths, grouped = (numbers(part, n) if n in part else None for n in ("deaths", "exposure"))
    if known is not None:
        single = known.reindex(ages).to_numpy(copy=True)
        needed = part["deaths"].notna().to_numpy()[np.searchsorted(starts, ages, "right") - 1]
        if len(lacking := ages[np.isnan(single) & needed]):
            raise ValueError(f"exposure= has no value{where} at age {msg.listing(lacking)}.")
        single[-1] += known[known.index > last].sum() if is_open else 0.0
        grouped = np.add.reduceat(single, (starts - starts[0]).astype(int))
    if deaths is not None and grouped is not None:
        bad, remedy = (deaths > 0) & ~(grouped > 0), "Correct them, or set the deaths to NaN."
        refuse_rows(part, bad, "There are deaths without exposure", remedy)
    return _Table(starts, ages, is_open, deaths, grouped, single)


def _split(table: _Table) -> tuple[dict[str, Array], bool]:
    """Return a table's columns by single age, and whether every fit converged."""
    group = np.searchsorted(table.starts, table.ages, side="right") - 1
    columns, exposure, settled = {}, table.single, True
    if exposure is None and table.exposure is not None:
        unit = np.nansum(table.exposure) / _PEOPLE or 1.0
        exposure, settled = _split_alone(table.exposure / unit, group, table, deaths=False)
        exposure = exposure * unit
    if table.deaths is not None:
        if exposure is None:
            columns["deaths"], own = _split_alone(table.deaths, group, table, deaths=True)
        else:
            columns["deaths"], own = split_counts(table.deaths, group, exposure, table.ages)
        settled &= own
    return columns | ({} if exposure is None else {"exposure": exposure}), settled


def _split_alone(counts: Array, group: Array, table: _Table, *, deaths: bool) -> tuple[Array, bool]:
    """Split counts that have no exposure. Past an open group, the model is told of nobody."""
    size, ages = len(group), table.ages
    if table.is_open:
        ages = np.arange(ages[0], max(ages[-1], _LAST_AGE) + 11)
        beyond = ages > max(table.ages[-1], _LAST_AGE)
        group = np.append(group, np.full(len(ages) - size, group[-1])) + beyond
        counts = np.append(counts, 0.0)
    values, settled = split_counts(counts, group, np.ones(len(ages)), ages, deaths=deaths)
    return np.append(values[: size - 1], values[size - 1 :].sum()), settled


def _warn(tables: list[_Table], unsettled: Array, labels: pd.Index | None) -> None:
    if unsettled.any():
        where = "" if labels is None else f" of {msg.listing(labels[unsettled], 3)}"
        msg.warn(
            f"The split{where} did not converge, as too few groups have deaths. The totals are "
            "kept, but the ages within them are a guess. Pool years or populations first.",
            ConvergenceWarning,
        )
    if any(t.deaths is not None and t.starts[0] == 0 and 1 not in t.starts for t in tables):
        msg.warn(
            "The first group holds age 0 with older ages, so the data cannot show how many died "
            "in infancy, and the split may give age 0 far too few. Give age 0 a group of its own, "
            "or leave the first group out."
        )
