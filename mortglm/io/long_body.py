"""Splitting a long, regular body with pandas, into the cells that going row by row would give."""

import io
import re
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm.io.numbers import NumberColumn, as_texts
from mortglm.io.options import Options
from mortglm.io.sheets import ALIGNED, Sheet, unwrapped
from mortglm.io.vocabulary import Column

Dtype: TypeAlias = type | str

_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_NO_MARK = "\x03"  # a decimal mark that no number has
_TEXT = "category"


def split_at_once(
    sheet: Sheet, first_line: int, samples: dict[Column, NumberColumn], options: Options
) -> pd.DataFrame | None:
    """Return the lines from `first_line` on as columns of numbers or text; None if pandas cannot.

    `samples` holds the first cells of each column.
    """
    if sheet.frame is not None and sheet.frame.shape[1] == len(samples):
        return pd.DataFrame(
            {
                position: cells if cells.dtype in (int, float) else as_texts(cells)
                for position, cells in sheet.frame.loc[first_line:].items()
            }
        )
    if sheet.text == "" or sheet.separator in (" ", ALIGNED) or not sheet.separator.isascii():
        return None

    mark = _decimal_mark(sheet.separator, samples, options)
    sampled = [_dtype(column, sample, sheet, mark, options) for column, sample in samples.items()]
    integers_as_text = [_TEXT if dtype is int else dtype for dtype in sampled]
    integer_values = [
        position
        for position, column in enumerate(samples)
        if column.holds_values and sampled[position] is int
    ]
    values_as_floats = list(integers_as_text)
    for position in integer_values:
        values_as_floats[position] = float

    # Later rows may contradict the first ones, so each attempt assumes less.
    for dtypes in (sampled, values_as_floats, integers_as_text, [_TEXT] * len(sampled)):
        cells = _read_csv(sheet, first_line, dict(enumerate(dtypes)), mark)
        if cells is None:
            continue
        unproven = [position for position in integer_values if dtypes[position] is float]
        if not any(_could_be_thousands(cells[position]) for position in unproven):
            return cells
    return None


def _decimal_mark(separator: str, samples: dict[Column, NumberColumn], options: Options) -> str:
    """Return the stated mark, or else the first that a column proves. It is not the separator."""
    if options.decimal is not None:
        return _NO_MARK if options.decimal == separator else options.decimal
    for sample in samples.values():
        marks = sample.proven_marks - {separator}
        if marks:
            return marks.pop()
    return _NO_MARK


def _could_be_thousands(values: pd.Series) -> bool:
    """Whether every fraction may have been written as 1,234 is."""
    return bool(values.max() < 1000 and values[values % 1 > 0].min() > 1)


def _dtype(
    column: Column, sample: NumberColumn, sheet: Sheet, mark: str, options: Options
) -> Dtype:
    """Return int or float for a column whose spelling will not be needed, and else text."""
    if options.replacements(column.name, column.text):
        return _TEXT
    is_extra = column.name is None and not column.holds_values
    if is_extra and (not sample.unreadable.empty or _has_leading_zeros(sheet)):
        return _TEXT  # a code such as 007 is no number
    if all(map(str.isdecimal, sample.cells)):
        return int
    if column.name == "width":
        return float if set(map(str.lower, sample.unreadable)) <= {"inf"} else _TEXT
    return float if sample.proven_marks == {mark} and sample.unreadable.empty else _TEXT


def _has_leading_zeros(sheet: Sheet) -> bool:
    """Whether any cell of the text may start as 007 does."""
    for before in ("\n", " ", '"', sheet.separator):
        if before in sheet.text and re.search(rf"{re.escape(before)}0\d", sheet.text):
            return True
    return False


def _read_csv(
    sheet: Sheet, first_line: int, dtypes: dict[int, Dtype], mark: str
) -> pd.DataFrame | None:
    """Return the cells by line, or None if the rows are ragged or do not have these types."""
    text = sheet.text.rstrip("\n") if sheet.text.endswith("\n\n") else sheet.text
    raw = text.encode()
    offset = len(b"".join(islice(io.BytesIO(raw), first_line - 1)))
    file = io.BytesIO(raw)
    file.seek(offset)
    float_positions = [position for position, dtype in dtypes.items() if dtype is float]
    try:
        with np.errstate(invalid="ignore"):  # pandas tries inf as an integer before it gives up
            cells = pd.read_csv(
                file,
                sep=sheet.separator,
                header=None,
                decimal=mark,
                dtype=dtypes,
                na_values={position: ["", "NA", "."] for position in float_positions},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **_precision_keywords(raw, mark),
            )
    except (ValueError, TypeError, OverflowError):  # ragged rows, or text among the numbers
        return None

    # A quoted cell may span lines, which would lose their numbers.
    n_lines = _count_lines(raw, offset) if b'"' in raw else len(cells)
    n_columns = len(dtypes)
    if cells.shape != (n_lines, n_columns):
        return None

    # pandas may take labels for numbers, and so lose their spelling.
    respelt = [
        position
        for position, dtype in dtypes.items()
        if dtype == _TEXT and cells[position].cat.categories.inferred_type != "string"
    ]
    if respelt:
        return _read_csv(sheet, first_line, dtypes | dict.fromkeys(respelt, object), mark)
    for position, dtype in dtypes.items():
        if dtype not in (int, float):
            cells[position] = _unwrapped_texts(cells[position])

    # pandas pads a short row, which then ends in an empty cell.
    last_column = cells[n_columns - 1]
    if (last_column.isna() | (last_column == "")).any():
        n_separators = raw.count(sheet.separator.encode(), offset)
        if n_separators != len(cells) * (n_columns - 1):
            return None
    cells.index += first_line
    return cells


def _count_lines(raw: bytes, offset: int) -> int:
    n_line_ends = raw.count(b"\n", offset)
    return n_line_ends if raw.endswith(b"\n") else n_line_ends + 1


def _unwrapped_texts(cells: pd.Series) -> pd.Categorical:
    column = cells.astype("category")
    texts = [unwrapped(text) for text in column.cat.categories]
    if column.hasnans:
        texts.append("")  # a missing cell's code is -1
    return pd.Categorical(texts).take(column.cat.codes)


def _precision_keywords(raw: bytes, mark: str) -> dict[str, str]:
    """Before 3.1, pandas rounds a number of over 15 digits rightly only if told to, and slowly."""
    if _PANDAS_VERSION >= (3, 1):
        return {}
    characters = f"123456789e-{mark}".encode()
    to_zeros = bytes.maketrans(characters, b"0" * len(characters))
    long_number = b"0" * 16
    for part in (raw[:10_000], raw):  # the start mostly settles it
        if long_number in part.translate(to_zeros):
            return {"float_precision": "round_trip"}
    return {}
