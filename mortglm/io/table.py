"""Reading a user's own table."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mortglm._messages import require_choice, warn
from mortglm.io.assemble import assemble
from mortglm.io.cells import WORKBOOK, sheet_rows, text_rows
from mortglm.io.frames import QUANTITIES
from mortglm.io.hmd import read_hmd
from mortglm.io.hmd_file import has_hmd_layout
from mortglm.io.layout import split_table
from mortglm.io.numbers import MARKS
from mortglm.io.options import Options
from mortglm.io.source import FilePath, decode, read_bytes

_GUESSED = "The file is not UTF-8, and was read as Windows-1252."
_ENCODINGS = "say encoding=, such as 'cp1250' or 'shift_jis'"


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    content: str | None = None,
    columns: Mapping[str | int, str | None] | None = None,
    decimal: str | None = None,
    units: Mapping[str, float] | None = None,
    replace: Mapping[str, Mapping[Any, Any]] | None = None,
    skip_lines: Collection[int] = (),
    single_ages: bool | None = None,
    open_last: bool | None = None,
    total: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel table, long or age-by-year, into the long frame.

    The encoding, separator, decimal mark, header row and layout are worked out from the file.
    Titles, footnotes, empty rows and totals are left out. Most files need no keyword: where one
    is ambiguous, the message names the keyword that settles it.

    Parameters
    ----------
    path : str or path
        A text file or an Excel workbook (.xlsx or .xls) of up to 100 MB.
    sheet : str or int, optional
        The sheet's name or its position from 0, where several hold a table.
    content : str, optional
        What the numbers are ("deaths", "exposure", "rate", "qx", ...), where the headers are only
        years, ages or sexes. By default the title, the sheet's name or the file's name must tell.
    columns : dict, optional
        From a header, or a column's number counted from 1, to its name in the result:
        ``{"Lives": "exposure"}``. None drops the column. A name may include a sex or a year, as
        in ``{3: "male deaths 1990"}``.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as 1.234 leave it open.
    units : dict, optional
        What to multiply a column of the result by, in place of any unit that the file states:
        ``{"rate": 0.001}`` for rates per 1,000.
    replace : dict, optional
        For each column, cells to read as others: ``{"sex": {1: "male", 2: "female"}}``. None
        stands for a missing number; for an age, a year or a sex it leaves the row out.
    skip_lines : list of int, optional
        Lines, or rows of a sheet, to leave out, counted from 1.
    single_ages : bool, optional
        Whether ages such as 60, 65, 70 are single years of age, and not the starts of groups.
    open_last : bool, optional
        Whether a last age without a plus is an open group. By default it is one, with a warning,
        only after abridged ages or if it is 110.
    total : bool, default False
        Also return both sexes together, as ``sex == "total"``. Those rows count everybody a
        second time. They are always returned if the table holds nothing else.
    encoding : str, optional
        The encoding of a text file that is not UTF-8, UTF-16, UTF-32 or Windows-1252.

    Returns
    -------
    DataFrame
        ``age`` and ``width`` (``inf`` for an open group) and, as far as the table has them,
        ``sex``, ``year``, ``cohort``, ``deaths``, ``exposure``, ``rate``, ``population`` and
        life-table columns, followed by your other columns. Rows are sorted by sex, year and age.

    Raises
    ------
    ValueError
        If the table is ambiguous or damaged.

    See Also
    --------
    read_hmd : Read and join files of the Human Mortality Database.
    """
    options = Options(
        columns=columns or {},
        content=content,
        decimal=decimal,
        units=units or {},
        replace=replace or {},
        skip_lines=frozenset(skip_lines),
        single_ages=single_ages,
        open_last=open_last,
        total=total,
    )
    _require_valid(options)
    path = Path(path)
    raw = read_bytes(path)
    text, guessed = ("", False) if raw.startswith(WORKBOOK) else decode(raw, path.name, encoding)
    adjusted = columns or decimal or units or replace or skip_lines or open_last is not None
    if has_hmd_layout(text) and not (adjusted or content or encoding):
        return read_hmd(path, total=total)
    try:
        if not text:
            rows, name = sheet_rows(raw, sheet, options)
            return assemble(split_table(rows, options), [path.stem, name], False, options)
        if sheet is not None:
            raise ValueError("It is a text file, which has no sheets. Leave sheet= out.")
        rows, separator = text_rows(text, options)
        frame = assemble(split_table(rows, options), [path.stem], separator == ",", options)
    except ValueError as error:
        message = f"{path.name}: {error}"
        if guessed and (str(error).startswith("Found no") or "\ufffd" in message):
            message += f" {_GUESSED} If its letters look wrong, {_ENCODINGS}."
        raise ValueError(message) from error.__cause__
    if guessed:
        _warn_of_guessed_letters(frame)
    return frame


def _require_valid(options: Options) -> None:
    require_choice("decimal", options.decimal, [None, *MARKS])
    require_choice("content", options.content, [None, *QUANTITIES])
    if not all(isinstance(pairs, Mapping) for pairs in options.replace.values()):
        raise ValueError("replace= takes a dict for each column, as in {'deaths': {'-': 0}}.")
    if not all(0 < factor < math.inf for factor in options.units.values()):
        raise ValueError("units= takes positive factors, as in {'rate': 0.001}.")


def _warn_of_guessed_letters(frame: pd.DataFrame) -> None:
    """Only the user's own text depends on the code page, so only that deserves a warning."""
    texts = [*frame, *pd.unique(frame.select_dtypes(exclude="number").to_numpy().ravel())]
    if foreign := [text for text in map(str, texts) if not text.isascii()]:
        warn(
            f"{_GUESSED} If {foreign[0]!r} is misspelt, {_ENCODINGS}; encoding='cp1252' "
            "confirms it."
        )
