"""The long frame that both readers return: its columns, its order, and its checks."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.io.labels import is_total

KEYS = ("sex", "year", "year_width", "age", "width", "cohort", "cohort_width")
LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
QUANTITIES = ("deaths", "exposure", "rate", "population", "births", *LIFE_TABLE, "improvement")
COUNTS = ("deaths", "exposure", "population", "births")
RATES = ("rate", "mx", "qx")
RATIOS = (*RATES, "improvement")

_AGE_TOLERANCE = 1e-6  # years; intervals that overlap by less only touch
_LARGEST_CODE = 10_000  # whole numbers below this, such as ages and years, are their own codes


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Return integers if every value is whole, and else the values as they are."""
    array = values.to_numpy()
    with np.errstate(invalid="ignore"):  # NaN and inf become integers that differ from them
        integers = array.astype(np.int64)
    if (integers == array).all():
        return pd.Series(integers, values.index, copy=False)
    return values


def stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Put frames one under another, without copying a lone one."""
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def as_cohorts(frame: pd.DataFrame) -> pd.DataFrame:
    """Take the years as years of birth, and add the year in which each age is reached."""
    if "cohort" not in frame:
        frame = frame.rename(columns={"year": "cohort", "year_width": "cohort_width"})
    if "age" not in frame:
        return frame
    return frame.assign(year=frame["cohort"] + frame["age"])


def _sort_codes(column: pd.Series) -> Array:
    """Return integers that sort as the column does, with missing labels last."""
    values = (column.cat.codes if column.dtype == "category" else column).to_numpy()
    is_small = values.dtype.kind in "if" and -1 <= values.min() <= values.max() < _LARGEST_CODE
    codes = values.astype(np.int16) if is_small else values
    if not is_small or (codes != values).any():
        codes, _ = pd.factorize(column, sort=True)
    if codes.min() < 0:
        codes = np.where(codes < 0, codes.max() + 1, codes)
    return codes


def _ranks(frame: pd.DataFrame, names: Sequence[str], within: Array | int = 0) -> Array:
    """Number the rows in the order of these columns; far quicker than comparing them again.

    Equal rows get equal ranks. `within` holds the ranks by columns that come before these.
    """
    ranks: Array = np.zeros(len(frame), dtype=np.int64) + within
    for name in names:
        codes = _sort_codes(frame[name])
        ranks *= int(np.ptp(codes)) + 1
        ranks += codes - codes.min()
        # Close the gaps only if they are many: five-year groups use a fifth of the numbers.
        if ranks.max() > 8 * len(ranks):
            ranks, _ = pd.factorize(ranks, sort=True)
    return ranks


def _sorting_order(ranks: Array) -> Array:
    """Return the stable argsort of the ranks."""
    # Rows of different ranks need no sorting: each is put in its place.
    row_of_rank = np.full(ranks.max() + 1, -1, np.int32)
    row_of_rank[ranks] = np.arange(len(ranks))
    order = row_of_rank[row_of_rank >= 0]
    if len(order) < len(ranks):
        return np.argsort(ranks, kind="stable")
    return order


def tidy(
    frame: pd.DataFrame, sort_by: Sequence[str], integer_columns: Sequence[str] = ()
) -> pd.DataFrame:
    """Put the columns in their usual order and types, sort the rows, and check the counts."""
    _warn_if_deaths_exceed_exposure(frame)
    order = _sorting_order(_ranks(frame, [name for name in sort_by if name in frame]))
    standard_names = [name for name in (*KEYS, *QUANTITIES) if name in frame]

    columns = {}
    for name in dict.fromkeys([*standard_names, *frame]):
        column = frame[name]
        if name in ("year_width", "cohort_width") and (column == 1).all():
            continue
        if name in (*KEYS, *integer_columns) and name not in ("sex", "width"):
            column = whole_as_integers(column)
        column = pd.Series(column.values.take(order), copy=False)
        if column.dtype == "category":
            texts = pd.Series([*column.cat.categories, np.nan])  # a missing cell's code is -1
            column = pd.Series(texts.values.take(column.cat.codes), dtype=texts.dtype, copy=False)
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


def at_risk_column(frame: pd.DataFrame) -> str | None:
    """Return the name of the column that deaths are divided by, if the frame has both."""
    if "deaths" not in frame:
        return None
    return next((name for name in ("exposure", "population") if name in frame), None)


def _warn_if_deaths_exceed_exposure(frame: pd.DataFrame) -> None:
    name = at_risk_column(frame)
    if name is None:
        return
    has_both = (frame["deaths"].notna() & frame[name].notna()).to_numpy()
    deaths = frame["deaths"].to_numpy().sum(where=has_both)
    at_risk = frame[name].to_numpy().sum(where=has_both)
    if deaths > at_risk:
        warn(
            f"The deaths ({deaths:,.0f} in all) exceed the {name} ({at_risk:,.0f}). "
            "Check that the two are not swapped, and that they are in the same unit."
        )


def is_improvement_scale(names: Iterable[str | None]) -> bool:
    """Whether the only quantity among these columns is the improvement."""
    return {name for name in names if name in QUANTITIES} == {"improvement"}


def finish(
    frame: pd.DataFrame, *, total: bool, by_cohort: bool, are_widths_stated: bool
) -> pd.DataFrame:
    """Tidy the rows of a table, indexed by line, after checking that nobody counts twice."""
    if "sex" in frame and not total:
        is_both_sexes = frame["sex"] == "total"
        if 0 < is_both_sexes.sum() < len(frame):
            frame = frame[~is_both_sexes]
    if frame.empty:
        raise ValueError("It holds no numbers.")

    keys = [name for name in ("sex", "year", "year_width", "cohort") if name in frame]
    age_ranks = _ranks(frame, ["age", "width"])
    grouping, is_repeat = _grouping_columns(frame, _ranks(frame, keys, age_ranks))
    if is_repeat.any():
        warn(
            f"Lines {listing(frame.index[is_repeat].unique())} repeat the "
            f"{', '.join([*keys, 'age'])} of earlier lines, and no column tells them apart. "
            "If they are copies they will count twice: leave them out with skip_lines=."
        )
    overlap = _first_overlap(frame, keys + grouping, age_ranks, is_repeat)
    if overlap is not None and are_widths_stated:
        # A complete and an abridged table need not have any age group in common.
        for name in _table_labels(frame):
            if _first_overlap(frame, [*keys, *grouping, name], age_ranks, is_repeat) is None:
                grouping.append(name)
                overlap = None
                break
    if overlap is not None:
        raise _overlap_error(frame, *overlap)
    if not are_widths_stated:
        _warn_of_abridged_table_among_others(frame, keys + grouping, age_ranks)
    if not grouping:
        _warn_of_overlapping_periods(frame)
    if is_improvement_scale(frame) and (frame["width"] == 1).all():
        frame = frame.drop(columns="width")

    time = "year" if "year" in frame and not by_cohort else "cohort"
    return tidy(frame, [*grouping, "sex", time, "age"], integer_columns=COUNTS)


def _grouping_columns(frame: pd.DataFrame, ranks: Array) -> tuple[list[str], Array]:
    """Return the extra columns that distinguish rows of equal rank, and mark the repeats left."""
    is_repeat = _repeats(ranks)
    if not is_repeat.any():
        return [], is_repeat
    extra_names = [name for name in frame if name not in (*KEYS, *QUANTITIES)]
    if len(extra_names) > 1:
        extra_names.sort(key=lambda name: frame[name].nunique())

    grouping = []
    for name in extra_names:
        finer_ranks = _ranks(frame, [name], ranks)
        is_still_repeat = _repeats(finer_ranks)
        if is_still_repeat.sum() < is_repeat.sum():
            grouping.append(name)
            ranks = finer_ranks
            is_repeat = is_still_repeat
            _warn_of_total_among_parts(frame[name])
        if not is_repeat.any():
            break
    return grouping, is_repeat


def _warn_of_total_among_parts(column: pd.Series) -> None:
    if column.dtype.kind in "iuf":
        return
    totals = [text for text in map(str, column.unique()) if is_total(text)]
    if totals:
        warn(
            f"Column {column.name!r} holds {totals[0]!r} beside its parts. Select one or the "
            "other before fitting, or people will count twice."
        )


def _repeats(ranks: Array) -> Array:
    """Mark the rows whose rank an earlier row has."""
    rows = np.arange(len(ranks), dtype=np.int32)
    first_row = np.full(ranks.max() + 1, len(ranks), np.int32)
    np.minimum.at(first_row, ranks, rows)
    return first_row[ranks] < rows


def _table_labels(frame: pd.DataFrame) -> list[str]:
    """Return the extra columns that may name tables: each value has several rows."""
    is_closed = np.isfinite(frame["width"])
    names = []
    for name in frame:
        if name in (*KEYS, *QUANTITIES) or frame[name].value_counts().min() < 2:
            continue
        holds_widths = (
            frame[name].dtype.kind in "iuf" and (frame[name] == frame["width"])[is_closed].all()
        )
        if not holds_widths:
            names.append(name)
    return names


def _first_overlap(
    frame: pd.DataFrame, table_keys: list[str], age_ranks: Array, is_repeat: Array
) -> tuple[int, int] | None:
    """Return the positions of two rows of one table whose ages overlap, if there are any."""
    age = frame["age"].to_numpy()
    width = frame["width"].to_numpy()
    # Each table need be searched only if some of all the different ages overlap.
    is_first = ~_repeats(age_ranks)
    if not overlaps(age[is_first], width[is_first]):
        return None

    rows = np.flatnonzero(~is_repeat)
    tables = _ranks(frame, table_keys)
    pairs = overlaps(age[rows], width[rows], tables[rows])
    if not pairs:
        return None
    earlier, later = pairs[0]
    return rows[earlier], rows[later]


def _overlap_error(frame: pd.DataFrame, earlier: int, later: int) -> ValueError:
    age = frame["age"].to_numpy()
    width = frame["width"].to_numpy()
    return ValueError(
        f"Ages overlap, so people would count twice: age {age[earlier]:g} of width "
        f"{width[earlier]:g} on line {frame.index[earlier]}, and age {age[later]:g} on line "
        f"{frame.index[later]}. Leave a subtotal out by its label, as in "
        "replace={'age': {'<label>': None}}, or by its line with skip_lines=."
    )


def _warn_of_abridged_table_among_others(
    frame: pd.DataFrame, table_keys: list[str], age_ranks: Array
) -> None:
    """Warn of a table of ages 5, 10, 15 that has widths of 1, as another has single ages."""
    n_rows_by_age = np.bincount(age_ranks)
    if np.ptp(n_rows_by_age[n_rows_by_age > 0]) == 0:
        return  # every table has the same ages

    age = frame["age"].to_numpy()
    is_single_year = (frame["width"].to_numpy() == 1) & (age >= 5)
    tables = _ranks(frame, table_keys)
    n_single_years = np.bincount(tables, is_single_year)
    n_multiples_of_five = np.bincount(tables, is_single_year & (age % 5 == 0))
    is_abridged = (n_single_years == n_multiples_of_five) & (n_single_years >= 3)
    if is_abridged.any():
        lines = frame.index[is_abridged[tables] & is_single_year].unique()
        warn(
            f"On lines {listing(lines)} the ages are multiples of five, but were read as single "
            "years, as those of the other tables are. If they start age groups, name a column of "
            "their lengths with columns={<column>: 'width'}, or read that table on its own. "
            "single_ages=True confirms the single years."
        )


def _warn_of_overlapping_periods(frame: pd.DataFrame) -> None:
    has_periods = "year_width" in frame and (frame["year_width"] > 1).any()
    has_counts = any(name in frame for name in COUNTS)
    if not (has_periods and has_counts):
        return
    start, length = frame[["year", "year_width"]].drop_duplicates().to_numpy().T
    shared_years = [start[later] for _, later in overlaps(start, length)]
    if shared_years:
        warn(f"Periods overlap in {listing(shared_years)}, so those years count more than once.")


def overlaps(start: Array, width: Array, table: Array | int = 0) -> list[tuple[int, int]]:
    """Return the positions of neighbouring intervals of a table that overlap, the earlier first."""
    table = np.broadcast_to(table, len(start))
    order = np.lexsort((-width, start, table))
    earlier = order[:-1]
    later = order[1:]
    end = start + width
    is_overlap = (table[earlier] == table[later]) & (start[later] < end[earlier] - _AGE_TOLERANCE)
    return list(zip(earlier[is_overlap], later[is_overlap], strict=True))
