"""Copying results into a directory: verified file by file, and resumable."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from weylwalk.errors import DamagedError, InputError, StoreError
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
from weylwalk.store.locking import exclusive
from weylwalk.store.records import BATCH_RECORD, RECORD, Record, encode_record, load_record

_MOST_NAMED = 20
_OWNED = (RECORD, BATCH_RECORD, "snapshots", "series", "jobs", "table.zarr", "amplitudes.zarr")
_OF_KIND = {"ensemble": ("members.zarr", "average.zarr", "distributions", "parts"), "graph": ("graph.zarr",)}
"""Beside those, the names that one kind of result takes."""


def _require_absent(directory: Path, names: tuple[str, ...]) -> None:
    if taken := [name for name in names if (directory / name).exists()]:
        raise InputError(
            f"{directory} already holds {taken[0]!r}, which is not from a result: choose another"
        )


def _require_directory(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and a result needs a directory")


def lock_directory(directory: Path) -> AbstractContextManager[None]:
    """Keep a result's directory to this process. Another command would remove the work that lies there."""
    _require_directory(directory)
    return exclusive(
        directory, InputError(f"another `weylwalk run`, `evolve` or `fetch` is at work in {directory}")
    )


def held_record(directory: Path) -> Record | None:
    """The record of the result in `directory`, if there is one."""
    _require_directory(directory)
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


def _is_copied(directory: Path, item: Record) -> bool:
    """Whether an earlier fetch has brought the item whole."""
    try:
        Group(LocalStore(directory), item["path"], item["checksum"]).verify()
    except DamagedError:
        return False
    return True


def first_few(texts: list[str], separator: str) -> str:
    """Join the texts for a message, and count those that would make it too long."""
    rest = len(texts) - _MOST_NAMED
    return separator.join(texts[:_MOST_NAMED]) + (f", and {rest} more" if rest > 0 else "")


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
    """Copy the items of `record`. With `link`, files on the same disk are shared instead.

    Items that are damaged in the store are passed over, and named in a `DamagedError` at the end. The copy's
    record lists them all the same, so that reading one is an error, and never a series with a gap.
    """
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
        damage: dict[str, DamagedError] = {}
        for stored, item in zip(record["items"], items, strict=True):
            try:
                source = Group(store, prefix + stored["path"], stored["checksum"])
                _copy_group(source, directory / item["path"], link, advance)
            except DamagedError as error:
                if not _is_copied(directory, item):
                    damage[item["path"]] = error
        write_atomically(directory / RECORD, encode_record({**record, "items": items}))
        if damage:
            raise DamagedError(
                f"{first_few(list(damage), ', ')} could not be fetched, since {next(iter(damage.values()))}. "
                f"All else has been; `weylwalk retry {record['id']}` computes what is damaged again"
            )
        if record["kind"] == "ensemble" and record["state"] == "done":
            LocalStore(directory).remove("parts")
