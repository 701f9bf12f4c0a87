"""The sex, year, age and width of each row of a user's table."""

import math
import re
from collections.abc import Callable, Collection
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.labels import (
    HMD_OPEN_AGE,
    PARSERS,
    Span,
    has_footnote,
    intervals,
    is_total,
    is_unknown,
    parse_age,
)
from mortglm.io.numbers import MISSING
from mortglm.io.options import Options

EXAMPLES = {"sex": "female", "year": "1990", "age": "1-4", "cohort": "1950"}
_MONTH = r"(jan|feb|m[aä]r|a[pv]r|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])\w*\.?"
DATE = re.compile(
    rf"\d+[-/. ]+{_MONTH}([-/ ]\d+)?|{_MONTH}[-/ ]*\d+|\d+[-/.]\d+[-/.]\d+.*|[34]\d{{4}}", re.I
)


def read_keys(labels: pd.DataFrame, headers: dict[str, str], options: Options) -> pd.DataFrame:
    """Parse the columns that identify a row, and leave out the rows that are no cell of data."""
    totals = labels.apply(_where, args=(is_total,))
    # "Total" under sex means both sexes, unless the rest of the row is unlabelled.
    keep = ~totals.drop(columns="sex", errors="ignore").any(axis=1)
    columns = {}
    for name in labels:
        column = _filled_down(labels[name]) if name != "age" else labels[name]
        replaced = options.replacements(name, headers[name])
        if replaced:
            keep &= ~column.isin([old for old, new in replaced.items() if not new])
            column = column.map({cell: replaced.get(cell, cell) for cell in column.unique()})
        columns[name] = column
        keep &= ~(totals.any(axis=1) & (column == ""))
        unknown = keep & _where(column, is_unknown)
        if unknown.any():
            warn(f"Left out the rows of unknown {name}, on lines {listing(labels.index[unknown])}.")
        keep &= ~unknown
    if not keep.any():
        raise ValueError("No row is left once the totals and the unknowns are left out.")
    if "age" in columns and options.open_last is None:
        _warn_of_marked_last_age(columns["age"][keep].unique())
    return pd.DataFrame({name: _parsed(column[keep], name) for name, column in columns.items()})


def _where(column: pd.Series, test: Callable[[str], bool]) -> pd.Series:
    passing = list(filter(test, column.unique()))
    return column.isin(passing) if passing else pd.Series(False, column.index)


def _warn_of_marked_last_age(labels: Collection[str]) -> None:
    """A footnote on the last age often says that it is an open group."""
    spans = {label: span for label in labels if (span := parse_age(label))}
    last = max(spans, key=spans.__getitem__, default="")
    if has_footnote(last) and spans[last].kind == "bare":
        warn(
            f"The last age, {last!r}, has a footnote. Say open_last=True if that makes it an open "
            "group, or open_last=False if not."
        )


def _filled_down(column: pd.Series) -> pd.Series:
    """Repeat a label that is written only at the top of its block, as merged cells are."""
    blank = column == ""
    if blank.iloc[0] or blank.mean() < 0.5:
        return column
    tops = np.maximum.accumulate(np.where(blank, 0, np.arange(len(column))))
    return column.iloc[tops].set_axis(column.index)


def _parsed(column: pd.Series, name: str) -> pd.Series:
    codes, cells = pd.factorize(column.to_numpy(dtype=object))
    found = {cell: PARSERS[name](cell) for cell in cells}
    if name == "sex":
        require_clear_sexes(found)
    for cell, value in found.items():
        # The open group of a table of Lexis triangles has no cohort.
        if value is None and not (name == "cohort" and cell.lower() in MISSING):
            line = column.index[column == cell][0]
            if not cell:
                raise ValueError(
                    f"Line {line} has no {name}. Fill it in, or say skip_lines=[{line}]."
                )
            dated = name == "age" and DATE.fullmatch(cell)
            cause = "looks like an age group that Excel turned into a date" if dated else ""
            raise ValueError(
                f"Line {line}: {cell!r} {cause or f'is no {name} that can be read'}. Say what it "
                f"stands for, as in replace={{{name!r}: {{{cell!r}: {EXAMPLES[name]!r}}}}}, or "
                "None in its place to leave those rows out."
            )
    return pd.Series(np.fromiter(found.values(), object)[codes], column.index, dtype=object)


def require_clear_sexes(labels: Collection[str]) -> None:
    """Refuse H with M: they are hombres and mujeres, though M is male everywhere else."""
    if {"h", "m"} <= {label.lower() for label in labels}:
        raise ValueError(
            "The sexes 'H' and 'M' could both be male. Spell them out, with "
            "replace={'sex': {'H': 'male', 'M': 'female'}} if they stand in a column."
        )


def expand(spans: pd.Series, found: dict[Span, tuple[float, float]]) -> np.ndarray:
    """Give the starts and the widths of a column of spans."""
    pairs = chain.from_iterable(found.get(span, (np.nan, 1)) for span in spans.tolist())
    return np.fromiter(pairs, float).reshape(-1, 2).T


def age_intervals(spans: set[Span], options: Options) -> dict[Span, tuple[float, float]]:
    """Give each age's start and width, where bare numbers may stand for groups."""
    found = intervals(spans)
    starts = sorted({start for start, _ in found.values()})
    gaps = {start: later - start for start, later in pairwise(starts)}
    has_ranges = any(span.kind == "range" for span in spans)
    if has_ranges and (odd := [s.start for s in spans if s.kind == "bare" and s.start % 1]):
        raise ValueError(
            f"The age {min(odd):g} stands among age groups, and may be one that a spreadsheet "
            "changed. Say what it stands for, as in replace={'age': {'1.4': '1-4'}}."
        )
    abridged = starts[:3] == [0, 1, 5]
    tail = starts[2:] if abridged else starts
    stepped = len(starts) > 2 and all(a % 5 == 0 and gaps.get(a, 5) in (5, 10) for a in tail)
    grouped = stepped and not has_ranges if options.single_ages is None else not options.single_ages

    for span in spans:
        if span.kind == "bare" and gaps:
            gap = gaps.get(span.start, gaps[starts[-2]])
            found[span] = span.start, gap if grouped else min(1, round(gap, 9))
    last = max(spans, key=lambda span: (found[span][0], span.kind != "bare"))
    if options.open_last:
        found[last] = found[last][0], math.inf
    if last.kind != "bare":
        return found

    if grouped and not abridged and options.single_ages is None:
        warn(
            f"Took the ages {listing(starts, most=3)} as the starts of age groups. Say "
            "single_ages=False if they are, or single_ages=True if each is one year of age."
        )
    after_groups = (grouped and abridged) or (has_ranges and gaps.get(starts[-2:][0], 1) > 1)
    if options.open_last is None and (after_groups or last.start == HMD_OPEN_AGE):
        found[last] = last.start, math.inf
        warn(
            f"Took the last age as the open group {last.start:g}+. Say open_last=True if it is, "
            "or open_last=False if it is not."
        )
    return found


def require_distinct_cells(frame: pd.DataFrame, extras: list[str]) -> list[str]:
    """Refuse ages that overlap; give the user's columns that tell equal cells apart."""
    by = [name for name in ("sex", "year", "year_width", "cohort") if name in frame]
    telling: list[str] = []
    repeated = frame.duplicated([*by, "age", "width"])
    for name in sorted(extras, key=lambda name: frame[name].nunique()):
        if repeated.any():
            still = frame.duplicated([*by, *telling, name, "age", "width"])
            if still.sum() < repeated.sum():
                telling, repeated = [*telling, name], still
    if repeated.any():
        warn(
            f"Lines {listing(frame.index[repeated].unique())} repeat the "
            f"{', '.join([*by, 'age'])} of earlier lines, and no column tells them apart. "
            "If they are copies they will count twice: leave them out with skip_lines=."
        )
    for name in telling:
        if totals := [value for value in frame[name].unique() if is_total(str(value))]:
            warn(
                f"Column {name!r} holds {totals[0]!r} beside its parts. Select one or the other "
                "before fitting, or people will count twice."
            )
    _require_no_overlap(frame[~repeated], [*by, *telling])
    periods = frame[[name for name in ("year", "year_width") if name in frame]].drop_duplicates()
    if "year_width" in periods and not telling:
        year, width = periods.sort_values(["year", "year_width"]).to_numpy().T
        if len(shared := year[1:][year[1:] < (year + width)[:-1]]):
            warn(f"Periods overlap in {listing(shared)}, so those years count more than once.")
    return telling


def _require_no_overlap(frame: pd.DataFrame, by: list[str]) -> None:
    group = frame.groupby(by, dropna=False).ngroup() if by else np.zeros(len(frame))
    order = np.lexsort((-frame["width"], frame["age"], group))
    group, age, width = (np.asarray(a)[order] for a in (group, frame["age"], frame["width"]))
    overlaps = np.flatnonzero((group[1:] == group[:-1]) & (age[1:] < (age + width)[:-1] - 1e-6))
    if len(overlaps):
        i = overlaps[0]
        lines = frame.index[order[i : i + 2]]
        raise ValueError(
            f"Ages overlap, so people would count twice: age {age[i]:g} of width {width[i]:g} on "
            f"line {lines[0]}, and age {age[i + 1]:g} on line {lines[1]}. Leave a subtotal out "
            "by its label, as in replace={'age': {'0-4': None}}."
        )
