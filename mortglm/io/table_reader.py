"""Reading a table: a publisher's, or a user's own."""

from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortglm._frames import to_pandas
from mortglm._messages import collect_warnings, issue_warnings, listing, require_choice, warn
from mortglm.io.age_basis import EXACT
from mortglm.io.assemble import ParsedTable, combine, parse_sheet
from mortglm.io.files import (
    OLE_SIGNATURE,
    SIGNATURE_LENGTH,
    ZIP_SIGNATURE,
    FilePath,
    decode,
    read_bytes,
)
from mortglm.io.header_search import find_header, split_text
from mortglm.io.hmd_file import has_hmd_layout
from mortglm.io.hmd_reader import read_hmd
from mortglm.io.long_frame import finish
from mortglm.io.notes import store_notes
from mortglm.io.options import Keywords, Options
from mortglm.io.publishers import PUBLISHERS
from mortglm.io.publishers.page import Page
from mortglm.io.publishers.soa_file import xtbml_sheet
from mortglm.io.sheets import Sheet, frame_sheet, text_sheet
from mortglm.io.workbooks import workbook_sheets

_GUESSED_ENCODING = "The file is not UTF-8, and was read as Windows-1252."
_ENCODING_REMEDY = "say encoding=, such as 'cp1250' or 'shift_jis'"
# Keywords that describe a layout, so that no publisher is looked for.
_LAYOUT_KEYWORDS = {"header_rows", "data_range", "across", "quantity_column"}
# Keywords that may be enough to read a publisher's file as an ordinary table.
_CORRECTING_KEYWORDS = {"content", "columns", "units", "replace", "skip_lines"}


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
        What the numbers are ("deaths", "exposure", "rate", "qx", "improvement", ...), where the
        headers are only years, ages or sexes. By default the title, the sheet's name or the file's
        name must tell.
    columns : dict, optional
        From a header, or a column's number, to its name in the result: ``{"Lives": "exposure"}``.
        None drops the column. A name may include a sex or a year: ``{3: "male deaths 1990"}``.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as 1.234 leave it open.
    units : dict, optional
        What to multiply a column of the result by, in place of any unit that the file states:
        ``{"rate": 0.001}`` for rates per 1,000. A factor of 1 confirms numbers that look unlikely.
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
        An improvement scale has ``age``, perhaps ``year``, and ``improvement``: the fraction by
        which mortality falls in a year.

        ``attrs["notes"]`` is the text of the file's titles, footnotes and flags.
        ``attrs["age_basis"]`` is "last birthday", "nearest birthday" or "next birthday". It is
        absent if the file does not say, or if the ages were moved to exact ages.

    Raises
    ------
    ValueError
        If the table is ambiguous or damaged, or the file has another format.

    Warns
    -----
    DataWarning
        If something was assumed or left out, if the file says that its data are incomplete, or if
        its rates are unlikely for a population.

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
    in columns "Age from" and "Age to", as years may. "1-5" stops before 5 if "5-10" follows. A
    column "AgeInt" or "n" that holds the steps between the ages gives the widths.

    Numbers may be such as 1,234.5, 1.234,5, 1 234, 1'234 or 0.5%; an empty cell, ".", "..", ":"
    and "NA" are missing. A unit such as "per 1,000" or "(thousands)" is that of the numbers as
    Excel shows them. It may stand in a header, or in a title or footnote that can mean only one.
    """
    keywords: Keywords = {
        "separator": separator,
        "header_rows": _as_list(header_rows),
        "data_range": _as_list(data_range) or None,
        "skip_lines": frozenset(skip_lines) or None,
        "across": across,
        "quantity_column": quantity_column,
        "content": content,
        "columns": columns or None,
        "decimal": decimal,
        "units": units or None,
        "replace": replace or None,
        "sex": sex,
        "year": year,
        "age_basis": age_basis,
        "single_ages": single_ages,
        "open_last": open_last,
        "total": total,
    }
    keywords = {name: value for name, value in keywords.items() if value is not None}
    options = Options(**keywords)
    require_choice("publisher", publisher, ["auto", None, *PUBLISHERS])

    source = to_pandas(path)
    text = None
    is_encoding_guessed = False
    if isinstance(source, pd.DataFrame):
        file = Path("DataFrame")
    else:
        file = Path(source)
        source = read_bytes(file)
        if not source.startswith((ZIP_SIGNATURE, OLE_SIGNATURE)):
            text, is_encoding_guessed = decode(source, file.name, encoding)
            source = text

    has_only_hmd_keywords = keywords.keys() <= {"total", "single_ages"} and not encoding
    if text is not None and publisher == "auto" and has_only_hmd_keywords and has_hmd_layout(text):
        return read_hmd(file, total=total)

    try:
        sheets = _sheets(source, sheet, options)
        table = _read_sheets(sheets, file.stem, publisher, keywords)
    except ValueError as error:
        message = f"{file.name}: {error}"
        if is_encoding_guessed:
            message += f" {_GUESSED_ENCODING} If its letters look wrong, {_ENCODING_REMEDY}."
        raise ValueError(message) from error.__cause__
    if is_encoding_guessed:
        _warn_of_guessed_letters(table.frame)
    return _with_attrs(table, source.attrs if isinstance(source, pd.DataFrame) else {})


def _as_list(values: int | str | Sequence[int] | Sequence[str] | None) -> list[Any] | None:
    return None if values is None else np.atleast_1d(values).tolist()


def _sheets(
    source: pd.DataFrame | str | bytes, chosen: str | int | None, options: Options
) -> list[Sheet]:
    """Return the sheets of a workbook's bytes, or the one that a frame or a text makes."""
    if isinstance(source, bytes):
        sheets = workbook_sheets(source)
        return sheets if chosen is None else [_chosen_sheet(sheets, chosen)]
    if chosen is not None:
        raise ValueError("It is no workbook, so it has no sheets. Leave sheet= out.")
    if isinstance(source, pd.DataFrame):
        names = {options.column(str(header)).name for header in source.columns}
        return [frame_sheet(source, has_keys=bool(names & {"age", "year", "cohort"}))]
    if "<XTbML" in source[:SIGNATURE_LENGTH]:
        return [xtbml_sheet(source)]
    return [text_sheet(source, ",")]


def _chosen_sheet(sheets: list[Sheet], chosen: str | int) -> Sheet:
    for position, sheet in enumerate(sheets):
        if chosen in (position, sheet.name):
            return sheet
    raise ValueError(f"There is no sheet {chosen!r}. There are: {_sheet_names(sheets)}.")


def _sheet_names(sheets: list[Sheet]) -> str:
    return listing((repr(sheet.name) for sheet in sheets), most=12)


def _read_sheets(
    sheets: list[Sheet], file_stem: str, publisher: str | None, keywords: Keywords
) -> ParsedTable:
    """Read the file as a publisher's, unless it is none or the user's keywords are enough."""
    options = Options(**keywords)
    if publisher is None or (publisher == "auto" and _LAYOUT_KEYWORDS & keywords.keys()):
        return _read_ordinary(sheets, file_stem, options)
    if publisher != "auto":
        pages = PUBLISHERS[publisher].pages(sheets, file_stem, keywords, is_named=True)
        if not pages:
            raise ValueError(
                f"It has no header of publisher={publisher!r}. Leave that keyword out."
            )
        return _read_pages(pages, publisher, options)

    for name, candidate in PUBLISHERS.items():
        pages = candidate.pages(sheets, file_stem, keywords, is_named=False)
        if not pages:
            continue
        if not candidate.is_one_table:
            return _read_pages(pages, name, options)
        if _CORRECTING_KEYWORDS & keywords.keys():
            with collect_warnings() as warnings:
                table = _try_ordinary(sheets, file_stem, options)
            if table is not None:
                issue_warnings(warnings)
                return table
        try:
            return _read_pages(pages, name, options)
        except ValueError as error:
            with collect_warnings():
                if _try_ordinary(sheets, file_stem, options) is None:
                    raise
            raise ValueError(f"{error} publisher=None reads it as an ordinary table.") from None
    return _read_ordinary(sheets, file_stem, options)


def _read_pages(pages: list[Page], publisher: str, options: Options) -> ParsedTable:
    """Read the sheets of a publisher's file, and stack them."""
    tables = []
    for page in pages:
        try:
            tables.append(PUBLISHERS[publisher].read(page))
        except ValueError as error:
            where = f"Sheet {page.sheet_name!r}: " if page.sheet_name else ""
            message = f"{where}{error} It was read as publisher={publisher!r}."
            raise ValueError(message) from error.__cause__
        if PUBLISHERS[publisher].has_even_ages:
            page.warn_if_cut_short(tables[-1].frame)

    table = combine(tables)
    frame = table.frame
    if "area" in frame and frame["area"].nunique() < 2:
        frame = frame.drop(columns="area")
    return _finished(table._replace(frame=frame), options, by_cohort="cohort" in frame)


def _read_ordinary(sheets: list[Sheet], file_stem: str, options: Options) -> ParsedTable:
    """Read the one sheet that holds a table, without any knowledge of its publisher."""
    sheet = sheets[0]
    if len(sheets) > 1:
        with_table = [sheet for sheet in sheets if find_header(sheet.head, options)]
        if len(with_table) > 1:
            raise ValueError(
                f"Several sheets hold a table: {_sheet_names(with_table)}. Choose one with sheet=."
            )
        if with_table:
            sheet = with_table[0]
    if sheet.text != "":
        sheet = split_text(sheet.text, options)
    table = parse_sheet(sheet, [file_stem, sheet.name], options)
    return _finished(table, options, by_cohort=options.across == "cohort")


def _try_ordinary(sheets: list[Sheet], file_stem: str, options: Options) -> ParsedTable | None:
    try:
        return _read_ordinary(sheets, file_stem, options)
    except ValueError:
        return None


def _finished(table: ParsedTable, options: Options, *, by_cohort: bool) -> ParsedTable:
    frame = finish(
        table.frame,
        total=options.total,
        by_cohort=by_cohort,
        are_widths_stated=table.are_widths_stated,
    )
    return table._replace(frame=frame)


def _warn_of_guessed_letters(frame: pd.DataFrame) -> None:
    """Warn if the result holds text that depends on the code page."""
    cells = pd.unique(frame.select_dtypes(exclude="number").to_numpy().ravel())
    for text in map(str, [*frame.columns, *cells]):
        if not text.isascii():
            warn(
                f"{_GUESSED_ENCODING} If {text!r} is misspelt, {_ENCODING_REMEDY}; "
                "encoding='cp1252' confirms it."
            )
            return


def _with_attrs(table: ParsedTable, source_attrs: Mapping[Any, Any]) -> pd.DataFrame:
    """Return the frame with its source's ``attrs``, and with what the table says about itself."""
    frame = table.frame
    frame.attrs = deepcopy(dict(source_attrs))
    if "notes" not in frame.attrs:
        store_notes(frame, table.notes)
    if table.age_basis == EXACT:
        frame.attrs.pop("age_basis", None)
    elif table.age_basis is not None:
        frame.attrs["age_basis"] = table.age_basis
    return frame
