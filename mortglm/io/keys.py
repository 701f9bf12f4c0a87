"""The sex, year, age and width of each row of a user's table."""

import math
import re
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN, listing, warn
from mortglm._typing import Array
from mortglm.io import labels
from mortglm.io.labels import Span, intervals, parse_age, plain
from mortglm.io.layout import Table
from mortglm.io.numbers import MISSING, OPEN_END, Numbers, distinct, each
from mortglm.io.options import Options
from mortglm.io.vocabulary import AGE_REACHED, YEARS_EARLY, Column, parse_header

EXAMPLES = {"sex": "female", "year": "1990", "age": "1-4", "cohort": "1950"}
_MONTH = r"(jan|feb|m[aä]r|a[pv]r|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])\w*\.?"
DATE = re.compile(
    rf"\d+[-/. ]+{_MONTH}([-/ ]\d+)?|{_MONTH}[-/ ]*\d+|\d+[-/.]\d+[-/.]\d+.*|[34]\d{{4}}", re.I
)
_END = r"to|until|through|end|upper|max|maximum|high|bis|hasta|fin"
_OTHER_BIRTHDAY = re.compile(r"\b(nearest|next) birthday|\bage (nearest|next)\b", re.I)


def join_bounds(columns: list[Column]) -> None:
    """Turn the columns "Age from" and "Age to" into one of labels such as 60-64; years too."""
    for name, noun in {"age": "ages?|alter|edad", "year": "years?|jahr|annee"}.items():
        start = next((column for column in columns if column.name == name), None)
        for end in (column for column in columns if start and not column.name):
            words = " ".join(re.findall("[a-z]+", plain(end.text).replace("(years)", "")))
            match = re.fullmatch(
                rf"({noun})? ?(?:group )?(?:{_END}) ?(under|unter)? ?({noun})?", words
            )
            if start and match and (match[1] or match[3] or end.number == start.number + 1):
                pairs = list(zip(each(start.cells, str), each(end.cells, str), strict=True))
                joined = _joined(set(pairs), name, "-<" if match[2] else "-")
                start.cells = pd.Series([joined[pair] for pair in pairs], end.cells.index, object)
                columns.remove(end)
                break


def _joined(pairs: set[tuple[str, str]], name: str, dash: str) -> dict[tuple[str, str], str]:
    ages = {start: age.start for start, _ in pairs if name == "age" and (age := parse_age(start))}
    joined = {}
    for start, end in pairs:
        blank = end.lower() in {*MISSING, "-"}
        endless = OPEN_END.fullmatch(end) or (end.isdecimal() and int(end) > MAX_LIFESPAN)
        alone = blank or (name == "age" and start not in ages)
        joined[start, end] = start if alone else f"{start}{dash}{end}"
        if start in ages and (endless or (blank and ages[start] == max(ages.values()))):
            joined[start, end] = f"{start.rstrip('+')}+"
    return joined


def read_keys(keys: dict[str, Column], options: Options) -> pd.DataFrame:
    """Parse the columns that identify a row, and leave out the rows that are no cell of data."""
    found = {name: distinct(column.cells) for name, column in keys.items() if name != "width"}
    lines = next(iter(keys.values())).cells.index
    totals = {name: _where(labels.is_total, *found[name]) for name in found}
    summed, keep = np.any([*totals.values()], axis=0), np.ones(len(lines), dtype=bool)
    for name in found.keys() - {"sex"}:  # "Total" under sex means both sexes
        keep &= ~totals[name]
    for name, (codes, texts) in found.items():
        blank = _where("".__eq__, codes, texts)
        if name != "age" and not blank[0] and blank.mean() >= 0.5:
            # A label that is written only at the top of its block, as merged cells are.
            codes = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]
        replaced = options.replacements(name, keys[name].text)
        keep &= ~_where({old for old in replaced if not replaced[old]}.__contains__, codes, texts)
        found[name] = codes, texts = codes, [replaced.get(text, text) for text in texts]
        keep &= ~(summed & _where("".__eq__, codes, texts))
        if (unknown := keep & _where(labels.is_unknown, codes, texts)).any():
            warn(f"Left out the rows of unknown {name}, on lines {listing(lines[unknown])}.")
        keep &= ~unknown
    if not keep.any():
        raise ValueError("No row is left once the totals and the unknowns are left out.")
    rows: dict[str, Any] = {}
    lines = lines if keep.all() else lines[keep]
    for name, (codes, texts) in found.items():
        if not keep.all() or "" in texts:  # some labels may be out of use
            codes, used = pd.factorize(codes[keep])
            texts = [texts[i] for i in used]
        has_widths = name == "age" and "width" in keys
        widths = _widths(keys["width"], keep, options) if has_widths else None
        rows |= key_values(
            name, _parsed(name, codes, texts, lines, options), codes, options, widths
        )
    return pd.DataFrame(rows, lines, copy=False)


def _where(test: Callable[[str], bool], codes: Array, texts: list[str]) -> Array:
    passing = np.array(list(map(test, texts)))
    return passing[codes] if passing.any() else np.zeros(len(codes), dtype=bool)


def _parsed(name: str, codes: Array, cells: list[str], lines: Any, options: Options) -> list[Any]:
    found = list(map(labels.PARSERS[name], cells))
    if name == "sex":
        require_clear_sexes(cells)
    for i, cell in enumerate(cells):
        # The open group of a table of Lexis triangles has no cohort.
        if found[i] is None and not (name == "cohort" and cell.lower() in MISSING):
            line = lines[codes == i][0]
            if not cell:
                raise ValueError(f"Line {line} has no {name}. Add it, or say skip_lines=[{line}].")
            dated = name == "age" and DATE.fullmatch(cell)
            cause = "looks like an age group that Excel turned into a date" if dated else ""
            raise ValueError(
                f"Line {line}: {cell!r} {cause or f'is no {name} that can be read'}. Say what it "
                f"stands for, as in replace={{{name!r}: {{{cell!r}: {EXAMPLES[name]!r}}}}}, or "
                "None in its place to leave those rows out."
            )
    if name == "age" and options.open_last is None:
        # A footnote on the last age often says that it is an open group.
        last, cell = max(zip(found, cells, strict=True))
        if last.kind == "bare" and labels.has_footnote(cell):
            warn(
                f"The last age, {cell!r}, has a footnote. Say open_last=True if that makes it an "
                "open group, or open_last=False if not."
            )
    return found


def require_clear_sexes(words: Collection[str]) -> None:
    """Refuse H with M: they are hombres and mujeres, though M is male everywhere else."""
    if {"h", "m"} <= {word.lower() for word in words}:
        raise ValueError(
            "The sexes 'H' and 'M' could both be male. Spell them out, with "
            "replace={'sex': {'H': 'male', 'M': 'female'}} if they stand in a column."
        )


def _widths(column: Column, keep: Array, options: Options) -> pd.Series:
    replaced = options.replacements("width", column.text)
    codes, texts = distinct(cells := column.cells[keep])
    # Each different width is read once, at the first line that has it.
    lines = cells.index[~pd.Index(codes).duplicated()]
    labelled = pd.Series([replaced.get(text, text) for text in texts], lines, object)
    is_open = each(labelled, OPEN_END.fullmatch, bool)
    widths = Numbers(labelled.mask(is_open, ""), column.text).read(None, ".").mask(is_open, np.inf)
    if (widths <= 0).any():
        raise ValueError(f"Line {lines[widths <= 0][0]}: the width must be positive.")
    return widths.iloc[codes].set_axis(cells.index)


def key_values(
    name: str, found: list[Any], codes: Array, options: Options, widths: pd.Series | None = None
) -> dict[str, Any]:
    """Give the sexes, or the starts and widths, of the labels that `codes` picks from `found`."""
    if name == "sex":
        return {name: pd.Categorical(found, labels.SEXES).take(codes)}
    spans = set(filter(None, found))
    bounds = (
        _age_intervals(spans, options) if name == "age" and widths is None else intervals(spans)
    )
    pairs = zip(*(bounds.get(span, (np.nan, 1)) for span in found), strict=True)
    start, width = (np.array(values, dtype=float)[codes] for values in pairs)
    if widths is not None:
        bare, stated = np.array([span.kind == "bare" for span in found])[codes], widths.to_numpy()
        blank, last = np.isnan(stated), start == start.max()
        differs = ~bare & ~blank & np.isfinite(width) & (stated != width)
        width = np.where(bare, np.where(blank & last, np.inf, stated), width)
        width[last & bool(options.open_last)] = np.inf
        for line in widths.index[np.isnan(width) | differs]:
            raise ValueError(
                f"Line {line}: the width is missing, or differs from that of the age group. Mend "
                "it, or give that column another name with columns=."
            )
    return {name: start, "width" if name == "age" else f"{name}_width": width}


def _age_intervals(spans: set[Span], options: Options) -> dict[Span, tuple[float, float]]:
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
    if last.kind == "bare" and grouped and not abridged and options.single_ages is None:
        warn(
            f"Took the ages {listing(starts, most=3)} as the starts of age groups. Say "
            "single_ages=False if they are, or single_ages=True if each is one year of age."
        )
    after_groups = (grouped and abridged) or (has_ranges and gaps.get(starts[-2:][0], 1) > 1)
    seems_open = last.kind == "bare" and (after_groups or last.start == labels.HMD_OPEN_AGE)
    if options.open_last is None and seems_open:
        warn(
            f"Took the last age as the open group {last.start:g}+. Say open_last=True if it is, "
            "or open_last=False if it is not."
        )
    if seems_open if options.open_last is None else options.open_last:
        found[last] = found[last][0], math.inf
    return found


def from_last_birthday(frame: pd.DataFrame, table: Table, options: Options) -> pd.DataFrame:
    """Move ages that are counted in another way to the exact ages at which intervals start."""
    basis, cause = (options.age_basis, "") if options.age_basis else _age_basis(table)
    if not (early := YEARS_EARLY[basis]):
        return frame
    start = frame["age"].to_numpy() - early
    width = frame["width"].to_numpy() + np.minimum(start, 0)
    keep = "age_basis='last' keeps the ages as they stand."
    if (width <= 0).any():
        raise ValueError(f"Line {frame.index[width <= 0][0]}: nobody is 0 next birthday. {keep}")
    if cause:
        warn(
            f"Lowered the ages by {early:g} because of {cause[:120]!r}, since 'age' is the exact "
            f"age at which an interval starts. age_basis={basis!r} confirms it, and {keep}"
        )
    return frame.assign(age=np.maximum(start, 0), width=width)


def _age_basis(table: Table) -> tuple[str, str]:
    """How the table says that it counts ages, and the words in which it says so."""
    header = next((column for column in table.columns if column.name == "age"), Column(""))
    remarks = [*table.title, *table.notes]
    if header.stated and parse_header(header.text).name == "age":
        return "last", ""
    for basis in ("nearest", "next"):
        if basis in plain(header.text) and not header.stated:
            return basis, header.text
    for line in [*remarks, *(column.text for column in table.columns)]:
        if AGE_REACHED.search(plain(line)):
            return "reached", line
    if not header.stated and (line := next(filter(_OTHER_BIRTHDAY.search, remarks), "")):
        warn(
            f"The remark {line[:80]!r} counts ages from another birthday than the last, but they "
            "were left as they stand. Say age_basis='nearest', 'next' or 'last'."
        )
    return "last", ""
