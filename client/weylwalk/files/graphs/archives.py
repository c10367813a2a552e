"""Unpacking compressed graph files, with a bound on what they may expand to."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath

from weylwalk.errors import InputError
from weylwalk.model.messages import brief
from weylwalk.support.units import size_text

MAX_BYTES = 500 * 10**6
"""The limit on a graph file, and on what it unpacks to."""
ZIP_MAGIC = b"PK\x03\x04"

_COMPRESSIONS = {
    "gzip": (re.compile(rb"\x1f\x8b"), gzip.open),
    "bzip2": (re.compile(rb"BZh[1-9]1AY&SY"), bz2.open),
    "xz": (re.compile(rb"\xfd7zXZ\0"), lzma.open),
}


@dataclass(frozen=True)
class Contents:
    """The bytes of a file once it is unpacked, and its extension without that of the compression."""

    data: bytes
    suffix: str


@contextmanager
def parsing(format_name: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an `InputError`, and hide its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"it is not a readable {format_name} file: {cause}") from None


def require_small(unpacked_bytes: int) -> None:
    """Refuse a file that unpacks to more than a graph file may hold."""
    if unpacked_bytes > MAX_BYTES:
        raise InputError(f"it unpacks to more than {size_text(MAX_BYTES)}, the limit for a graph file")


def open_zip(data: bytes) -> zipfile.ZipFile:
    """Open a ZIP archive whose members can be read within the limit."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    require_small(sum(member.file_size for member in members))
    # With the other methods, zipfile expands all that it reads, whatever size the member declares.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError("this ZIP archive is compressed by another method than Deflate: unpack it")
    return archive


def _from_zip(contents: Contents) -> Contents:
    """The one file in an archive. An NPZ file, which is an archive of arrays, stays as it is."""
    with parsing("ZIP"), open_zip(contents.data) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if all(name.endswith(".npy") for name in names):
            return contents
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError("it is a spreadsheet or a document: save the edges as CSV")
        if len(names) > 1:
            raise InputError(f"it is an archive of the files {brief(names)}: unpack it, and name one")
        with archive.open(names[0]) as file:
            data = file.read(archive.getinfo(names[0]).file_size)
        return Contents(data, PurePath(names[0]).suffix.lower())


def unpack(data: bytes, name: str) -> Contents:
    """Undo one layer of gzip, bzip2, xz or ZIP, if the file `name` has one."""
    path = PurePath(name.lower())
    if path.suffix in (".gz", ".gzip", ".bz2", ".xz"):
        path = PurePath(path.stem)
    for format_name, (magic, opener) in _COMPRESSIONS.items():
        if magic.match(data):
            with parsing(format_name), opener(io.BytesIO(data)) as file:  # type: ignore[operator]
                unpacked = file.read(MAX_BYTES + 1)
            require_small(len(unpacked))
            return Contents(unpacked, path.suffix)
    contents = Contents(data, path.suffix)
    return _from_zip(contents) if data.startswith(ZIP_MAGIC) else contents
