"""Copying results into a directory: verified file by file, and resumable."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from weylwalk.errors import InputError, StoreError
from weylwalk.results.result import item_name
from weylwalk.store.base import Store, check_key
from weylwalk.store.group import MANIFEST, Group
from weylwalk.store.local import (
    LocalStore,
    explained,
    make_directory,
    sync_directory,
    write_atomically,
    write_synced,
)
from weylwalk.store.records import BATCH_RECORD, RECORD, Record, encode_record, load_record

_OWNED = (RECORD, BATCH_RECORD, "snapshots", "series", "jobs", "table.zarr", "amplitudes.zarr")
_OF_KIND = {"ensemble": ("members.zarr", "average.zarr", "distributions", "parts"), "graph": ("graph.zarr",)}
"""Beside those, the names that one kind of result takes."""


def _require_absent(directory: Path, names: tuple[str, ...]) -> None:
    if taken := [name for name in names if (directory / name).exists()]:
        raise InputError(
            f"{directory} already holds {taken[0]!r}, which is not from a result: choose another"
        )


def held_record(directory: Path) -> Record | None:
    """The record of the result in `directory`, if there is one."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file, and a result needs a directory")
    paths = [directory / name for name in (RECORD, BATCH_RECORD)]
    record = next((load_record(path) for path in paths if path.is_file()), None)
    if record is None:
        _require_absent(directory, _OWNED)
    return record


def prepare_directory(directory: Path, identifier: str, *, overwrite: bool) -> None:
    """Make sure that `directory` holds no result but that of this job or batch."""
    record = held_record(directory)
    if record is None or record["id"] == identifier:
        return
    if not overwrite:
        raise InputError(
            f"{directory} already holds the result {record['id']}: choose another, or overwrite it"
        )
    for name in reversed(_OWNED + _OF_KIND.get(record.get("kind", ""), ())):
        LocalStore(directory).remove(name)


def _copy_group(source: Group, target: Path, link: bool, advance: Callable[[int], None]) -> None:
    """Files that are already there and right are kept. The group gets its name only when it is whole."""
    work = target if target.is_dir() else target.with_name(f".{target.name}.partial")
    folders = {(work / check_key(key)).parent for key in source.files}
    for folder in folders:
        make_directory(folder)

    def copy(key: str) -> None:
        path = work / key
        if link and isinstance(source.store, LocalStore):
            with suppress(OSError):
                os.link(source.store.path(f"{source.prefix}/{key}"), path)
        try:
            source.payload(key, path.read_bytes())
        except (FileNotFoundError, StoreError):
            data = source.file(key)
            path.unlink(missing_ok=True)
            write_synced(path, data)
        advance(source.files[key][0])

    pool = ThreadPoolExecutor(4)
    try:
        list(pool.map(copy, source.files))
    finally:
        pool.shutdown(cancel_futures=True)
    write_atomically(work / MANIFEST, source.manifest)
    for folder in folders:
        sync_directory(folder)
    if work != target:
        work.rename(target)
        sync_directory(target.parent)


def as_fetched(record: Record) -> Record:
    """With the paths that its items have in a directory of their own."""
    items = [
        {**item, "path": item_name(check_key(item["kind"]), item.get("index", item["t"]))}
        for item in record["items"]
    ]
    return {**record, "items": items}


def fetch_result(
    record: Record,
    store: Store,
    prefix: str,
    directory: Path,
    *,
    link: bool = False,
    advance: Callable[[int], None] = lambda size: None,
) -> None:
    """Copy the items of `record`. With `link`, files on the same disk are shared instead."""
    items = as_fetched(record)["items"]
    with explained(directory):
        if record["kind"] in _OF_KIND and (held_record(directory) or {}).get("id") != record["id"]:
            _require_absent(directory, _OF_KIND[record["kind"]])
        if not (directory / RECORD).exists():
            # This claims the directory, so that an interrupted fetch resumes and another job's is refused.
            write_atomically(directory / RECORD, encode_record({**record, "state": "fetching", "items": []}))
        needed = sum(item["bytes"] for item in items if not (directory / item["path"]).exists())
        if (
            not link
            and not any(directory.glob("**/.*.partial*"))
            and needed > shutil.disk_usage(directory).free
        ):
            raise StoreError(f"the disk is too full: {directory} needs {needed} bytes more for this result")
        for stored, item in zip(record["items"], items, strict=True):
            source = Group(store, prefix + stored["path"], stored["checksum"])
            _copy_group(source, directory / item["path"], link, advance)
        write_atomically(directory / RECORD, encode_record({**record, "items": items}))
        if record["kind"] == "ensemble" and record["state"] == "done":
            LocalStore(directory).remove("parts")
