"""The long frame that both readers return: its columns, its order, and its checks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.labels import is_total

KEYS = ("sex", "year", "year_width", "age", "width", "cohort", "cohort_width")
LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
QUANTITIES = ("deaths", "exposure", "rate", "population", "births", *LIFE_TABLE)
COUNTS = ("deaths", "exposure", "population", "births")
RATIOS = ("rate", "mx", "qx")


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Give integers if every value is whole."""
    whole = (values.abs() < 2**53).all() and (np.floor(values) == values).all()
    return values.astype("int64") if whole else values


def tidy(frame: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
    """Put the columns in their usual order and types, sort the rows, and check the counts."""
    if "deaths" in frame and "exposure" in frame:
        deaths, exposure = frame[["deaths", "exposure"]].dropna().sum()
        if deaths > exposure:
            warn(
                f"The deaths ({deaths:,.0f} in all) exceed the exposure ({exposure:,.0f}). "
                "Check that the two are not swapped, and that they are in the same unit."
            )
    usual = [name for name in (*KEYS, *QUANTITIES) if name in frame]
    frame = frame[[*usual, *(name for name in frame if name not in usual)]]
    frame = frame.sort_values([n for n in order if n in frame], kind="stable", ignore_index=True)
    for name, column in list(frame.items()):
        if name in ("year_width", "cohort_width") and (column == 1).all():
            del frame[name]
        elif name in KEYS and name not in ("sex", "width"):
            frame[name] = whole_as_integers(column)
        elif column.dtype == "category":
            texts = pd.Series([*column.cat.categories, np.nan])
            frame[name] = texts.array.take(column.cat.codes)
    return frame.infer_objects()


def finish(frame: pd.DataFrame, total: bool, across: str | None) -> pd.DataFrame:
    """Tidy the rows of a table, indexed by line, after checking that nobody counts twice."""
    if "sex" in frame and not total and 0 < (both := frame["sex"] == "total").sum() < len(frame):
        frame = frame[~both]
    by = [name for name in ("sex", "year", "year_width", "cohort") if name in frame]
    telling, repeated = [], frame.duplicated([*by, "age", "width"])
    own = [name for name in frame if name not in (*KEYS, *QUANTITIES) and repeated.any()]
    for name in sorted(own, key=lambda name: frame[name].nunique()):
        still = (
            frame.duplicated([*by, *telling, name, "age", "width"]) if repeated.any() else repeated
        )
        if still.sum() < repeated.sum():
            telling, repeated = [*telling, name], still
            for value in filter(is_total, map(str, frame[name].unique())):
                warn(
                    f"Column {name!r} holds {value!r} beside its parts. Select one or the other "
                    "before fitting, or people will count twice."
                )
    if repeated.any():
        warn(
            f"Lines {listing(frame.index[repeated].unique())} repeat the "
            f"{', '.join([*by, 'age'])} of earlier lines, and no column tells them apart. "
            "If they are copies they will count twice: leave them out with skip_lines=."
        )
    ages = np.sort(pd.unique(frame["age"]))
    following = np.append(ages, np.inf)[np.searchsorted(ages, frame["age"]) + 1]
    if (frame["age"] + frame["width"] > following + 1e-6).any():
        _require_no_overlap(frame[~repeated], [*by, *telling])
    counts = {name: whole_as_integers(frame[name]) for name in COUNTS if name in frame}
    if "year_width" in frame and counts and not telling and (frame["year_width"] > 1).any():
        year, width = np.unique(frame[["year", "year_width"]].drop_duplicates(), axis=0).T
        if len(shared := year[1:][year[1:] < (year + width)[:-1]]):
            warn(f"Periods overlap in {listing(shared)}, so those years count more than once.")
    time = "year" if "year" in frame and across != "cohort" else "cohort"
    return tidy(frame.assign(**counts), [*telling, "sex", time, "age"])


def _require_no_overlap(frame: pd.DataFrame, by: list[str]) -> None:
    group = frame.groupby(by, dropna=False, observed=True).ngroup() if by else np.zeros(len(frame))
    order = np.lexsort((-frame["width"], frame["age"], group))
    group, age, width = (np.asarray(a)[order] for a in (group, frame["age"], frame["width"]))
    for i in np.flatnonzero((group[1:] == group[:-1]) & (age[1:] < (age + width)[:-1] - 1e-6)):
        lines = frame.index[order[i : i + 2]]
        raise ValueError(
            f"Ages overlap, so people would count twice: age {age[i]:g} of width {width[i]:g} on "
            f"line {lines[0]}, and age {age[i + 1]:g} on line {lines[1]}. Leave a subtotal out "
            "by its label, as in replace={'age': {'0-4': None}}."
        )
