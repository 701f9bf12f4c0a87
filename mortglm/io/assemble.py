"""From a table's text cells to the long frame."""

import contextlib
import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.bounds import from_last_birthday, join_bounds
from mortglm.io.frames import QUANTITIES, tidy, warn_if_deaths_exceed_exposure, whole_as_integers
from mortglm.io.headers import Header, Unit, parse_header
from mortglm.io.keys import (
    DATE,
    EXAMPLES,
    age_intervals,
    expand,
    read_keys,
    require_clear_sexes,
    require_distinct_cells,
)
from mortglm.io.labels import intervals, is_total, is_unknown, parse_age, plain
from mortglm.io.layout import Table
from mortglm.io.numbers import OPEN_END, Numbers
from mortglm.io.options import Options
from mortglm.io.quantities import (
    COUNTS,
    content_of,
    in_plain_units,
    require_plausible,
    set_aside_commutation,
    settle_notation,
)

_ACROSS = ("sex", "year", "age")
_FORCE = re.compile(r"(?<![a-z])(mu|\u03bc)x?(?![a-z])|force of mortality|hazard")
_BY_COHORT = re.compile(r"cohort|years? of birth|birth year", re.I)


def assemble(
    table: Table, names: list[str], comma_separated: bool, options: Options
) -> pd.DataFrame:
    """Build the long frame; `names` are the file's and the sheet's, which may say what it holds."""
    join_bounds(table)
    set_aside_commutation(table)
    key_at = _key_columns(table)
    value_at = _value_columns(table, key_at, names, options)
    extra_at = _extra_columns(table, value_at, options)
    known = {plain(word) for h in table.headers for word in (h.text, h.name) if word}
    if unknown := [name for name in options.replace if plain(name) not in known]:
        raise ValueError(f"replace= names {listing(unknown)}, but the table has no such column.")

    labelled = {name: i for name, i in key_at.items() if name != "width"}
    rows = read_keys(
        pd.DataFrame({name: table.cells[i] for name, i in labelled.items()}),
        {name: table.headers[i].text for name, i in labelled.items()},
        options,
    )
    numbers = {i: _numbers(table, i, rows.index, options) for i in [*value_at, *extra_at.values()]}
    usual = _usual_mark(numbers, value_at, comma_separated and not options.decimal)
    columns = []
    for i in value_at:
        values = numbers[i].read(options.decimal, usual)
        if re.search("[%\u2030]", "".join(numbers[i].cells.tolist())):
            table.headers[i].unit = Unit(1, "either")  # a cell such as 0.5% brings its own unit
        columns.append((table.headers[i], values))
    settle_notation(columns)
    columns = in_plain_units(columns, table, options)
    _require_distinct(columns, value_at, [key for key in _ACROSS if key not in rows])

    if "width" in key_at:
        rows["width"] = _widths(_numbers(table, key_at["width"], rows.index, options))
    for name, i in extra_at.items():
        rows[name] = _extra(numbers[i], options.decimal, usual)
    frame = _stacked(rows, columns)
    if "sex" in frame and not options.total and (frame["sex"] != "total").any():
        by_sex = {header.name for header, _ in columns if header.sex != "total"}
        only_total = {header.name for header, _ in columns} - by_sex
        frame = frame[frame["sex"] != "total"].drop(columns=list(only_total))
    frame = from_last_birthday(_with_intervals(frame, options), table)
    require_plausible(frame, options)
    telling = require_distinct_cells(frame, [name for name in extra_at if name != "year_width"])
    warn_if_deaths_exceed_exposure(frame)
    frame = frame.assign(
        **{name: whole_as_integers(frame[name]) for name in COUNTS if name in frame}
    )
    if "year" in frame and "cohort" not in frame and _BY_COHORT.search(" ".join(table.title)):
        warn(
            "The title speaks of cohorts, but the years were read as calendar years. If they are "
            "years of birth, rename the column 'year' of the result to 'cohort'."
        )
    time = "year" if "year" in frame else "cohort"
    return tidy(frame, [*telling, "sex", time, "age"])


def _key_columns(table: Table) -> dict[str, int]:
    found: dict[str, int] = {}
    for i, header in enumerate(table.headers):
        name = header.name
        if name and name not in QUANTITIES:
            first = found.setdefault(name, i)
            # Tables set side by side each repeat the ages.
            if not table.cells[i].equals(table.cells[first]):
                raise _duplicate(table.headers[first], first, header, i)
    for i, header in enumerate(table.headers):
        dated = re.fullmatch(r"(time[ _]?)?period|time|years|t", header.text, re.I)
        if dated and "year" not in found and table.cells[i].str.fullmatch(r"[12]\d{3}").all():
            table.headers[i], found["year"] = Header(header.text, "year"), i
    return found


def _duplicate(first: Header, i: int, second: Header, j: int) -> ValueError:
    return ValueError(
        f"Columns {i + 1} ({first.text!r}) and {j + 1} ({second.text!r}) are duplicates: both "
        f"hold {second.name}. Rename one by its number, as in columns={{{j + 1}: 'other'}}, or "
        f"drop it with columns={{{j + 1}: None}}."
    )


def _value_columns(
    table: Table, key_at: dict[str, int], names: list[str], options: Options
) -> list[int]:
    """Find the columns of numbers, and name those headed only by a year, an age or a sex."""
    headers = dict(enumerate(table.headers))
    for header in headers.values():
        for key in set(_ACROSS) & set(key_at):
            if header.name in QUANTITIES and getattr(header, key) == "total":
                header.sex = None
            elif header.name in QUANTITIES and getattr(header, key):
                header.name = None  # "Deaths 1990" beside a column of years is the user's own
    found = [i for i, header in headers.items() if header.name in QUANTITIES]
    if found and options.content and {headers[i].name for i in found} != {options.content}:
        raise ValueError(
            "content= is for tables whose headers are only years, ages or sexes. Name the "
            "columns of this one with columns=."
        )
    if not found:
        found = _columns_across(headers, key_at)
        content = content_of(table, names, options)
        for i in found:
            headers[i].name = content
    if not any(headers[i].sex in ("female", "male") for i in found):
        for i in found:
            headers[i].sex = None  # "Total deaths" on their own are just deaths
    elif "sex" not in key_at:
        require_clear_sexes([word for i in found for word in re.findall(r"\w+", headers[i].text)])
        # A column that says it is a total goes in silence, if its parts are there.
        by_sex = {headers[i].name for i in found if headers[i].sex in ("female", "male")}
        lost = [i for i in found if not headers[i].sex or headers[i].name not in by_sex]
        if lost and not options.total:
            warn(
                f"Left out {listing(f'column {i + 1} ({headers[i].text!r})' for i in lost)}, "
                "taken to be for both sexes together. Say total=True to keep it, or give its sex, "
                f"as in columns={{{lost[0] + 1}: 'male {headers[lost[0]].name}'}}."
            )
        for i in found:
            headers[i].sex = headers[i].sex or "total"
    if any(headers[i].year for i in found):
        for i in [i for i in found if not headers[i].year]:
            if not any(map(is_total, headers[i].text.split())):
                raise ValueError(
                    f"Column {headers[i].text!r} names no year, though others do. Give it another "
                    f"name, or drop it with columns={{{headers[i].text!r}: None}}."
                )
            found.remove(i)
            if not any(headers[j].name == headers[i].name and headers[j].year for j in found):
                warn(f"Left out the column {headers[i].text!r}, which names no year.")
    return found


def _columns_across(headers: dict[int, Header], key_at: dict[str, int]) -> list[int]:
    unnamed = {i: header for i, header in headers.items() if not header.name and header.text}
    for key in ("age", "year", "sex"):
        found = [i for i, header in unnamed.items() if getattr(header, key)]
        if found and key not in key_at:
            for i in unnamed.keys() - found:
                text = headers[i].text
                if is_total(text) or is_unknown(text):
                    if is_unknown(text):
                        warn(f"Left out the column {text!r}.")
                    headers[i].text, headers[i].understood = "", False
                elif i > found[0] and (re.match(r"\W?\d", text) or DATE.fullmatch(text)):
                    raise ValueError(
                        f"Column {i + 1}, {text!r}, is no {key} that can be read. Say what it "
                        f"stands for, as in columns={{{i + 1}: {EXAMPLES[key]!r}}}, or None in its "
                        "place to drop it."
                    )
            return found
    texts = [header.text for header in unnamed.values()] or ["its header"]
    if sum(parse_age(text) is not None for text in texts) > 1:
        raise ValueError(
            "The ages seem to run across the top, with no column of years beside them. Transpose "
            "the table, so that each age has a row."
        )
    raise ValueError(
        f"Found no deaths, exposure, rates or life-table columns among {listing(map(repr, texts))}"
        f". {_advice(texts)}"
    )


def _advice(texts: list[str]) -> str:
    for text in texts:
        if _FORCE.search(plain(text)):
            return (
                f"{text!r} seems to be a force of mortality. Say columns={{{text!r}: 'rate'}} if "
                "it holds over each age interval; at exact ages it is about half a year early."
            )
    return (
        f"Say what each holds, as in columns={{{texts[-1]!r}: ...}}, with 'qx' for probabilities "
        "of death, 'rate' for death rates, 'lx' for survivors, or 'deaths' or 'exposure' "
        "for counts."
    )


def _extra_columns(table: Table, value_at: list[int], options: Options) -> dict[str, int]:
    """Name the user's own columns, leaving out dropped and empty ones, and row numbers."""
    found: dict[str, int] = {}
    for i, header in enumerate(table.headers):
        if header.name or i in value_at or not (header.text or header.understood):
            continue
        cells = table.cells[i]
        if not header.text or re.fullmatch(r"Unnamed: \d+", header.text):
            numbered = i == 0 and cells.is_unique and cells.str.isdecimal().all()
            if numbered and (cells.map(int).diff().dropna() != 1).any():
                warn(
                    "Left out column 1, which has no header, as row numbers. Say "
                    "columns={1: 'name'} to keep it, or columns={1: None} to confirm."
                )
            if numbered or (cells == "").all():
                continue
            if cells.str.fullmatch(r"\d{3}([.,]\d+)?|").all():
                raise ValueError(
                    f"Column {i + 1} has no header, and looks like the rest of numbers that were "
                    "split at a comma. Put those numbers in quotation marks, or name the column "
                    f"with columns={{{i + 1}: 'name'}}."
                )
        labels = cells.unique()[:20]
        named = {parse_header(label.partition(" - ")[0]).name for label in labels}
        if len(held := named & set(QUANTITIES)) > 1:
            raise ValueError(
                f"Column {header.text!r} says the rows mix {listing(sorted(map(str, held)))}. "
                "Give each its own column, or its own file."
            )
        name = header.text or f"column {i + 1}"
        found[f"{name} ({i + 1})" if name in found else name] = i
    return found


def _numbers(table: Table, i: int, lines: pd.Index, options: Options) -> Numbers:
    header, cells = table.headers[i], table.cells.loc[lines, i]
    if replaced := options.replacements(header.name, header.text):
        cells = pd.Series([replaced.get(cell, cell) for cell in cells], lines, dtype=object)
    across = header.name and (header.year or header.age or header.sex)
    return Numbers(cells, str(header.name if across else header.text))


def _usual_mark(
    numbers: dict[int, Numbers], value_at: list[int], comma_separated: bool
) -> str | None:
    """The decimal mark that the table's numbers prove, or else that its separator implies."""
    proven = set().union(*(numbers[i].proven for i in value_at))
    if proven or not comma_separated:
        return proven.pop() if len(proven) == 1 else None
    for column in (numbers[i] for i in value_at):
        dotted = [cell for cell in column.ambiguous if "." in cell]
        if dotted:
            warn(
                f"Read {dotted[0]!r} in column {column.name!r} as a decimal. Say decimal='.' if "
                "it is one, or decimal=',' if the point separates thousands."
            )
            break
    return "."


def _require_distinct(
    columns: list[tuple[Header, pd.Series]], value_at: list[int], across: list[str]
) -> None:
    seen: dict[tuple[Any, ...], tuple[Header, int]] = {}
    for (header, _), i in zip(columns, value_at, strict=True):
        first = seen.setdefault(
            (header.name, *(getattr(header, key) for key in across)), (header, i)
        )
        if first[1] != i:
            raise _duplicate(*first, header, i)


def _widths(column: Numbers) -> pd.Series:
    is_open = column.cells.str.fullmatch(OPEN_END).astype(bool)
    widths = Numbers(column.cells.mask(is_open, ""), column.name).read(None, ".")
    if (widths <= 0).any():
        raise ValueError(f"Line {widths.index[widths <= 0][0]}: the width must be positive.")
    return widths.mask(is_open, np.inf)


def _extra(column: Numbers, decimal: str | None, usual: str | None) -> pd.Series:
    """Give a user's own column as numbers if it clearly holds numbers, and else as text."""
    if not any(re.match(r"0\d", cell) for cell in column.cells.unique()):
        with contextlib.suppress(ValueError):
            return whole_as_integers(column.read(decimal, usual))
    return column.cells.map(str).mask(column.cells == "")


def _stacked(rows: pd.DataFrame, columns: list[tuple[Header, pd.Series]]) -> pd.DataFrame:
    """Repeat the rows for each sex, year or age that the headers name."""
    across = [key for key in _ACROSS if key not in rows and getattr(columns[0][0], key)]
    blocks: dict[tuple[Any, ...], dict[str, Any]] = defaultdict(dict)
    for header, values in columns:
        blocks[tuple(getattr(header, key) for key in across)][str(header.name)] = values.to_numpy()
    return pd.concat(
        rows.assign(**values, **{k: [v] * len(rows) for k, v in zip(across, labels, strict=True)})
        for labels, values in blocks.items()
    )


def _with_intervals(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Turn the labels of ages, years and cohorts into starts and widths."""
    new = {}
    for name in ("year", "cohort"):
        if name in frame:
            start, width = expand(frame[name], intervals(frame[name].dropna()))
            new[name], new[f"{name}_width"] = start, frame.get(f"{name}_width", width)
    spans = set(frame["age"])
    if "width" not in frame:
        new["age"], new["width"] = expand(frame["age"], age_intervals(spans, options))
        return frame.assign(**new)

    new["age"], labelled = expand(frame["age"], intervals(spans))
    stated = frame["width"].to_numpy()
    bare = np.array([span.kind == "bare" for span in frame["age"]])
    blank, last = np.isnan(stated), new["age"] == new["age"].max()
    new["width"] = np.where(bare, np.where(blank & last, np.inf, stated), labelled)
    if options.open_last:
        new["width"][last] = np.inf
    wrong = np.isnan(new["width"]) | (~bare & ~blank & np.isfinite(labelled) & (stated != labelled))
    if wrong.any():
        raise ValueError(
            f"Line {frame.index[wrong][0]}: the width is missing, or differs from that of the age "
            "group. Mend it, or drop the column with columns={'width': None}."
        )
    return frame.assign(**new)
