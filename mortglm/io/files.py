"""Reading a file's bytes, decoding its text, and naming the formats that are not read here."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 100_000_000
ZIP_SIGNATURE = b"PK\x03\x04"  # how an .xlsx workbook starts
OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # how an .xls workbook starts
_GZIP_SIGNATURE = b"\x1f\x8b"
_ARCHIVE = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a")
#: How much of a file's start is searched for the signs of its format.
SIGNATURE_LENGTH = 20_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"
_WEB_PAGE = re.compile(r"\s*<(!doctype|!--|\?xml|html|head|body|meta|script|table|form|div)", re.I)
_LOGIN = re.compile(r"log[ -]?(in|on)\b|sign[ -]?in\b|password", re.I)
# How a file starts, what it is, and what makes a DataFrame of it.
_OTHER_FORMATS = [
    (rb"PK.{28}mimetype.*opendocument\.spreadsheet", "an OpenDocument (ODS)", "pandas.read_excel"),
    (rb"PK.*xl/workbook\.bin", "a binary Excel (.xlsb)", "pandas.read_excel"),
    (rb"PAR1", "a Parquet", "pandas.read_parquet"),
    (rb"ARROW1|FEA1", "a Feather", "pandas.read_feather"),
    (rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01", "a Stata", "pandas.read_stata"),
    (rb"RD[ABX]\d\n|[XB]\n\0\0", "an R data", "pyreadr.read_r"),
    (rb"\$FL[23]", "an SPSS", "pandas.read_spss"),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS", "pandas.read_sas"),
    (rb"\x89HDF", "an HDF5", "pandas.read_hdf"),
    (rb"SQLite format", "an SQLite", "pandas.read_sql"),
    (rb'\s*(\[\s*)?\{\s*"', "a JSON", "pandas.read_json"),
    (rb"(?i)(?!.*<html)(?!.*<XTbML)[^<]{0,9}<\?xml", "an XML", "pandas.read_xml"),
    (rb"(?i)(?!.*password)(?=[^<]{0,9}<[!a-z]).*<td\b", "a web page (HTML)", "pandas.read_html"),
    (rb"%PDF", "a PDF", "a PDF table extractor"),
]


def read_bytes(path: Path) -> bytes:
    """Read a whole file, unpacked if it is gzipped, unless it is too large for a table."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the files in it.")
    require_size(path.name, path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if raw.startswith(_GZIP_SIGNATURE):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path.name} is a damaged gzip archive. Fetch it again.") from error
    require_size(path.name, len(raw))  # a pipe or an archive has no size until it is read
    _check_format(raw, path.name)
    return raw


def _check_format(raw: bytes, name: str) -> None:
    """Refuse a format that another library reads, and name that library."""
    sample = raw[:SIGNATURE_LENGTH]
    if raw.startswith(ZIP_SIGNATURE):
        sample += raw[-SIGNATURE_LENGTH:]  # an archive lists its members at its end
    for pattern, kind, reader in _OTHER_FORMATS:
        if re.match(pattern, sample, re.S):
            raise ValueError(
                f"{name} is {kind} file, a format that is not read directly. Load it with "
                f"{reader}, and pass the DataFrame to read_table."
            )


def require_size(name: str, size: int, *, times: int = 1) -> None:
    """Refuse a file beyond the size limit, or a multiple of it."""
    limit = times * MAX_BYTES
    if size > limit:
        raise ValueError(
            f"{name} is too large: the size limit is {limit / 1e6:,.0f} MB. Split it, or load it "
            "with pandas and pass the DataFrame to read_table."
        )


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text with Unix line ends, and whether its encoding had to be guessed."""
    if _ARCHIVE.match(raw):
        raise ValueError(
            f"{name} is not a text file but a compressed archive or a workbook. Unpack an "
            "archive first; read_table reads Excel workbooks."
        )
    if not encoding:
        encoding = _evident_encoding(raw)

    is_guessed = False
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            cause = f"{name} is not valid {encoding} at byte {error.start}"
            raise ValueError(f"{cause}: it is damaged, or has another encoding.") from None
        text = raw.decode("cp1252", errors="replace")
        is_guessed = True

    for character in _INVISIBLE:
        if character in text:
            text = text.replace(character, "")
    text = text.rstrip("\0")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_text(text, name)
    return text, is_guessed


def _check_text(text: str, name: str) -> None:
    """Refuse an empty file, a binary file and a web page."""
    if text == "" or text.isspace():
        raise ValueError(f"{name} is empty.")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file, or is damaged: it holds zero bytes.")
    if _WEB_PAGE.match(text) and "<XTbML" not in text:
        kind = "saved login page" if _LOGIN.search(text) else "web page"
        raise ValueError(
            f"{name} is a {kind} (HTML), not data. Log in with a browser if the site asks for it, "
            "and download the file again."
        )


def _evident_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark, or a pattern of zero bytes, shows."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return encoding

    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    start = raw[:2000]
    has_even_zeros = _is_mostly_zero(start[0::2])
    has_odd_zeros = _is_mostly_zero(start[1::2])
    if has_even_zeros == has_odd_zeros:
        return None
    return "utf-16-be" if has_even_zeros else "utf-16-le"


def _is_mostly_zero(raw: bytes) -> bool:
    return raw.count(0) > len(raw) / 2
