"""Reading the package's own results, and other frames by age, as long frames with their keys."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import collect_warnings, listing
from mortglm._typing import Array
from mortglm.schedules.ages import integers_if_whole, last_step
from mortglm.tables.age_basis import basis_of
from mortglm.tables.grid import LIFE_TABLE_COLUMNS, QUANTITIES, refuse_counts
from mortglm.tables.life_table_base import LifeTableBase
from mortglm.tables.long_frame import By, key_columns, to_floats


class HasFrame(Protocol):
    """An object that gives its tables as a frame, such as a `LifeTable` or a `Forecast`."""

    def to_frame(self) -> pd.DataFrame: ...


# The argument ``data`` of the functions that take many tables.
TableData: TypeAlias = pd.DataFrame | pd.Series | HasFrame

_UNNAMED_LEVEL = "table"


class LongFrame(NamedTuple):
    """A frame with a row for each table and age, and the columns that identify a table."""

    data: pd.DataFrame
    keys: list[str]


def read_long_frame(
    source: TableData, by: By, age: str, width: str, *, whole_tables: bool = True
) -> LongFrame:
    """Return the source as a long frame, with the keys that `by` names or else the default ones.

    With `whole_tables`, the caller needs every table from the first age on; see `_runs_by_cohort`.
    """
    data = _without_repeated_columns(_as_pandas(source, age, width), by, age)
    levels: list[str] = []
    if age not in data.columns and age in [*data.index.names, *data.columns.names]:
        data, levels = _from_age_index(data, age)

    keys = key_columns(data, by, age=age)
    if by is None:
        times = {"year", "cohort"} if {"year", "cohort"} & set(keys) else set()
        extra_keys = set(levels) - times - {age, width}
        keys = [name for name in data.columns if name in keys or name in extra_keys]
        if _runs_by_cohort(data, keys, age, whole_tables=whole_tables):
            data = data.assign(cohort=integers_if_whole(_years_of_birth(data, age)))
            keys = ["cohort" if key == "year" else key for key in keys]
    if width not in data and is_exact_life_table(data):
        data = data.assign(**{width: _life_table_widths(data, age)})
    return LongFrame(data, keys)


def basis_in(source: TableData) -> dict[str, object]:
    """Return the label of the source's age basis, if it has one."""
    if isinstance(source, LifeTableBase):
        return basis_of(source.rates)
    if isinstance(source, pd.DataFrame | pd.Series) or not hasattr(type(source), "to_frame"):
        return basis_of(source)
    with collect_warnings():  # reading its rates has issued them
        return basis_of(source.to_frame())


def is_exact_life_table(data: pd.DataFrame) -> bool:
    """Whether a frame has all the columns of `LifeTable.to_frame`, unrounded and unchanged."""
    if not set(LIFE_TABLE_COLUMNS) <= set(data.columns):
        return False
    expected_deaths = to_floats(data["mx"]) * to_floats(data["Lx"])
    return np.allclose(expected_deaths, to_floats(data["dx"]), rtol=1e-9, atol=0)


def _as_pandas(source: TableData, age: str, width: str) -> pd.DataFrame:
    """Return a frame, whose ages may still be in its index or its header."""
    data = to_frame(source)
    if isinstance(data, LifeTableBase):
        frame = data.to_frame()
        widths = np.resize(data.widths.to_numpy(), len(frame))
        return frame.assign(**{width: widths}).rename_axis(index={"age": age})
    if isinstance(data, pd.Series):
        if age not in data.index.names:
            raise TypeError(
                f"data must be a DataFrame, or a Series whose index is named {age!r}. If the index "
                f"holds ages, say so with rename_axis({age!r})."
            )
        if data.name in QUANTITIES:
            return data.to_frame()
        refuse_counts(to_floats(data))
        return data.to_frame("rate")
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(type(data), "to_frame"):
        return data.to_frame()
    remedy = " Pass its life_table()." if hasattr(data, "life_table") else ""
    raise TypeError(
        f"data must be a DataFrame, a LifeTable or a Forecast, not {type(data).__name__}.{remedy}"
    )


def _without_repeated_columns(data: pd.DataFrame, by: By, age: str) -> pd.DataFrame:
    """Keep one of the columns of each name. Those that may be read must not differ."""
    if data.columns.is_unique:
        return data
    first_columns = data.loc[:, ~data.columns.duplicated()]
    keys = data.columns if by is None else np.atleast_1d(by).tolist()
    read_names = {*keys, *QUANTITIES, age, "width"}
    differing = [
        name
        for name, column in data.items()
        if name in read_names and not column.equals(first_columns[name])
    ]
    if differing:
        raise ValueError(
            f"The data have more than one column named {listing(map(repr, differing))}, with "
            "different values. Drop or rename all but one."
        )
    return first_columns


def _from_age_index(data: pd.DataFrame, age: str) -> LongFrame:
    """Move the ages, and the other labels beside them, into columns; return those columns too."""
    if age not in data.index.names:
        data = data.T
    if data.columns.nlevels > 1 or QUANTITIES.isdisjoint(data.columns):
        data = _stack_rates(data, age)
    levels = _level_names(list(data.index.names))
    return LongFrame(data.rename_axis(levels).reset_index(), levels)


def _stack_rates(rates: pd.DataFrame, age: str) -> pd.DataFrame:
    """Return a frame of ages by tables as one column ``rate``, indexed by table and age."""
    if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in rates.dtypes):
        return rates
    values = rates.to_numpy(dtype=float, na_value=np.nan)
    refuse_counts(values)
    if rates.index.nlevels == 1:  # each table ends at its last rate
        is_kept = rates.sort_index().bfill().notna().reindex(rates.index).to_numpy()
        is_kept = is_kept | ~is_kept.any(axis=0)
    else:
        is_kept = np.ones(values.shape, dtype=bool)

    table, row = np.nonzero(is_kept.T)
    labels = [rates.columns[table], rates.index[row]]
    levels = [index.get_level_values(level) for index in labels for level in range(index.nlevels)]
    return pd.DataFrame({"rate": values[row, table]}, pd.MultiIndex.from_arrays(levels))


def _level_names(names: list[Hashable]) -> list[str]:
    """Name the levels that have no name: "table" if there is one, and else "table_0", ..."""
    is_lone = names.count(None) == 1
    defaults = [_UNNAMED_LEVEL if is_lone else f"{_UNNAMED_LEVEL}_{i}" for i in range(len(names))]
    pairs = zip(names, defaults, strict=True)
    return [default if name is None else str(name) for name, default in pairs]


def _years_of_birth(data: pd.DataFrame, age: str) -> Array:
    return (to_floats(data["year"]) - to_floats(data[age])).round(6)


def _runs_by_cohort(data: pd.DataFrame, keys: list[str], age: str, *, whole_tables: bool) -> bool:
    """Whether the year runs on with the age, so that the tables are those of birth cohorts.

    That is sure if each population has one cohort. Several cohorts of single ages are read as such
    only for `whole_tables`, which the years cannot be if they start at different ages.
    """
    if "year" not in keys or "cohort" in data:
        return False
    cohorts = _years_of_birth(data, age)
    if np.isnan(cohorts).any() or len(pd.unique(cohorts)) >= data["year"].nunique():
        return False
    populations = data[[key for key in keys if key != "year"]].assign(cohort=cohorts)
    n_populations = len(populations.assign(cohort=0).drop_duplicates())
    if len(populations.drop_duplicates()) == n_populations:
        return True
    ages = to_floats(data[age])
    first_ages = pd.Series(ages).groupby(data["year"].to_numpy()).min()
    return whole_tables and last_step(np.unique(ages)) == 1 and first_ages.nunique() > 1


def _life_table_widths(data: pd.DataFrame, age: str) -> Array:
    """Return the widths of an exact life table's rows, from L = n (l - d) + a d at its last age.

    An age at which all die, and after which no years are lived, is an open group.
    """
    ages = to_floats(data[age])
    distinct_ages, position = np.unique(ages, return_inverse=True)
    steps = np.append(np.diff(distinct_ages), last_step(distinct_ages))[position]
    mx, qx, ax, ex = (to_floats(data[name]) for name in ("mx", "qx", "ax", "ex"))

    is_last = ages == distinct_ages[-1]
    is_open = (qx == 1) & (is_last | (ex > steps))
    is_solvable = is_last & (qx > 0) & (qx < 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        last_widths = (qx * (1 / mx - ax) / (1 - qx)).round(6)
    return np.select([is_open, is_solvable], [np.inf, last_widths], steps)
