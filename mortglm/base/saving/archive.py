"""The container of a saved fit: a ZIP file of one JSON document and some NumPy arrays."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from mortglm._typing import Array

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

VERSION = 2
_FORMAT = "mortglm fit"
_DOCUMENT = "fit.json"
# The most bytes of a file, of all that it holds, and of the document, which swells when parsed.
MOST_BYTES = {"packed": 500 * 10**6, "unpacked": 10**9, f"in {_DOCUMENT}": 200 * 10**6}
_MAX_DEPTH = 50  # of nested values
_PICKLE_START = b"\x80"
_ZIP_START = b"PK"
# What zipfile and NumPy raise on bytes that were cut short or changed.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


class _BeyondLimit(Exception):
    """A file asks for too much. The message completes "The file ..."."""


def pack(document: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """Return the file's bytes. They hold no date, so the same fit gives the same file."""
    document = {"format": _FORMAT, "version": VERSION, **document}
    members = {_DOCUMENT: json.dumps(document, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[name] = buffer.getvalue()

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=3)
    return packed.getvalue()


def unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the document and the arrays; `name` is what errors call the file."""
    with _within_limits(name):
        _require_size(len(content), "packed")
        return _unpack(content, name)


def _unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Array]]:
    not_ours = f"{name} is not a fit saved by mortglm"
    if content.startswith(_PICKLE_START):
        raise ValueError(f"{not_ours}. It looks like a pickle, which mg.load never opens.")
    if not _ZIP_START.startswith(content[:2]):  # a shorter file counts as truncated
        raise ValueError(f"{not_ours}.")
    try:
        members = _read_members(content)
        document = json.loads(members.get(_DOCUMENT, "{}"))
    except _DAMAGE as error:
        raise damaged(name, error) from error

    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{not_ours}.")
    _check_version(document.get("version"), name)

    try:
        array_names = [member for member in members if member.endswith(".npy")]
        arrays = {member: _read_array(members.pop(member)) for member in array_names}
        _require_size(_decoded_size(document, arrays), "unpacked")
    except (*_DAMAGE, TypeError, OverflowError) as error:
        raise damaged(name, error) from error
    return document, arrays


def _check_version(version: Any, name: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise damaged(name, "it has no version")
    if version > VERSION:
        raise ValueError(
            f"{name} is in a newer format (version {version}) than this release of mortglm reads "
            f"(up to {VERSION}). Upgrade mortglm to open it."
        )


def _read_members(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
        _require_size(sum(entry.file_size for entry in entries), "unpacked")
        for entry in entries:
            if entry.filename == _DOCUMENT:
                _require_size(entry.file_size, f"in {_DOCUMENT}")

        members = {}
        # Only these methods, and only a read of a given size, stop at the size that is declared.
        for entry in entries:
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is packed by a method other than deflate")
            with archive.open(entry) as stream:
                members[entry.filename] = stream.read(entry.file_size + 1)
    return members


def _read_array(stored: bytes) -> Array:
    """Read an array, once it is known to hold what its header claims: NumPy allocates first."""
    stream = io.BytesIO(stored)
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)

    # An axis of length 0 must not hide a huge one.
    _require_size(math.prod(max(length, 1) for length in (*shape, dtype.itemsize)), "unpacked")
    bytes_left = len(stored) - stream.tell()
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > bytes_left:
        raise ValueError(f"an array is too short for its shape {shape}")
    return np.load(io.BytesIO(stored), allow_pickle=False)


def _decoded_size(stored: Any, arrays: Mapping[str, Array], depth: int = 0) -> int:
    """Return the bytes of the decoded value, which a long range or a repeated array inflates."""
    if depth > _MAX_DEPTH:
        raise _BeyondLimit(f"nests its values deeper than the limit of {_MAX_DEPTH} levels.")
    if isinstance(stored, dict):
        match stored:
            case {"type": "array", "file": str(member)} if member in arrays:
                return max(arrays[member].nbytes, arrays[member].size)
            case {"type": "range", "start": start, "stop": stop, "step": step}:
                return 8 * len(range(start, stop, step))
        stored = stored.values()
    nested = (item for item in stored if isinstance(item, list | dict))
    return sum(_decoded_size(item, arrays, depth + 1) for item in nested)


def _require_size(size: int, state: str) -> None:
    limit = MOST_BYTES[state]
    if size > limit:
        raise _BeyondLimit(
            f"is beyond the limit of {limit // 10**6:,} MB {state}. To save so large a fit, add up "
            "its rows into fewer cells."
        )


@contextmanager
def _within_limits(name: str) -> Iterator[None]:
    try:
        yield
    except _BeyondLimit as error:
        raise ValueError(f"{name} {error}") from None


def damaged(name: str, cause: object) -> ValueError:
    """Return the error for a file that cannot be read."""
    return ValueError(f"{name} is truncated or damaged ({cause}). Copy or save it again.")


def read(file: File) -> tuple[bytes, str]:
    """Return a file's bytes, and what to call it."""
    if isinstance(file, str | os.PathLike):
        name = f"The file {os.fspath(file)!r}"
        with Path(file).expanduser().open("rb") as stream:
            return _read_stream(stream, name), name
    _require_binary(file, "read")
    return _read_stream(file, "The file"), "The file"


def _read_stream(stream: IO[bytes], name: str) -> bytes:
    with _within_limits(name):
        if isinstance(stream, io.IOBase) and stream.seekable():
            start = stream.tell()
            _require_size(stream.seek(0, os.SEEK_END) - start, "packed")
            stream.seek(start)
        content = io.BytesIO()
        while chunk := stream.read(2**20):  # a pipe does not tell its length
            content.write(chunk)
            _require_size(content.tell(), "packed")
    return content.getvalue()


def write(file: File, content: bytes) -> None:
    """Write all of `content` or, to a path, nothing: an earlier file survives a failure."""
    if not isinstance(file, str | os.PathLike):
        _require_binary(file, "write")
        file.write(content)
        return
    path = Path(file).expanduser().resolve()  # through a link, so that the link stays
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save the fit in.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{os.fspath(file)!r} is not a regular file. Name a file to save to.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _require_binary(file: Any, method: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(f"Pass a path, or a file opened in binary mode, not {type(file).__name__}.")
