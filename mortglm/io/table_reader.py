"""Reading a table: a publisher's, or a user's own."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortglm._frames import to_pandas
from mortglm._messages import held_back, issue, listing, require_choice, warn
from mortglm.io.assemble import assemble
from mortglm.io.files import OLE_SIGNATURE, ZIP_SIGNATURE, FilePath, decode, read_bytes
from mortglm.io.header_search import find_header, split_text
from mortglm.io.hmd_file import has_hmd_layout
from mortglm.io.hmd_reader import read_hmd
from mortglm.io.layout import split_table
from mortglm.io.long_frame import finish, stack
from mortglm.io.options import Options
from mortglm.io.publishers import PUBLISHERS, Page
from mortglm.io.sheets import Sheet, frame_sheet, text_sheet
from mortglm.io.workbooks import workbook_sheets
from mortglm.io.xtbml import xtbml_sheet

_GUESSED = "The file is not UTF-8, and was read as Windows-1252."
_ENCODINGS = "say encoding=, such as 'cp1250' or 'shift_jis'"
_LAYOUT = {"header_rows", "data_range", "across", "quantity_column"}
_CORRECTIONS = {"content", "columns", "units", "replace", "skip_lines"}


def read_table(
    path: FilePath | pd.DataFrame,
    *,
    publisher: str | None = "auto",
    sheet: str | int | None = None,
    separator: str | None = None,
    header_rows: int | Sequence[int] | None = None,
    data_range: str | Sequence[str] | None = None,
    skip_lines: Collection[int] = (),
    across: str | None = None,
    quantity_column: str | int | None = None,
    content: str | None = None,
    columns: Mapping[str | int, str | None] | None = None,
    decimal: str | None = None,
    units: Mapping[str, float] | None = None,
    replace: Mapping[str, Mapping[Any, Any]] | None = None,
    sex: str | None = None,
    year: int | str | None = None,
    age_basis: str | None = None,
    single_ages: bool | None = None,
    open_last: bool | None = None,
    total: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read an official life table, or a table of your own, into the long frame.

    What no keyword says is worked out from the file; where that is ambiguous, the message names
    the keyword that settles it. Titles, footnotes, empty rows and totals are left out. Lines and
    columns are counted from 1.

    Parameters
    ----------
    path : str, path or DataFrame
        Text, an Excel workbook or XTbML, of up to 100 MB. A DataFrame's header is its line 1.
    publisher : str or None, default "auto"
        Whose layout the file has: "ons", "ssa", "nchs", "destatis", "insee", "who", "eurostat",
        "wonder" or "soa". "auto" recognises them, and None does not.
    sheet : str or int, optional
        The sheet's name or its position from 0. By default, all of a publisher's are read.
    separator : str, optional
        The character between the cells of a text file.
    header_rows : int or list of int, optional
        The lines of the header; ``[]`` if there is none, and `columns` names each by its number.
    data_range : str or list of str, optional
        The cells to read, as "B3:F90", "3:90" or "B:F", with the header unless `header_rows`
        gives it. Columns are then counted within the range. Several ranges are stacked.
    skip_lines : list of int, optional
        Lines, or rows of a sheet, to leave out.
    across : {"year", "cohort", "age", "sex"}, optional
        What runs across the top. With "cohort", ``year`` is ``cohort + age``.
    quantity_column : str or int, optional
        The column that says which quantity each row holds; `replace` knows it as "quantity".
    content : str, optional
        What the numbers are ("deaths", "exposure", "rate", "qx", ...), where the headers are only
        years, ages or sexes. By default the title, the sheet's name or the file's name must tell.
    columns : dict, optional
        From a header, or a column's number, to its name in the result: ``{"Lives": "exposure"}``.
        None drops the column. A name may include a sex or a year: ``{3: "male deaths 1990"}``.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as 1.234 leave it open.
    units : dict, optional
        What to multiply a column of the result by, in place of any unit that the file states:
        ``{"rate": 0.001}`` for rates per 1,000.
    replace : dict, optional
        For each column, cells to read as others: ``{"sex": {1: "male", 2: "female"}}``. None
        stands for a missing number; for an age, a year, a sex or a quantity it leaves the row out.
    sex, year : optional
        Those of the whole table: "female", "male" or "total"; 2020 or "2018-2020".
    age_basis : {"last", "nearest", "next", "reached"}, optional
        The birthday that the ages count, or "reached" for the age reached in the calendar year.
        They become the exact ages at which their intervals start: 60 becomes 59.5, or 59 if "next".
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
        If the table is ambiguous or damaged, or the file has another format.

    See Also
    --------
    read_hmd : Read and join files of the Human Mortality Database.

    Notes
    -----
    Text may be gzipped, and split by commas, semicolons, tabs, bars or spaces. A heading such as
    "Males" may stand over any column of its group, and a label once for a block of rows.

    Headers may be words ("Person-years", "Gender", and the commonest French, German, Italian and
    Spanish ones) or symbols ("nqx", "l(x)"). Unless the table has lx, Lx or Tx, mx becomes
    ``rate`` and dx ``deaths``; deaths by which survivors fall are ``dx``. Ex is the exposure beside
    deaths or where it passes 150. The commutation columns Dx and Mx keep their names.

    Ages may be such as "<1", "1-4 years", "5 to under 10", "[10,15)", "85+" or "Y_GE85", or stand
    in columns "Age from" and "Age to", as years may. "1-5" stops before 5 if "5-10" follows.

    Numbers may be such as 1,234.5, 1.234,5, 1 234, 1'234 or 0.5%; an empty cell, ".", "..", ":"
    and "NA" are missing. A unit such as "per 1,000" or "(thousands)" is that of the numbers as
    Excel shows them. It may stand in a header, or in a title or footnote that can mean only one.
    """
    header_rows = None if header_rows is None else np.atleast_1d(header_rows).tolist()
    data_range = None if data_range is None else np.atleast_1d(data_range).tolist() or None
    columns, units, replace = columns or None, units or None, replace or None
    keywords = {**locals(), "skip_lines": frozenset(skip_lines) or None}
    given = {f.name: keywords[f.name] for f in fields(Options) if keywords[f.name] is not None}
    options = Options(**given)
    require_choice("publisher", publisher, ["auto", None, *PUBLISHERS])
    file, raw, text, guessed = Path("DataFrame"), b"", "", False
    if not isinstance(path := to_pandas(path), pd.DataFrame):
        raw = read_bytes(file := Path(path))
        if not raw.startswith((ZIP_SIGNATURE, OLE_SIGNATURE)):
            text, guessed = decode(raw, file.name, encoding)
    as_it_stands = given.keys() <= {"total", "single_ages"} and not encoding
    if publisher == "auto" and as_it_stands and has_hmd_layout(text):
        return read_hmd(file, total=total)
    try:
        if isinstance(path, pd.DataFrame):
            names = {options.column(str(header)).name for header in path.columns}
            sheets = [frame_sheet(path, has_keys=bool(names & {"age", "year", "cohort"}))]
        elif text:
            sheets = [xtbml_sheet(text) if "<XTbML" in text[:20_000] else text_sheet(text, ",")]
        else:
            sheets = workbook_sheets(raw)
        if sheet is not None:
            sheets = [_chosen(sheets, sheet, is_workbook=bool(raw) and not text)]
        frame = _read(sheets, file.stem, publisher, given)
    except ValueError as error:
        hint = f" {_GUESSED} If its letters look wrong, {_ENCODINGS}." if guessed else ""
        raise ValueError(f"{file.name}: {error}{hint}") from error.__cause__
    if guessed:  # only the user's own text depends on the code page
        texts = [*frame, *pd.unique(frame.select_dtypes(exclude="number").to_numpy().ravel())]
        if odd := next((text for text in map(str, texts) if not text.isascii()), None):
            warn(f"{_GUESSED} If {odd!r} is misspelt, {_ENCODINGS}; encoding='cp1252' confirms it.")
    return frame


def _chosen(sheets: list[Sheet], wanted: str | int, is_workbook: bool) -> Sheet:
    if not is_workbook:
        raise ValueError("It is no workbook, so it has no sheets. Leave sheet= out.")
    for position, sheet in enumerate(sheets):
        if wanted in (position, sheet.name):
            return sheet
    names = listing((repr(sheet.name) for sheet in sheets), most=12)
    raise ValueError(f"There is no sheet {wanted!r}. There are: {names}.")


def _read(
    sheets: list[Sheet], file: str, publisher: str | None, given: dict[str, Any]
) -> pd.DataFrame:
    """Read by a publisher's declaration, unless the user's own keywords are enough."""
    options, named = Options(**given), publisher not in ("auto", None)
    automatic = publisher == "auto" and not _LAYOUT & given.keys()
    for name in (name for name in PUBLISHERS if automatic or name == publisher):
        pages = {s.name: p for s in sheets if (p := PUBLISHERS[name].page(s, file, options, named))}
        if pages and not named and _CORRECTIONS & given.keys():
            with suppress(ValueError):
                with held_back() as cautions:
                    frame = _read_own(sheets, file, options)
                issue(cautions)
                return frame
        if pages:
            frame = pd.concat(_read_page(page, sheet, name, given) for sheet, page in pages.items())
            return finish(
                PUBLISHERS[name].finish(frame), total=options.total, by_cohort="cohort" in frame
            )
    if named:
        raise ValueError(f"It has no header of publisher={publisher!r}. Leave that keyword out.")
    return _read_own(sheets, file, options)


def _read_page(page: Page, sheet: str, publisher: str, given: dict[str, Any]) -> pd.DataFrame:
    try:
        declared = PUBLISHERS[publisher].keywords(page)
        keywords = declared | given
        for name in given.keys() & declared.keys() & {"columns", "units", "replace"}:
            keywords[name] = {**given[name], **declared[name], **given[name]}  # the user's first
        keywords["skip_lines"] = {*declared["skip_lines"], *given.get("skip_lines", ())}
        return _assembled(Sheet(sheet, page.rows.items, separator="\t"), [], Options(**keywords))
    except ValueError as error:
        where = f"Sheet {sheet!r}: " if sheet else ""
        hint = f"It was read as publisher={publisher!r}; None switches that off."
        raise ValueError(f"{where}{error} {hint}") from error.__cause__


def _read_own(sheets: list[Sheet], file: str, options: Options) -> pd.DataFrame:
    tables = [sheet for sheet in sheets if len(sheets) > 1 and find_header(sheet.head, options)]
    if len(tables) > 1:
        names = listing((repr(sheet.name) for sheet in tables), most=12)
        example = f"sheet={tables[0].name!r}"
        raise ValueError(f"Several sheets hold a table: {names}. Choose one, as in {example}.")
    sheet = (tables or sheets)[0]
    sheet = split_text(sheet.text, options) if sheet.text else sheet
    return finish(
        _assembled(sheet, [file, sheet.name], options),
        total=options.total,
        by_cohort=options.across == "cohort",
    )


def _assembled(sheet: Sheet, names: list[str], options: Options) -> pd.DataFrame:
    ranges = options.data_range or (None,)
    tables = [split_table(sheet, options, cells) for cells in ranges]
    notes = [note for table in tables for note in table.footnotes]
    for table in tables:
        table.footnotes = notes  # a footnote under one half of a folded table is meant for both
    return stack([assemble(table, names, options) for table in tables])
