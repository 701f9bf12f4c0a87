"""Splitting a long, regular body with pandas, into the cells that going row by row would give."""

import io
import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mortglm.io.numbers import Numbers, each
from mortglm.io.options import Options
from mortglm.io.sheets import ALIGNED, Sheet, unwrapped
from mortglm.io.vocabulary import Column

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_NO_MARK, _TEXT = "\x03", "category"


def split_at_once(
    sheet: Sheet, first: int, sample: dict[Column, Numbers], options: Options
) -> pd.DataFrame | None:
    """Give the lines from `first` on as columns of numbers or of text; None if pandas cannot."""
    if sheet.frame is not None and sheet.frame.shape[1] == len(sample):
        columns = sheet.frame.loc[first:].items()
        return pd.DataFrame({i: c if c.dtype in (int, float) else each(c, str) for i, c in columns})
    if not sheet.text or sheet.separator in (" ", ALIGNED) or not sheet.separator.isascii():
        return None
    marks = (mark for numbers in sample.values() for mark in numbers.proven - {sheet.separator})
    mark = options.decimal or next(marks, _NO_MARK)
    mark = _NO_MARK if mark == sheet.separator else mark
    hoped = [_type(column, numbers, sheet, mark, options) for column, numbers in sample.items()]
    sure = [_TEXT if kind is int else kind for kind in hoped]
    likely = [
        float if c.holds_values and hoped[i] is int else sure[i] for i, c in enumerate(sample)
    ]
    # Later rows may belie the first ones, so ever less is assumed.
    for types in (hoped, likely, sure, [_TEXT] * len(hoped)):
        cells = _split(sheet, first, dict(enumerate(types)), mark)
        unproven = (i for i, kind in enumerate(types) if kind is float and hoped[i] is int)
        if cells is not None and not any(_could_be_thousands(cells[i]) for i in unproven):
            return cells
    return None


def _could_be_thousands(values: pd.Series) -> bool:
    """Whether every fraction may have been written as 1,234 is."""
    return bool(values.max() < 1000 and values[values % 1 > 0].min() > 1)


def _type(column: Column, sample: Numbers, sheet: Sheet, mark: str, options: Options) -> Any:
    """Give int or float for a column whose spelling will not be needed."""
    if options.replacements(column.name, column.text):
        return _TEXT
    if not (column.name or column.holds_values):  # a code such as 007 is no number
        starts = (start for start in f'\n "{sheet.separator}' if start in sheet.text)
        if len(sample.unread) or any(re.search(rf"{re.escape(s)}0\d", sheet.text) for s in starts):
            return _TEXT
    if all(map(str.isdecimal, sample.cells)):
        return int
    if column.name == "width":
        return float if set(map(str.lower, sample.unread)) <= {"inf"} else _TEXT
    return float if sample.proven == {mark} and sample.unread.empty else _TEXT


def _split(sheet: Sheet, first: int, types: dict[int, Any], mark: str) -> pd.DataFrame | None:
    body = (sheet.text.rstrip("\n") if sheet.text.endswith("\n\n") else sheet.text).encode()
    start, width = len(b"".join(islice(io.BytesIO(body), first - 1))), len(types)
    (file := io.BytesIO(body)).seek(start)
    try:
        with np.errstate(invalid="ignore"):  # pandas tries inf as an integer before it gives up
            cells = pd.read_csv(
                file,
                sep=sheet.separator,
                header=None,
                decimal=mark,
                dtype=types,
                na_values={i: ["", "NA", "."] for i in types if types[i] is float},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **_precision(body, mark),
            )
    except (ValueError, TypeError, OverflowError):  # ragged rows, or text among the numbers
        return None
    # A quoted cell may span lines, which would lose their numbers.
    lines = body.count(b"\n", start) + (not body.endswith(b"\n")) if b'"' in body else len(cells)
    if cells.shape != (lines, width):
        return None
    # pandas may take labels for numbers, and so lose their spelling.
    labels = (i for i in types if types[i] == _TEXT)
    if lost := [i for i in labels if cells[i].cat.categories.inferred_type != "string"]:
        return _split(sheet, first, types | dict.fromkeys(lost, object), mark)
    for i in (i for i in types if types[i] not in (int, float)):
        column = cells[i].astype("category")
        texts = [*map(unwrapped, column.cat.categories), *[""] * column.hasnans]
        cells[i] = pd.Categorical(texts).take(column.cat.codes)  # a missing cell's code is -1
    # pandas pads a short row, which then ends in an empty cell.
    padded = (cells[width - 1].isna() | (cells[width - 1] == "")).any()
    if padded and body.count(sheet.separator.encode(), start) != len(cells) * (width - 1):
        return None
    cells.index += first
    return cells


def _precision(body: bytes, mark: str) -> dict[str, str]:
    """Before 3.1, pandas rounds a number of over 15 digits rightly only if told to, and slowly."""
    as_zeros = bytes.maketrans(f"123456789e-{mark}".encode(), b"0" * 12)
    is_long = (b"0" * 16 in part.translate(as_zeros) for part in (body[:10_000], body))
    return {"float_precision": "round_trip"} if _PANDAS < (3, 1) and any(is_long) else {}
