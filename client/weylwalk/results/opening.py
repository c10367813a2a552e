"""From a record, or a fetched directory, to its result."""

import os
from functools import partial
from pathlib import Path

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_path
from weylwalk.results.graph import GraphResult
from weylwalk.results.result import BatchResult, Result, deleted_record
from weylwalk.store.base import Store
from weylwalk.store.local import LocalStore
from weylwalk.store.records import BATCH_RECORD, RECORD, Record, load_record


def result_of(record: Record, store: Store | None, prefix: str = "") -> Result:
    return (GraphResult if record["kind"] == "graph" else Result)(record, store, prefix)


def member_name(index: int) -> str:
    return f"jobs/{index:04d}"


def open_job_result(directory: Path) -> Result:
    if not (directory / RECORD).is_file():
        problem = f"it has no {RECORD}" if directory.is_dir() else "there is no such directory"
        raise InputError(f"{directory} is not a result: {problem}")
    return result_of(load_record(directory / RECORD), LocalStore(directory))


def _open_member(batch: Record, directory: Path, index: int) -> Result:
    if (directory / member_name(index) / RECORD).is_file():
        return open_job_result(directory / member_name(index))
    if index in batch.get("deleted", ()):
        return Result(deleted_record(batch["jobs"][index]), None)
    raise InputError(
        f"the batch in {directory} is only partly here, with no {member_name(index)}: fetch it again"
    )


def open_batch_result(directory: Path) -> BatchResult:
    record = load_record(directory / BATCH_RECORD)
    return BatchResult(record, partial(_open_member, record, directory))


def open_result(directory: str | os.PathLike[str]) -> Result | BatchResult:
    """Open a fetched directory, with no service: a `Result`, or a `BatchResult` for a sweep."""
    path = as_path("directory", directory).resolve()
    return open_batch_result(path) if (path / BATCH_RECORD).is_file() else open_job_result(path)
