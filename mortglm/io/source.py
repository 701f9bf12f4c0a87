"""From a path to its bytes and its text."""

import codecs
import os
import re
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 100_000_000
ZIP = b"PK\x03\x04"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")
_WEB_PAGE = re.compile(r"\s*<(!doctype|!--|\?xml|html|head|body|meta|script|table|form|div)", re.I)
_LOGIN = re.compile(r"log[ -]?(in|on)\b|sign[ -]?in\b|password", re.I)


def read_bytes(path: Path) -> bytes:
    """Read a whole file, unless it is too large to be a mortality table."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the files in it.")
    require_size(path.name, path.stat().st_size, MAX_BYTES)
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    require_size(path.name, len(raw), MAX_BYTES)  # a pipe has no size until it is read
    return raw


def require_size(name: str, size: int, limit: int) -> None:
    """Refuse a file beyond the size limit."""
    if size > limit:
        raise ValueError(
            f"{name} is too large: it holds {size / 1e6:,.0f} MB, and the size limit is "
            f"{limit / 1e6:,.0f} MB. Split it, or read it with pandas."
        )


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """Give the text with plain line ends, and whether its encoding had to be guessed."""
    if raw.startswith((ZIP, b"\x1f\x8b", b"%PDF")):
        raise ValueError(
            f"{name} is not a text file but a compressed archive, a workbook or a PDF. "
            "Unpack an archive first; read_table reads Excel workbooks."
        )
    known = encoding or _marked_encoding(raw)
    guessed = False
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={known!r} is not one that Python knows.") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"{name} is not valid {known} at byte {error.start}: it is damaged, or has "
                "another encoding."
            ) from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    text = _INVISIBLE.sub("", text).rstrip("\0").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _require_table_text(text, name)
    return text, guessed


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _require_table_text(text: str, name: str) -> None:
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file, or is damaged: it holds zero bytes.")
    if _WEB_PAGE.match(text):
        if _LOGIN.search(text):
            raise ValueError(
                f"{name} is a saved login page (HTML), not data. Log in to the database in a "
                "browser, and download the file again."
            )
        raise ValueError(
            f"{name} is a web page (HTML or XML), not data; it may be a login or error page. "
            "Download it again, or save its table as text or as an Excel workbook."
        )
