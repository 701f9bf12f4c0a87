"""From a table's columns of cells to long rows, indexed by the line that each came from."""

import contextlib
import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io import roles
from mortglm.io.keys import from_last_birthday, join_bounds, key_values, read_keys
from mortglm.io.labels import plain
from mortglm.io.layout import Table
from mortglm.io.long_frame import COUNTS, QUANTITIES, as_cohorts, stack, whole_as_integers
from mortglm.io.notation import set_aside_commutation, settle_notation
from mortglm.io.numbers import Numbers, distinct, each
from mortglm.io.options import Options
from mortglm.io.units import require_plausible, to_plain_units
from mortglm.io.vocabulary import Column

_PADDED = re.compile(r"0\d")
_BY_COHORT = re.compile(
    r"cohort|years? of birth|birth.?year|generation|geburtsjahr|annees? de naissance"
)


def assemble(table: Table, names: list[str], options: Options) -> pd.DataFrame:
    """Build the long rows; `names` are the file's and the sheet's, which may say what it holds."""
    lines = table.columns[0].cells.index
    known = {plain(word) for c in table.columns for word in (c.text, c.name) if word}
    join_bounds(table.columns)
    set_aside_commutation(table.columns)
    named = [c for c in table.columns if options.quantity_column not in (c.text, c.number)]
    keys = roles.key_columns(named)
    values = roles.value_columns(table, keys, names, options)
    own = roles.own_columns(table.columns)
    known |= {"quantity", *(plain(str(column.name)) for column in values)}
    if unknown := [name for name in options.replace if plain(name) not in known]:
        raise ValueError(f"replace= names {listing(unknown)}, but the table has no such column.")

    rows = read_keys(keys, options) if keys else pd.DataFrame(index=lines)
    numbers = {c: _numbers(c, rows.index, lines, options) for c in [*values, *own.values()]}
    usual = _usual_mark({column: numbers[column] for column in values}, table, options)
    for column in values:
        column.values = numbers[column].read(options.decimal, usual)
    settle_notation(values, list(own.values()))
    to_plain_units(values, table, options)
    for name, column in own.items():
        rows[name] = _own_values(numbers[column], options.decimal, usual)
    if not options.total and any(column.sex in ("female", "male") for column in values):
        values = [column for column in values if column.sex != "total"]
    frame = _stacked(rows, values, table, options)
    if options.across == "cohort":
        frame = as_cohorts(frame)
        if "lx" in frame:  # zeros before a cohort's first survivors are padding
            by = [frame[name].to_numpy() for name in ("sex", "cohort") if name in frame]
            first = frame["age"].where(frame["lx"] > 0).groupby(by).transform("min")
            frame = frame[~(frame["age"] < first).to_numpy()]
    elif not (options.across or options.year) and "year" in frame and "cohort" not in frame:
        _doubt_years(table, names, keys, values)
    require_plausible(frame, options)
    return from_last_birthday(frame, table, options)


def _numbers(column: Column, kept: pd.Index, lines: pd.Index, options: Options) -> Numbers:
    if len(kept) < len(lines):
        column.cells = column.cells[column.cells.index.isin(kept)]
    if replaced := options.replacements(column.name, column.text):
        column.cells = each(column.cells, lambda cell: replaced.get(cell, cell))
    across = column.name and (column.year or column.age or column.sex)
    return Numbers(column.cells, str(column.name if across else column.text))


def _usual_mark(columns: dict[Column, Numbers], table: Table, options: Options) -> str | None:
    """The decimal mark that the table's numbers prove, or else that its separator implies."""
    proven = table.proven_marks.union(*(numbers.proven for numbers in columns.values()))
    if options.decimal or len(proven) > 1 or not (proven or table.comma_separated):
        return None
    mark = min(proven, default=".")
    remedy = "If that is wrong, take the thousands separators out of the file"
    remedy = remedy if proven else "Say decimal=',' if the point separates thousands"
    for column, numbers in columns.items():
        for cell in [] if numbers.proven else numbers.ambiguous:
            if _is_unlikely(column, mark in cell) if proven else mark in cell:
                kind = "a decimal" if mark in cell else "thousands"
                warn(
                    f"Read {cell!r} in column {numbers.name!r} as {kind}; decimal={mark!r} "
                    f"confirms it. {remedy}."
                )
                return mark
    return mark


def _is_unlikely(column: Column, as_decimals: bool) -> bool:
    """Whether cells such as 1,234 may well follow another custom than the other columns do."""
    if not as_decimals:
        return column.name in ("ax", "ex") and column.notation != "Ex"
    is_count = column.name in (*COUNTS, "lx", "dx", "Lx", "Tx") or column.notation == "Ex"
    return (is_count and not column.unit) or each(column.cells, str.isdecimal, bool).any()


def _own_values(column: Numbers, decimal: str | None, usual: str | None) -> Any:
    """Give a user's own column as numbers if it clearly holds numbers, and else as text."""
    with contextlib.suppress(ValueError):
        values = whole_as_integers(column.read(decimal, usual))
        if column.cells.dtype.kind in "iuf" or not each(column.cells, _PADDED.match, bool).any():
            return values
    codes, texts = distinct(column.cells)
    return pd.Categorical([str(text) or None for text in texts]).take(codes)


def _stacked(
    rows: pd.DataFrame, values: list[Column], table: Table, options: Options
) -> pd.DataFrame:
    """Repeat the rows for each sex, year or age that the headers name."""
    across = [key for key in roles.ACROSS if key not in rows and getattr(values[0], key)]
    present = {*across, *(["cohort"] if "year" in across or "cohort" in rows else [])}
    if options.across and options.across not in present:
        raise ValueError(f"across={options.across!r}, but no {options.across} heads a column.")
    if "age" not in [*rows, *across]:
        raise ValueError("Found no ages. Say which column has them, as in columns={1: 'age'}.")
    blocks: dict[tuple[Any, ...], dict[str, Column]] = defaultdict(dict)
    for column in values:
        part = column.text if options.quantity_column is not None else ""
        block = blocks[part, *(getattr(column, key) for key in across)]
        if (first := block.setdefault(str(column.name), column)) is not column:
            raise roles.twins(first, column, table.columns)
    parts = []
    for block in blocks.values():
        lines = next(iter(block.values())).values.index
        part = rows if len(lines) == len(rows) else rows.loc[lines]
        numbers = {name: column.values.to_numpy() for name, column in block.items()}
        parts.append(pd.DataFrame({**part, **numbers}, part.index, copy=False))
    frame, codes = stack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    for i, key in enumerate(across, 1):
        frame = frame.assign(**key_values(key, [labels[i] for labels in blocks], codes, options))
    if options.quantity_column is None:
        return frame
    # The rows of one cell become one. A quantity that stands twice keeps a second row.
    by = [name for name in frame if name not in QUANTITIES]
    cell = frame.groupby(by, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    quantity = pd.factorize(np.array([next(iter(block)) for block in blocks.values()]))[0][codes]
    cell = cell + len(frame) * frame.groupby([cell, quantity]).cumcount().to_numpy()
    merged = frame.drop(columns=by).groupby(cell, sort=False).first()
    return frame[~pd.Index(cell).duplicated()].assign(
        **{n: c.to_numpy() for n, c in merged.items()}
    )


def _doubt_years(
    table: Table, names: list[str], keys: dict[str, Column], values: list[Column]
) -> None:
    """Point out years that the title, or a diagonal edge of the data, shows to be of birth."""
    words = [*table.title, *([] if "year" in keys else [*names, *(c.text for c in values)])]
    doubtful = _BY_COHORT.search(plain(" ".join(words))) is not None
    remedy = "Say across='cohort' if they are years of birth, or across='year' if they are not."
    if "year" in keys:
        remedy = "If they are years of birth, name their column 'cohort' with columns=."
        doubtful = doubtful and not keys["year"].stated
    elif "age" in keys and len({len(column.values) for column in values}) == 1:
        filled = np.array([c.values > 0 if c.name == "lx" else c.values.notna() for c in values])
        years = np.array([column.year.start for column in values if column.year])
        for edge in (filled.argmax(axis=1), -filled[:, ::-1].argmax(axis=1)):
            doubtful |= len(set(years[edge != 0])) > 1 and np.ptp((years + edge)[edge != 0]) == 0
        if doubtful and values[0].name == "lx" and not filled[:, 0].all():
            raise ValueError(f"Survivors start at a different age under each year. {remedy}")
    if doubtful:
        warn(
            f"The table seems to be by cohort, but its years were read as calendar years. {remedy}"
        )
