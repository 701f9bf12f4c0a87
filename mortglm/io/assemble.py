"""Turning a table's columns of cells into long rows, indexed by the line that each came from."""

import re
from collections import ChainMap, defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.io import roles
from mortglm.io.age_basis import to_exact_ages
from mortglm.io.keys import Key, join_bounds, key_values, read_keys
from mortglm.io.labels import YEAR_MARK, has_footnote, normalize
from mortglm.io.layout import RawTable, split_table
from mortglm.io.long_frame import (
    COUNTS,
    QUANTITIES,
    as_cohorts,
    is_improvement_scale,
    stack,
    whole_as_integers,
)
from mortglm.io.notation import resolve_symbols, set_aside_commutation
from mortglm.io.notes import warn_of_qualifying_notes
from mortglm.io.numbers import (
    UNCALCULATED,
    UNCALCULATED_REMEDY,
    NumberColumn,
    distinct_texts,
    factorize_cells,
    map_cells,
)
from mortglm.io.options import Options
from mortglm.io.plausibility import check_values
from mortglm.io.sheets import Sheet
from mortglm.io.units import convert_units
from mortglm.io.vocabulary import Column

_LEADING_ZERO = re.compile(r"0\d")
_BY_COHORT = re.compile(
    r"cohort|years? of birth|birth.?year|generation|geburtsjahr|annees? de naissance"
)


class _BlockLabel(NamedTuple):
    """What the value columns of one block of long rows have in common."""

    quantity_text: str  # the cell of the quantity column, or "" if there is no such column
    keys: tuple[Key, ...]  # the sex, year or age that their headers name


class ParsedTable(NamedTuple):
    """Long rows indexed by line, with what the file says about them.

    `are_widths_stated` is False if the widths were inferred from the ages alone.
    `unit_factors` holds what the file's numbers of each quantity were multiplied by.
    """

    frame: pd.DataFrame
    notes: list[str]
    age_basis: str | None
    are_widths_stated: bool
    unit_factors: dict[str, float]


def parse_sheet(sheet: Sheet, source_names: list[str], options: Options) -> ParsedTable:
    """Read a sheet's table. `source_names`, the file's and the sheet's, may say what it holds."""
    ranges = options.data_range or (None,)
    tables = [split_table(sheet, options, cell_range) for cell_range in ranges]
    footnotes = list(chain.from_iterable(table.footnotes for table in tables))
    for table in tables:
        table.footnotes = footnotes  # one under one half of a folded table is meant for both
    parsed = combine([_assemble(table, source_names, options) for table in tables])
    warn_of_qualifying_notes(parsed.notes, parsed.frame, parsed.unit_factors, options)
    return parsed


def combine(tables: list[ParsedTable]) -> ParsedTable:
    """Stack tables. The result has an age basis only if they all have the same."""
    bases = {table.age_basis for table in tables}
    return ParsedTable(
        frame=stack([table.frame for table in tables]),
        notes=list(chain.from_iterable(table.notes for table in tables)),
        age_basis=bases.pop() if len(bases) == 1 else None,
        are_widths_stated=all(table.are_widths_stated for table in tables),
        unit_factors=dict(ChainMap(*(table.unit_factors for table in tables))),
    )


def _assemble(table: RawTable, source_names: list[str], options: Options) -> ParsedTable:
    """Build the long rows of one table."""
    lines = table.columns[0].cells.index
    headers = [column.text for column in table.columns]
    header_names = [column.name for column in table.columns]
    notes = [*table.title, *table.footnotes, *_marked_year_notes(table.columns)]
    uncalculated = _uncalculated_lines(table.columns)

    join_bounds(table.columns)
    set_aside_commutation(table.columns)
    keys = roles.key_columns(
        [col for col in table.columns if options.quantity_column not in (col.text, col.number)]
    )
    values = roles.value_columns(table, keys, source_names, options)
    extras = roles.extra_columns(table.columns, options)
    roles.warn_of_unread_columns(list(extras.values()), values, keys)
    value_names = [column.name for column in values]
    _check_replaced_columns([*headers, *header_names, *value_names, *keys, "quantity"], options)
    if is_improvement_scale(value_names) and options.open_last is None:
        options = replace(options, open_last=False)  # a scale has no open group to infer

    rows = read_keys(keys, values, options) if keys else pd.DataFrame(index=lines)
    if len(rows) < len(lines):
        for column in [*values, *extras.values()]:
            column.cells = column.cells[column.cells.index.isin(rows.index)]
    _warn_of_uncalculated(uncalculated, rows.index)

    table_mark = _read_values(values, table, options)
    extra_numbers = {name: _number_column(column, options) for name, column in extras.items()}
    resolve_symbols(values, list(extras.values()))
    unit_factors = convert_units(values, table, options)
    for name, numbers in extra_numbers.items():
        rows[name] = _extra_values(numbers, options.decimal, table_mark)

    if not options.total and any(column.sex in ("female", "male") for column in values):
        values = [column for column in values if column.sex != "total"]
    frame = _stack_values(rows, values, table, options)
    if options.across == "cohort":
        frame = _without_leading_zero_survivors(as_cohorts(frame))
    elif not (options.across or options.year) and "year" in frame and "cohort" not in frame:
        _warn_if_years_are_cohorts(table, source_names, keys, values)
    check_values(frame, unit_factors, options)
    frame, age_basis = to_exact_ages(frame, table, options)
    are_widths_stated = "width" in keys or options.single_ages is not None
    return ParsedTable(frame, notes, age_basis, are_widths_stated, unit_factors)


def _marked_year_notes(columns: list[Column]) -> list[str]:
    """Return a note of the years that carry a mark, as "2023 (p)" and "2023*" do."""
    labels = [column.text for column in columns if column.year]
    for column in columns:
        if column.name == "year" and column.cells.dtype.kind not in "iuf":
            labels += distinct_texts(column.cells)
    mark = re.compile(rf"\d{YEAR_MARK}$", re.I)
    marked = [label for label in labels if has_footnote(label) or mark.search(label)]
    return [f"Marked years: {', '.join(marked)}"] if marked else []


def _uncalculated_lines(columns: list[Column]) -> dict[str, pd.Index]:
    """Return, by header, the lines at which a column has a formula with no stored result."""
    lines = {}
    for column in columns:
        if column.text != "" and column.cells.dtype == object:
            lines[str(column)] = column.cells.index[column.cells.to_numpy() == UNCALCULATED]
    return lines


def _warn_of_uncalculated(lines_by_column: dict[str, pd.Index], kept_lines: pd.Index) -> None:
    for column, lines in lines_by_column.items():
        if len(lines) > 0 and lines.isin(kept_lines).any():
            warn(
                f"On lines {listing(lines.intersection(kept_lines))}, {column} has formulas with "
                f"no stored result, which were read as missing. {UNCALCULATED_REMEDY}"
            )


def _check_replaced_columns(names: list[str | None], options: Options) -> None:
    valid = {normalize(name) for name in names if name}
    absent = [name for name in options.replace if normalize(name) not in valid]
    if absent:
        raise ValueError(f"replace= names {listing(absent)}, but the table has no such column.")


def _number_column(column: Column, options: Options) -> NumberColumn:
    """Apply ``replace=`` to the column's cells, and parse them under both decimal marks."""
    replacements = options.replacements(column.name, column.text)
    if replacements:
        column.cells = map_cells(column.cells, lambda cell: replacements.get(cell, cell))
    # Messages name the quantity if several columns hold it, so that one replace= mends them all.
    if column.name is not None and (column.year or column.age or column.sex):
        return NumberColumn(column.cells, column.name)
    return NumberColumn(column.cells, column.text)


def _read_values(columns: list[Column], table: RawTable, options: Options) -> str | None:
    """Set the values of the columns, and return the table's decimal mark if it has one."""
    numbers = {column: _number_column(column, options) for column in columns}
    table_mark = _table_mark(numbers, table, options)
    for column in columns:
        column.values = numbers[column].read(options.decimal, table_mark)
    return table_mark


def _table_mark(
    columns: dict[Column, NumberColumn], table: RawTable, options: Options
) -> str | None:
    """Return the decimal mark that the table's numbers prove, or that its separator implies."""
    proven_marks = set(table.proven_marks)
    for numbers in columns.values():
        proven_marks |= numbers.proven_marks
    if options.decimal is not None or len(proven_marks) > 1:
        return None
    if not proven_marks and not table.is_comma_separated:
        return None
    mark = min(proven_marks, default=".")
    _warn_of_unlikely_mark(columns, mark, is_proven=bool(proven_marks))
    return mark


def _warn_of_unlikely_mark(
    columns: dict[Column, NumberColumn], mark: str, *, is_proven: bool
) -> None:
    """Warn of the first cell such as 1,234 for which the table's mark may well be wrong."""
    if is_proven:
        remedy = "If that is wrong, take the thousands separators out of the file"
    else:
        remedy = "Say decimal=',' if the point separates thousands"
    for column, numbers in columns.items():
        if numbers.proven_marks:
            continue
        for cell in numbers.ambiguous:
            as_decimal = mark in cell
            is_unlikely = _is_unlikely(column, as_decimal=as_decimal) if is_proven else as_decimal
            if is_unlikely:
                reading = "a decimal" if as_decimal else "thousands"
                warn(
                    f"Read {cell!r} in column {numbers.name!r} as {reading}; decimal={mark!r} "
                    f"confirms it. {remedy}."
                )
                return


def _is_unlikely(column: Column, *, as_decimal: bool) -> bool:
    """Whether the column's quantity is unlikely to have three decimals, or to be in thousands."""
    if not as_decimal:
        return column.name in ("ax", "ex") and column.symbol != "Ex"
    is_count = column.name in (*COUNTS, "lx", "dx", "Lx", "Tx") or column.symbol == "Ex"
    if is_count and column.unit is None:
        return True
    return bool(map_cells(column.cells, str.isdecimal, bool).any())


def _extra_values(
    column: NumberColumn, decimal: str | None, table_mark: str | None
) -> pd.Series | pd.Categorical:
    """Return an extra column as numbers if it clearly holds numbers, and else as text."""
    cells = column.cells
    with suppress(ValueError):
        values = whole_as_integers(column.read(decimal, table_mark))
        if cells.dtype.kind in "iuf" or not map_cells(cells, _LEADING_ZERO.match, bool).any():
            return values
    codes, texts = factorize_cells(cells)
    return pd.Categorical(
        [None if text in ("", UNCALCULATED) else str(text) for text in texts]
    ).take(codes)


def _stack_values(
    rows: pd.DataFrame, values: list[Column], table: RawTable, options: Options
) -> pd.DataFrame:
    """Repeat the rows for each sex, year or age that the headers name, with their values."""
    across = [key for key in roles.ACROSS if key not in rows and getattr(values[0], key)]
    _check_keys_across(rows, across, options)

    blocks: dict[_BlockLabel, dict[str, Column]] = defaultdict(dict)
    for column in values:
        quantity_text = "" if options.quantity_column is None else column.text
        block = blocks[_BlockLabel(quantity_text, tuple(getattr(column, key) for key in across))]
        first = block.setdefault(str(column.name), column)
        if first is not column:
            raise roles.duplicate_error(first, column, table.columns)

    parts = [_block_frame(rows, block) for block in blocks.values()]
    frame = stack(parts)
    block_of_row = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    for position, key in enumerate(across):
        labels = [label.keys[position] for label in blocks]
        frame = frame.assign(**key_values(key, labels, block_of_row, options))
    if options.quantity_column is None:
        return frame

    quantity_of_block, _ = pd.factorize(np.array([next(iter(block)) for block in blocks.values()]))
    return _merge_quantities(frame, quantity_of_block[block_of_row])


def _check_keys_across(rows: pd.DataFrame, across: list[str], options: Options) -> None:
    possible = set(across)
    if "year" in across or "cohort" in rows:
        possible.add("cohort")
    if options.across is not None and options.across not in possible:
        raise ValueError(f"across={options.across!r}, but no {options.across} heads a column.")
    if "age" not in rows and "age" not in across:
        raise ValueError("Found no ages. Name their column with columns={<its number>: 'age'}.")


def _block_frame(rows: pd.DataFrame, block: dict[str, Column]) -> pd.DataFrame:
    """Return the keys and extra columns of a block's lines, with its values."""
    lines = next(iter(block.values())).values.index
    if len(lines) != len(rows):
        rows = rows.loc[lines]
    numbers = {name: column.values.to_numpy() for name, column in block.items()}
    return pd.DataFrame({**rows, **numbers}, rows.index, copy=False)


def _merge_quantities(frame: pd.DataFrame, quantity_of_row: Array) -> pd.DataFrame:
    """Merge the rows that have the same keys. A quantity that stands twice keeps a second row."""
    keys = [name for name in frame if name not in QUANTITIES]
    group = frame.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    n_earlier_copies = frame.groupby([group, quantity_of_row]).cumcount().to_numpy()
    group = group + len(frame) * n_earlier_copies

    merged = frame.drop(columns=keys).groupby(group, sort=False).first()
    first_rows = frame[~pd.Index(group).duplicated()]
    return first_rows.assign(**{name: values.to_numpy() for name, values in merged.items()})


def _without_leading_zero_survivors(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the zeros before a cohort's first survivors, which are only padding."""
    if "lx" not in frame:
        return frame
    cohorts = [frame[name].to_numpy() for name in ("sex", "cohort") if name in frame]
    first_age = frame["age"].where(frame["lx"] > 0).groupby(cohorts).transform("min")
    return frame[~(frame["age"] < first_age).to_numpy()]


def _warn_if_years_are_cohorts(
    table: RawTable, source_names: list[str], keys: dict[str, Column], values: list[Column]
) -> None:
    """Warn of years that the title, or a diagonal edge of the data, shows to be of birth."""
    if "year" in keys:
        seem_cohorts = _mentions_cohorts(table.title) and not keys["year"].is_stated
        remedy = "If they are years of birth, name their column 'cohort' with columns=."
    else:
        headers = [column.text for column in values]
        seem_cohorts = _mentions_cohorts([*table.title, *source_names, *headers])
        remedy = "Say across='cohort' if they are years of birth, or across='year' if they are not."

        is_matrix = "age" in keys and len({len(column.values) for column in values}) == 1
        if is_matrix:
            is_filled = np.array([_is_filled(column) for column in values])  # years by ages
            years = np.array([column.year.start for column in values if column.year])
            seem_cohorts = seem_cohorts or _has_diagonal_edge(is_filled, years)
            if seem_cohorts and values[0].name == "lx" and not is_filled[:, 0].all():
                raise ValueError(f"Survivors start at a different age under each year. {remedy}")
    if seem_cohorts:
        warn(
            f"The table seems to be by cohort, but its years were read as calendar years. {remedy}"
        )


def _mentions_cohorts(texts: list[str]) -> bool:
    return _BY_COHORT.search(normalize(" ".join(texts))) is not None


def _is_filled(column: Column) -> pd.Series:
    return column.values > 0 if column.name == "lx" else column.values.notna()


def _has_diagonal_edge(is_filled: Array, years: Array) -> bool:
    """Whether the columns that start late, or end early, do so at one value of year + age."""
    rows_after_start = is_filled.argmax(axis=1)
    rows_before_end = is_filled[:, ::-1].argmax(axis=1)
    for offsets in (rows_after_start, -rows_before_end):
        is_short = offsets != 0
        if len(set(years[is_short])) > 1 and np.ptp((years + offsets)[is_short]) == 0:
            return True
    return False
