"""The container of a saved fit: a ZIP file of one JSON document and some NumPy arrays."""

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from mortglm._typing import Array

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

VERSION = 1
_FORMAT = "mortglm fit"
_DOCUMENT = "fit.json"
# What zipfile and NumPy raise on bytes that were cut short or changed.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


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
    foreign = f"{name} is not a fit saved by mortglm"
    if content.startswith(b"\x80"):
        raise ValueError(f"{foreign}. It looks like a pickle, which mg.load never opens.")
    if not b"PK".startswith(content[:2]):
        raise ValueError(f"{foreign}.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member: archive.read(member) for member in archive.namelist()}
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
        return document, {
            member: np.load(io.BytesIO(stored), allow_pickle=False)
            for member, stored in members.items()
            if member.endswith(".npy")
        }
    except _DAMAGE as error:
        raise damaged(name, error) from error


def damaged(name: str, cause: object) -> ValueError:
    return ValueError(f"{name} is truncated or damaged ({cause}). Copy or save it again.")


def read(file: File) -> tuple[bytes, str]:
    """Return a file's bytes, and what to call it."""
    if isinstance(file, str | os.PathLike):
        return Path(file).expanduser().read_bytes(), f"The file {os.fspath(file)!r}"
    _require_binary(file, "read")
    return file.read(), "The file"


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
