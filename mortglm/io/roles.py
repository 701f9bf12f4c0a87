"""Which columns of a table label its rows, which hold a quantity, and which are the user's own."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.keys import DATE, EXAMPLES, require_clear_sexes
from mortglm.io.labels import is_total, is_unknown, parse_age, plain
from mortglm.io.layout import NOTE, Table
from mortglm.io.long_frame import COUNTS, QUANTITIES
from mortglm.io.numbers import Numbers, distinct, each
from mortglm.io.options import Options
from mortglm.io.vocabulary import Column, parse_header, quantities_in, split_unit

ACROSS = ("sex", "year", "age")
_FORCE = re.compile(r"(?<![a-z])(mu|\u03bc)x?(?![a-z])|force of mortality|hazard")
_DERIVED = re.compile(r"\b(improvements?|reductions?|ratios?|log|logit|ln)\b", re.I)


def key_columns(columns: list[Column]) -> dict[str, Column]:
    """Find the sex, year, cohort, age and width, as far as each has a column."""
    found: dict[str, Column] = {}
    for column in (column for column in columns if column.name not in (None, *QUANTITIES)):
        # Tables set side by side each repeat the ages.
        if not _are_equal(first := found.setdefault(str(column.name), column), column):
            raise twins(first, column, columns)
    for column in columns:
        dated = re.fullmatch(r"(time[ _]?)?period|time|years|t", column.text, re.I)
        if dated and "year" not in found and _all(column, r"[12]\d{3}"):
            column.name, found["year"] = "year", column
    return found


def _all(column: Column, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in distinct(column.cells)[1])


def _are_equal(one: Column, other: Column) -> bool:
    return one is other or each(one.cells, str).equals(each(other.cells, str))


def twins(first: Column, second: Column, columns: list[Column]) -> ValueError:
    """The error for two columns of one meaning. Only an exact copy may be dropped."""
    from openpyxl.utils import get_column_letter as letter

    i, j, name = first.number, second.number, second.name
    remedy = f"Keep the second under a name of its own, as in columns={{{j}: 'other {name}'}}"
    if _are_equal(first, second):
        remedy = f"They are equal, so drop one with columns={{{j}: None}}"
    elif name not in QUANTITIES and first.text == second.text:
        starts = [c.number - i + 1 for c in columns if c.text == first.text]
        ends = [*(start - 1 for start in starts[1:]), max(c.number for c in columns)]
        ranges = [f"{letter(a)}:{letter(b)}" for a, b in zip(starts, ends, strict=True)]
        remedy = f"If the table continues there, or another starts, say data_range={ranges}"
    elif name == "age":
        remedy += f", or say columns={{{j}: 'width'}} if it holds the lengths of the age groups"
    elif name in QUANTITIES and not any(c.name == "sex" or c.sex or c.age for c in columns):
        held = f"{name} {first.year.start}" if first.year else name
        remedy += (
            f", or give their sexes, as in columns={{{i}: 'male {held}', {j}: 'female {held}'}}"
        )
    both = f"Columns {i} ({first.text!r}) and {j} ({second.text!r})"
    return ValueError(f"{both} are duplicates by name: both hold {name}. {remedy}.")


def value_columns(
    table: Table, keys: dict[str, Column], names: list[str], options: Options
) -> list[Column]:
    """Find the columns of numbers, and name those headed only by a year, an age or a sex."""
    for column in table.columns:
        for key in set(ACROSS) & set(keys):
            if column.name in QUANTITIES and getattr(column, key) == "total":
                column.sex = None
            elif column.name in QUANTITIES and getattr(column, key):
                column.name = None  # "Deaths 1990" beside a column of years is the user's own
    found = [column for column in table.columns if column.name in QUANTITIES]
    if options.quantity_column is not None:
        found = _split_by_quantity(table, keys, options)
    elif found and options.content and {column.name for column in found} != {options.content}:
        raise ValueError(
            "content= is for tables whose headers are only years, ages or sexes. Name the "
            "columns of this one with columns=."
        )
    elif not found:
        found = _columns_across(table.columns, keys, options)
        if not found:
            raise _nothing_found([c.text for c in table.columns if c.text and not c.name])
        content = options.content or _content(table.title, names, found)
        for column in found:
            column.name = content
    if not any(column.sex in ("female", "male") for column in found):
        for column in found:
            column.sex = None  # "Total deaths" on their own are just deaths
    elif "sex" not in keys:
        _complete_sexes(found, table.columns, options)
    dated = {column.name for column in found if column.year}
    for column in [column for column in found if dated and not column.year]:
        if not any(map(is_total, column.text.split())):
            raise ValueError(
                f"Column {column.text!r} names no year, though others do. Give it one, or a name "
                f"of its own, as in columns={{{column.number}: '{column.name} 1990'}}."
            )
        found.remove(column)
        if column.name not in dated:
            warn(f"Left out the column {column.text!r}, which names no year.")
    return found


def _complete_sexes(found: list[Column], columns: list[Column], options: Options) -> None:
    require_clear_sexes([word for column in found for word in re.findall(r"\w+", column.text)])
    named: dict[int, str] = {}
    for men in (column for column in found if column.notation and not column.sex):
        for women in (c for c in columns if men.text != c.text == men.text.replace("x", "y")):
            held = men.name if men.name in ("qx", "mx", "lx") else "<quantity>"
            named |= {men.number: f"male {held}", women.number: f"female {held}"}
    if named:
        raise ValueError(
            "The headers seem to use x for men and y for women. Give each column its sex and its "
            f"quantity, as in columns={named}."
        )
    # A column that says it is a total goes in silence, if its parts are there.
    by_sex = {column.name for column in found if column.sex in ("female", "male")}
    lost = [column for column in found if not column.sex or column.name not in by_sex]
    if lost and not options.total:
        warn(
            f"Left out {listing(lost)}, taken to be for both sexes together. Say total=True to keep"
            f" it, or give its sex, as in columns={{{lost[0].number}: 'male {lost[0].name}'}}."
        )
    for column in found:
        column.sex = column.sex or "total"


def _columns_across(
    columns: list[Column], keys: dict[str, Column], options: Options
) -> list[Column]:
    unnamed = [column for column in columns if not column.name and column.text]
    stated = options.across and options.across.replace("cohort", "year")
    for key in [stated] if stated else ACROSS[::-1]:
        if (found := [column for column in unnamed if getattr(column, key)]) and key not in keys:
            for column in (column for column in unnamed if column not in found):
                text, number = column.text, column.number
                if is_unknown(text):
                    warn(f"Left out the column {text!r}.")
                if is_total(text) or is_unknown(text):
                    columns.remove(column)
                elif number > found[0].number and (
                    re.match(r"\W?\d|#", text) or DATE.fullmatch(text)
                ):
                    raise ValueError(
                        f"Column {number}, {text!r}, is no {key} that can be read. Say what it "
                        f"stands for, as in columns={{{number}: {EXAMPLES[key]!r}}}, or None in "
                        "its place to drop it."
                    )
            return found
    return []


def _nothing_found(texts: list[str]) -> ValueError:
    advice = (
        f"Say what each holds, as in columns={{{(texts[-1] if texts else 2)!r}: ...}}, with 'qx' "
        "for probabilities of death, 'rate' for death rates, 'lx' for survivors, or 'deaths' or "
        "'exposure' for counts; or quantity_column= if a column names each row's quantity."
    )
    if sum(parse_age(text) is not None for text in texts) > 1:
        advice = (
            "If they are ages, and each row is a quantity, say across='age', quantity_column=1."
        )
    for text in (text for text in texts if _FORCE.search(plain(text))):
        advice = (
            f"{text!r} seems to be a force of mortality. Say columns={{{text!r}: 'rate'}} if it "
            "holds over each age interval; at exact ages it is about half a year early."
        )
    among = listing(map(repr, texts)) or "its headers"
    return ValueError(
        f"Found no deaths, exposure, rates or life-table columns among {among}. {advice}"
    )


def _content(title: list[str], names: list[str], columns: list[Column]) -> str:
    """Take the quantity from the title and the names, if they agree and the numbers allow it."""
    texts = [*(line for line in title if not NOTE.match(line)), *names]
    found = set().union(*map(quantities_in, texts))
    doubtful = any(_DERIVED.search(line) and quantities_in(line) for line in title)
    if found & set(COUNTS) and not any(split_unit(line)[1] for line in title):
        tops = [np.fmax(*Numbers(column.cells.head(200)).values.values()) for column in columns]
        values = pd.Series(np.concatenate(tops))
        survivors = all(len(top) > 1 and top[0] == 100_000 > top[1] for top in tops)
        # "Population" in a name often says only whose mortality it is.
        whose = "population" in found and re.search("mortalit|life|surviv", plain(" ".join(names)))
        doubtful |= bool(whose) and not any(map(quantities_in, title))
        doubtful |= survivors or bool((values[values > 0] < 1).mean() > 0.5)
    if len(found) != 1 or doubtful:
        raise ValueError(
            "Cannot tell what the numbers are from the headers, the title or the file's name. "
            f"Say so with content=, one of {listing(map(repr, QUANTITIES), most=13)}."
        )
    return found.pop()


def _split_by_quantity(table: Table, keys: dict[str, Column], options: Options) -> list[Column]:
    """Make a column of the rows of each quantity that the quantity column names."""
    wanted, columns = options.quantity_column, table.columns
    naming = next((c for c in columns if wanted in (c.text, c.number)), None)
    if naming is None:
        raise ValueError(f"quantity_column={wanted!r} is none of {[c.text for c in columns]}.")
    columns.remove(naming)
    free = [c for c in columns if c.text and c not in keys.values()]
    values = _columns_across(columns, keys, options) or [
        c for c in free if plain(c.text) == "value"
    ]
    if not (values := values or free * (len(free) == 1)):
        raise ValueError("Say which column holds the numbers, as in columns={'Amount': 'value'}.")
    replaced, found = options.replacements(naming.text, "quantity"), []
    codes, labels = distinct(each(naming.cells, str).mask(lambda texts: texts == "").ffill())
    for i, label in enumerate(labels):
        name = replaced.get(label, label)
        symbol = re.split(" [-\u2013] ", name)[0]  # as in "nqx - probability of dying"
        meant = Column(name, name) if label in replaced else parse_header(symbol)
        if name and meant.name not in QUANTITIES:
            raise ValueError(
                f"Line {naming.cells.index[codes == i][0]}: {name!r} is no known quantity. Say "
                f"which it is, as in replace={{'quantity': {{{label!r}: 'qx'}}}}, or None in its "
                "place to leave those rows out."
            )
        said: dict[str, Any] = {key: getattr(meant, key) for key in ("name", "notation", "unit")}
        found += [replace(c, text=name, cells=c.cells[codes == i], **said) for c in values if name]
    if not found:
        raise ValueError(f"No row is left: {naming} names no quantity.")
    table.columns = [column for column in columns if column not in values] + found
    return found


def own_columns(columns: list[Column]) -> dict[str, Column]:
    """Name the user's own columns, leaving out dropped and empty ones, and row numbers."""
    found: dict[str, Column] = {}
    for column in columns:
        if column.name or not (column.text or column.understood):
            continue
        cells, number = column.cells, column.number
        if not column.text or re.fullmatch(r"Unnamed: \d+", column.text):
            numbered = number == 1 and cells.is_unique
            numbered = numbered and (cells.dtype == int or _all(column, r"\d+"))
            if numbered and (cells.astype(int).diff().dropna() != 1).any():
                warn(
                    "Left out column 1, which has no header, as row numbers. Say "
                    "columns={1: 'name'} to keep it, or columns={1: None} to confirm."
                )
            if numbered or _all(column, ""):
                continue
            if _all(column, r"\d{3}([.,]\d+)?|"):
                raise ValueError(
                    f"Column {number} has no header, and looks like the rest of numbers that were "
                    "split at a comma. Put those numbers in quotation marks, or name the column "
                    f"with columns={{{number}: 'name'}}."
                )
        named = {parse_header(str(cell).partition(" - ")[0]).name for cell in cells.unique()[:20]}
        if len(held := named & set(QUANTITIES)) > 1:
            raise ValueError(
                f"Column {column.text!r} says the rows mix {listing(sorted(map(str, held)))}. "
                f"Say quantity_column={number}."
            )
        name = column.text or f"column {number}"
        found[f"{name} ({number})" if name in found else name] = column
    return found
