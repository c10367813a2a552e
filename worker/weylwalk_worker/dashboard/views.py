"""What the page shows of the jobs and the workers, as JSON data."""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict

import tomli_w

from weylwalk.client.batch import Batch
from weylwalk.client.client import Client
from weylwalk.client.job import Job
from weylwalk.errors import InputError, StoreError
from weylwalk.queue.ledger import Brief, Fields
from weylwalk.queue.listing import PAGE, STATES, page_of
from weylwalk.queue.status import batch_state
from weylwalk.support.tables import Keys
from weylwalk_worker.dashboard.figures import kinds_of_picture, revision

_MOST_LETTERS = 20_000


def _batch_row(client: Client, jobs: Sequence[Brief]) -> Keys:
    """Its ETA is from the progress that it has made since its first job started."""
    state, counts = batch_state([job.state for job in jobs])
    progress = sum(1 if job.finished else float(job.progress or 0) for job in jobs) / len(jobs)
    row: Keys = {"id": jobs[0].batch, "kind": "batch", "name": jobs[0].name, "state": state, "counts": counts}
    row |= {"progress": progress, "bytes": sum(client._ledger.sizes([job.id for job in jobs])), "reason": ""}
    starts = [float(job.started) for job in jobs if job.started]
    if counts["running"] and progress:
        row["rate"] = sum(float(job.rate or 0) for job in jobs if job.state == "running")
        row["eta"] = (client._ledger.now() - min(starts)) * (1 - progress) / progress
    telling = "failed" if counts["failed"] else "" if counts["running"] else "queued"
    if first := next((job for job in jobs if job.state == telling), None):
        with suppress(InputError):
            row["reason"] = Job(client, first.id).status().reason
    return row


def _job_row(client: Client, job: str) -> Keys:
    status, (size,), (parameters,) = (
        Job(client, job).status(),
        client._ledger.sizes([job]),
        client._ledger.field([job], "parameters"),
    )
    return asdict(status) | {"bytes": size, "parameters": json.loads(parameters or "null")}


def job_list(client: Client, state: str, name: str, batch: str, page: int) -> Keys:
    """Newest first, with one row for a batch, which is shown if any of its jobs would be.

    With `batch`, the rows are the jobs of that one. `name` may be a whole id too.
    """
    units, counts, wanted = defaultdict[str, list[Brief]](list), dict.fromkeys(STATES, 0), name.casefold()
    for job in client._ledger.overview():
        if batch in ("", job.batch):
            units[job.id if batch else job.batch or job.id].append(job)
            counts[job.state] += 1
    found = [
        key
        for key, jobs in units.items()
        if any(
            state in ("", j.state) and (wanted in j.name.casefold() or name in (j.id, j.batch)) for j in jobs
        )
    ]
    pages, rows = max(1, -(-len(found) // PAGE)), []
    for key in reversed(page_of(found[::-1] if batch else found, page := min(page, pages), PAGE)):
        with suppress(InputError):  # It has been deleted meanwhile.
            rows.append(_job_row(client, key) if key == units[key][0].id else _batch_row(client, units[key]))
    return {"rows": rows, "page": page, "pages": pages, "counts": counts}


def workers(client: Client) -> list[Keys]:
    now, known = client._ledger.now(), client._ledger.known_workers()
    names = client._ledger.field([worker["job"] for worker in known], "name")
    rows = [
        {key: worker.get(key) for key in ("name", "threads", "memory", "gpu", "gpu_memory", "job", "version")}
        | {"job_name": name, "silent_for": now - worker["seen"] if "seen" in worker else None}
        | {"state": "lost" if worker["expires"] < now else "busy" if worker["job"] else "idle"}
        for worker, name in zip(known, names, strict=True)
    ]
    return rows + [{"name": name, "state": "starting"} for name in client._ledger.roll_call()[1]]


def _attempts(fields: Fields) -> list[Keys]:
    attempts = []
    for number in sorted(int(key[6:]) for key in fields if key.startswith("began:")):
        began, worker = fields[f"began:{number}"].split(" ", 1)
        ended, _, outcome = fields.get(f"ended:{number}", "").partition(" ")
        times = {"began": float(began), "ended": float(ended) if ended else None}
        attempts.append({"number": number, "worker": worker, "outcome": outcome, **times})
    return attempts


def _as_toml(keys: Keys) -> str:
    try:
        text = tomli_w.dumps(keys)
    except TypeError:
        text = json.dumps(keys, indent=1)
    return text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}\n…"


def details(client: Client, identifier: str) -> Keys:
    handle = client.job(identifier)
    if isinstance(handle, Batch):
        if not (jobs := [job for job in client._ledger.overview() if job.batch == identifier]):
            raise InputError(f"every job of {identifier} has been deleted")
        sweep = {"sweep": dict(handle._description["axes"])}
        first = json.loads(client._ledger.job(jobs[0].id).get("spec", "{}"))
        row = _batch_row(client, jobs) | {"specification": _as_toml(first | sweep)}
    else:
        row, result = _job_row(client, identifier), handle.result(partial=True)
        row |= {
            "specification": _as_toml(result.record["job"]),
            "tries": _attempts(client._ledger.job(identifier)),
        }
        row |= {"times": result.times, "pictures": [], "series": revision(result, None)}
        with suppress(StoreError):  # Damaged data need not hide the rest.
            row["pictures"] = kinds_of_picture(result)
        row["drawn"] = (
            revision(result, result.times[-1]) if row["kind"] == "ensemble" and result.times else ""
        )
    partial = "" if row["state"] == "done" else "partial=True"
    return row | {
        "python": f'import weylwalk as ww; result = ww.Client().job("{identifier}").result({partial})'
    }
