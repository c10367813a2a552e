"""A result as one ZIP file, made as it is sent. Unpacked, it is what `fetch` would have written."""

import io
import time
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from weylwalk.results.fetch import as_fetched
from weylwalk.store.base import Store, check_key
from weylwalk.store.group import MANIFEST, Group
from weylwalk.store.records import RECORD, Record, encode_record

File = tuple[str, Iterable[bytes]]
"""A name in the archive, and its content in pieces."""


def files_of(record: Record, store: Store, folder: str) -> Iterator[File]:
    """Each is checked as it is read. The record comes last, so what is cut short is no result."""
    fetched = as_fetched(record)
    for stored, item in zip(record["items"], fetched["items"], strict=True):
        group = Group(store, f"jobs/{record['id']}/{stored['path']}", stored["checksum"])
        yield from ((f"{folder}/{item['path']}/{check_key(key)}", group.pieces(key)) for key in group.files)
        yield f"{folder}/{item['path']}/{MANIFEST}", [group.manifest]
    yield f"{folder}/{RECORD}", [encode_record(fetched)]


class _Outlet(io.RawIOBase):
    """It cannot seek, so zipfile never goes back."""

    def __init__(self) -> None:
        self.written = bytearray()

    def write(self, data: Any) -> int:
        self.written += data
        return len(data)

    def take(self) -> bytes:
        """What has been written since the last call."""
        written = bytes(self.written)
        self.written.clear()
        return written


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    """The bytes of a ZIP file. Only one piece of one file is held at a time."""
    outlet = _Outlet()
    with zipfile.ZipFile(outlet, "w") as archive:
        for name, pieces in files:
            info = zipfile.ZipInfo(name, time.localtime()[:6])
            info.external_attr = 0o644 << 16
            with archive.open(info, "w") as member:
                for piece in pieces:
                    member.write(piece)
                    yield outlet.take()
    yield outlet.take()
