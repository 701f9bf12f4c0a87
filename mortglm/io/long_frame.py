"""The long frame that both readers return: its columns, its order, and its checks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.io.labels import is_total

KEYS = ("sex", "year", "year_width", "age", "width", "cohort", "cohort_width")
LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
QUANTITIES = ("deaths", "exposure", "rate", "population", "births", *LIFE_TABLE)
COUNTS = ("deaths", "exposure", "population", "births")
RATIOS = ("rate", "mx", "qx")


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Give integers if every value is whole."""
    array = values.to_numpy()
    with np.errstate(invalid="ignore"):  # NaN and inf become integers that differ from them
        integers = array.astype(np.int64)
    return pd.Series(integers, values.index, copy=False) if (integers == array).all() else values


def stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Put frames one under another, without copying a lone one."""
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def as_cohorts(frame: pd.DataFrame) -> pd.DataFrame:
    """Take the years as years of birth, and add the year in which each age is reached."""
    if "cohort" not in frame:
        frame = frame.rename(columns={"year": "cohort", "year_width": "cohort_width"})
    return frame.assign(year=frame["cohort"] + frame["age"]) if "age" in frame else frame


def _ranks(frame: pd.DataFrame, names: Sequence[str], within: Array | int = 0) -> Array:
    """Number the rows in the order of these columns; far quicker than comparing them again."""
    ranks: Array = np.zeros(len(frame), dtype=np.int64) + within
    for column in (frame[name] for name in names):
        codes = (column.cat.codes if column.dtype == "category" else column).to_numpy()
        small = codes.dtype.kind in "if" and -1 <= codes.min() <= codes.max() < 10_000
        whole = codes.astype(np.int16) if small else codes
        if not small or (whole != codes).any():
            whole = pd.factorize(column, sort=True)[0]
        if whole.min() < 0:  # missing labels come last
            whole = np.where(whole < 0, whole.max() + 1, whole)
        ranks *= int(np.ptp(whole)) + 1
        ranks += whole - whole.min()
        if ranks.max() > 8 * len(ranks):  # five-year groups use only a fifth of the numbers
            ranks = pd.factorize(ranks, sort=True)[0]
    return ranks


def tidy(frame: pd.DataFrame, order: Sequence[str], whole: Sequence[str] = ()) -> pd.DataFrame:
    """Put the columns in their usual order and types, sort the rows, and check the counts."""
    if "deaths" in frame and "exposure" in frame:
        known = (frame["deaths"].notna() & frame["exposure"].notna()).to_numpy()
        deaths, exposure = (frame[n].to_numpy().sum(where=known) for n in ("deaths", "exposure"))
        if deaths > exposure:
            warn(
                f"The deaths ({deaths:,.0f} in all) exceed the exposure ({exposure:,.0f}). "
                "Check that the two are not swapped, and that they are in the same unit."
            )
    size, columns = len(frame), {}
    ranks = _ranks(frame, [name for name in order if name in frame])
    # Rows of different ranks need no sorting: each is put in its place.
    places = np.full(ranks.max() + 1, -1, np.int32)
    places[ranks] = np.arange(size)
    if len(rows := places[places >= 0]) < size:
        rows = np.argsort(ranks, kind="stable")
    for name in dict.fromkeys([*(n for n in (*KEYS, *QUANTITIES) if n in frame), *frame]):
        if name in ("year_width", "cohort_width") and (frame[name] == 1).all():
            continue
        column = frame[name]
        if name in (*KEYS, *whole) and name not in ("sex", "width"):
            column = whole_as_integers(column)
        column = pd.Series(column.values.take(rows), copy=False)
        if column.dtype == "category":
            texts = pd.Series([*column.cat.categories, np.nan])
            column = pd.Series(texts.values.take(column.cat.codes), dtype=texts.dtype, copy=False)
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


def finish(frame: pd.DataFrame, total: bool, by_cohort: bool) -> pd.DataFrame:
    """Tidy the rows of a table, indexed by line, after checking that nobody counts twice."""
    if "sex" in frame and not total and 0 < (both := frame["sex"] == "total").sum() < len(frame):
        frame = frame[~both]
    if frame.empty:
        raise ValueError("It holds no numbers.")
    by = [name for name in ("sex", "year", "year_width", "cohort") if name in frame]
    ages = _ranks(frame, ["age", "width"])
    telling, repeated = _telling_columns(frame, _ranks(frame, by, ages))
    if repeated.any():
        warn(
            f"Lines {listing(frame.index[repeated].unique())} repeat the "
            f"{', '.join([*by, 'age'])} of earlier lines, and no column tells them apart. "
            "If they are copies they will count twice: leave them out with skip_lines=."
        )
    # Each table need be searched only if some of all the different ages overlap.
    age, width, once = frame["age"].to_numpy(), frame["width"].to_numpy(), ~_repeats(ages)
    if overlaps(age[once], width[once]):
        rows, tables = np.flatnonzero(~repeated), _ranks(frame, by + telling)
        for i, j in (rows[[*pair]] for pair in overlaps(age[rows], width[rows], tables[rows])):
            raise ValueError(
                f"Ages overlap, so people would count twice: age {age[i]:g} of width {width[i]:g} "
                f"on line {frame.index[i]}, and age {age[j]:g} on line {frame.index[j]}. Leave a "
                "subtotal out by its label, as in replace={'age': {'0-4': None}}."
            )
    has_periods = "year_width" in frame and (frame["year_width"] > 1).any()
    if has_periods and set(COUNTS) & set(frame) and not telling:
        year, length = frame[["year", "year_width"]].drop_duplicates().to_numpy().T
        if shared := [year[j] for _, j in overlaps(year, length)]:
            warn(f"Periods overlap in {listing(shared)}, so those years count more than once.")
    time = "year" if "year" in frame and not by_cohort else "cohort"
    return tidy(frame, [*telling, "sex", time, "age"], whole=COUNTS)


def _telling_columns(frame: pd.DataFrame, cells: Array) -> tuple[list[str], Array]:
    """Find the user's own columns that tell the rows of a cell apart, and the rows still alike."""
    telling, repeated = [], _repeats(cells)
    own = [name for name in frame if name not in (*KEYS, *QUANTITIES) and repeated.any()]
    for name in sorted(own, key=lambda name: len(own) > 1 and frame[name].nunique()):
        still = _repeats(finer := _ranks(frame, [name], cells)) if repeated.any() else repeated
        if still.sum() < repeated.sum():
            telling.append(name)
            repeated, cells = still, finer
            texts = [] if frame[name].dtype.kind in "iuf" else map(str, frame[name].unique())
            if whole := next(filter(is_total, texts), None):
                warn(
                    f"Column {name!r} holds {whole!r} beside its parts. Select one or the other "
                    "before fitting, or people will count twice."
                )
    return telling, repeated


def _repeats(cells: Array) -> Array:
    rows = np.arange(len(cells), dtype=np.int32)
    first = np.full(cells.max() + 1, len(cells), np.int32)
    np.minimum.at(first, cells, rows)
    return first[cells] < rows


def overlaps(start: Array, width: Array, table: Array | int = 0) -> list[tuple[int, int]]:
    """The positions of neighbouring intervals of one table that overlap, the earlier first."""
    table = np.broadcast_to(table, len(start))
    order = np.lexsort((-width, start, table))
    early, late = order[:-1], order[1:]
    found = (table[early] == table[late]) & (start[late] < (start + width)[early] - 1e-6)
    return list(zip(early[found], late[found], strict=True))
