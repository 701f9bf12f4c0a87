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

VERSION = 1
_FORMAT = "mortglm fit"
_DOCUMENT = "fit.json"
# The most bytes of a file, of all that it holds, and of the document, which swells when parsed.
MOST_BYTES = {"packed": 500 * 10**6, "unpacked": 10**9, f"in {_DOCUMENT}": 200 * 10**6}
_DEEPEST = 50
# What zipfile and NumPy raise on bytes that were cut short or changed.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


class _BeyondLimit(Exception):
    """A file asks for too much. The message completes "The file ..."."""


def pack(document: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """Return the file's bytes. They hold no date, so the same fit gives the same file."""
    document = {"format": _FORMAT, "version": VERSION, **document}
    members = {_DOCUMENT: json.dumps(document, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[name] = buffer.getvalue()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 3)
    return packed.getvalue()


def unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the document and the arrays; `name` is what errors call the file."""
    with _within_limits(name):
        _require_size(len(content), "packed")
        return _unpack(content, name)


def _unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Array]]:
    foreign = f"{name} is not a fit saved by mortglm"
    if content.startswith(b"\x80"):
        raise ValueError(f"{foreign}. It looks like a pickle, which mg.load never opens.")
    if not b"PK".startswith(content[:2]):
        raise ValueError(f"{foreign}.")
    try:
        members = _members(content)
        document = json.loads(members.get(_DOCUMENT, "{}"))
    except _DAMAGE as error:
        raise damaged(name, error) from error

    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{foreign}.")
    if not isinstance(version := document.get("version"), int) or version < 1:
        raise damaged(name, "it has no version")
    if version > VERSION:
        raise ValueError(
            f"{name} is in a newer format (version {version}) than this release of mortglm reads "
            f"(up to {VERSION}). Upgrade mortglm to open it."
        )
    try:
        arrays = {key: _array(members.pop(key)) for key in list(members) if key.endswith(".npy")}
        _require_size(_decoded_size(document, arrays), "unpacked")
    except (*_DAMAGE, TypeError, OverflowError) as error:
        raise damaged(name, error) from error
    return document, arrays


def _members(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries, members = archive.infolist(), {}
        _require_size(sum(entry.file_size for entry in entries), "unpacked")
        for entry in entries:
            if entry.filename == _DOCUMENT:
                _require_size(entry.file_size, f"in {_DOCUMENT}")
        # Only these methods, and only a read of a given size, stop at the size that is declared.
        for entry in entries:
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is packed by a method other than deflate")
            with archive.open(entry) as stream:
                members[entry.filename] = stream.read(entry.file_size + 1)
    return members


def _array(stored: bytes) -> Array:
    """Read an array, once it is known to hold what its header claims: NumPy allocates first."""
    stream, npy = io.BytesIO(stored), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    _require_size(math.prod(max(n, 1) for n in (*shape, dtype.itemsize)), "unpacked")
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > len(stored) - stream.tell():
        raise ValueError(f"an array is too short for its shape {shape}")
    return np.load(io.BytesIO(stored), allow_pickle=False)


def _decoded_size(stored: Any, arrays: Mapping[str, Array], depth: int = 0) -> int:
    """Count the bytes that a few words can ask for: a long range, or one array many times."""
    if depth > _DEEPEST:
        raise _BeyondLimit(f"nests its values deeper than the limit of {_DEEPEST} levels.")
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
    if size > (most := MOST_BYTES[state]):
        raise _BeyondLimit(
            f"is beyond the limit of {most // 10**6:,} MB {state}. To save so large a fit, add up "
            "its rows into fewer cells."
        )


@contextmanager
def _within_limits(name: str) -> Iterator[None]:
    try:
        yield
    except _BeyondLimit as error:
        raise ValueError(f"{name} {error}") from None


def damaged(name: str, cause: object) -> ValueError:
    return ValueError(f"{name} is truncated or damaged ({cause}). Copy or save it again.")


def read(file: File) -> tuple[bytes, str]:
    """Return a file's bytes, and what to call it."""
    if isinstance(file, str | os.PathLike):
        name = f"The file {os.fspath(file)!r}"
        with Path(file).expanduser().open("rb") as stream:
            return _content(stream, name), name
    _require_binary(file, "read")
    return _content(file, "The file"), "The file"


def _content(stream: IO[bytes], name: str) -> bytes:
    with _within_limits(name):
        if isinstance(stream, io.IOBase) and stream.seekable():
            start = stream.tell()
            _require_size(stream.seek(0, os.SEEK_END) - start, "packed")
            stream.seek(start)
        content = io.BytesIO()
        while piece := stream.read(2**20):  # a pipe does not tell its length
            content.write(piece)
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
