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
    whole = (np.floor(array) == array).all() and (np.abs(array) < 2**53).all()
    return values.astype("int64") if whole else values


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
        if ranks.max() > 4 * len(ranks):
            ranks = pd.factorize(ranks, sort=True)[0]
    return ranks


def tidy(frame: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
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
    places = np.full(ranks.max() + 1, -1)
    places[ranks] = np.arange(size)
    if len(rows := places[places >= 0]) < size:
        rows = np.argsort(ranks, kind="stable")
    for name in dict.fromkeys([*(n for n in (*KEYS, *QUANTITIES) if n in frame), *frame]):
        if name in ("year_width", "cohort_width") and (frame[name] == 1).all():
            continue
        column = pd.Series(frame[name].values[rows], copy=False)
        if column.dtype == "category":
            texts = pd.Series([*column.cat.categories, np.nan])
            column = pd.Series(texts.values.take(column.cat.codes), dtype=texts.dtype, copy=False)
        elif name in KEYS and name not in ("sex", "width"):
            column = whole_as_integers(column)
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
    telling: list[str] = []
    cells = _ranks(frame, by, ages)
    repeated = _repeats(cells)
    own = [name for name in frame if name not in (*KEYS, *QUANTITIES) and repeated.any()]
    for name in sorted(own, key=lambda name: len(own) > 1 and frame[name].nunique()):
        still = _repeats(finer := _ranks(frame, [name], cells)) if repeated.any() else repeated
        if still.sum() < repeated.sum():
            telling, repeated, cells = [*telling, name], still, finer
            texts = [] if frame[name].dtype.kind in "iuf" else map(str, frame[name].unique())
            if whole := next(filter(is_total, texts), None):
                warn(
                    f"Column {name!r} holds {whole!r} beside its parts. Select one or the other "
                    "before fitting, or people will count twice."
                )
    if repeated.any():
        warn(
            f"Lines {listing(frame.index[repeated].unique())} repeat the "
            f"{', '.join([*by, 'age'])} of earlier lines, and no column tells them apart. "
            "If they are copies they will count twice: leave them out with skip_lines=."
        )
    # Each table need be searched only if some of all the different ages overlap.
    if _overlap(frame[~_repeats(ages)], []) and (pair := _overlap(frame[~repeated], by + telling)):
        raise ValueError(
            f"Ages overlap, so people would count twice: {pair}. Leave a subtotal out by its "
            "label, as in replace={'age': {'0-4': None}}."
        )
    counts = {name: whole_as_integers(frame[name]) for name in COUNTS if name in frame}
    if "year_width" in frame and counts and not telling and (frame["year_width"] > 1).any():
        year, width = np.unique(frame[["year", "year_width"]].drop_duplicates(), axis=0).T
        if len(shared := year[1:][year[1:] < (year + width)[:-1]]):
            warn(f"Periods overlap in {listing(shared)}, so those years count more than once.")
    time = "year" if "year" in frame and not by_cohort else "cohort"
    return tidy(frame.assign(**counts), [*telling, "sex", time, "age"])


def _repeats(cells: Array) -> Array:
    rows, first = np.arange(len(cells)), np.full(cells.max() + 1, len(cells))
    np.minimum.at(first, cells, rows)
    return first[cells] < rows


def _overlap(frame: pd.DataFrame, by: list[str]) -> str:
    """Describe the first two ages of one table that overlap, if any do."""
    group, age, width = _ranks(frame, by), frame["age"].to_numpy(), frame["width"].to_numpy()
    order = np.lexsort((-width, age, group))
    ends_late = age[order[1:]] < (age + width)[order[:-1]] - 1e-6
    for k in np.flatnonzero((np.diff(group[order]) == 0) & ends_late):
        (i, j), lines = order[k : k + 2], frame.index[order[k : k + 2]]
        first = f"age {age[i]:g} of width {width[i]:g} on line {lines[0]}"
        return f"{first}, and age {age[j]:g} on line {lines[1]}"
    return ""
