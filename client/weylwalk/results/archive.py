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

File = tuple[str, bytes]


def files_of(record: Record, store: Store, folder: str) -> Iterator[File]:
    """Each is checked as it is read. The record comes last, so what is cut short is no result."""
    fetched = as_fetched(record)
    for stored, item in zip(record["items"], fetched["items"], strict=True):
        group = Group(store, f"jobs/{record['id']}/{stored['path']}", stored["checksum"])
        yield from ((f"{folder}/{item['path']}/{check_key(key)}", group.file(key)) for key in group.files)
        yield f"{folder}/{item['path']}/{MANIFEST}", group.manifest
    yield f"{folder}/{RECORD}", encode_record(fetched)


class _Outlet(io.RawIOBase):
    """It cannot seek, so zipfile never goes back."""

    def __init__(self) -> None:
        self.written = bytearray()

    def write(self, data: Any) -> int:
        self.written += data
        return len(data)


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    with zipfile.ZipFile(outlet := _Outlet(), "w") as archive:
        for name, data in files:
            info = zipfile.ZipInfo(name, time.localtime()[:6])
            info.external_attr = 0o644 << 16
            archive.writestr(info, data)
            yield bytes(outlet.written)
            outlet.written.clear()
    yield bytes(outlet.written)
