"""`weylwalk gc`: what it frees, and what it leaves whatever happens meanwhile."""

import json
import os
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest

import weylwalk as ww
from processes import Processes, cli
from weylwalk.client import garbage, submission
from weylwalk.client.garbage import Collector
from weylwalk.queue.connection import Connection
from weylwalk.store import local
from weylwalk.store.group import Group
from weylwalk.store.local import LocalStore
from weylwalk.store.opening import open_store

STATE = ww.from_array(np.full((2, 2, 2, 2), 0.25))


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """With no worker: the tests play its part on the ledger."""
    with Processes(tmp_path_factory.mktemp("garbage")) as processes:
        processes.serve("--workers=0")
        yield processes


@pytest.fixture
def service(idle):
    yield idle
    idle.client._ledger.delete(idle.client._ledger.all_ids())
    for folder in ("jobs", "batches", "uploads", "tables"):
        shutil.rmtree(idle.store / folder, ignore_errors=True)


def write(service, *keys, age=0):
    for key in keys:
        (path := service.store / key).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(100))
        for own in (path, *path.parents[: key.count("/")]):
            os.utime(own, (time.time() - age,) * 2)


def files(service):
    return {str(path.relative_to(service.store)) for path in service.store.rglob("*") if path.is_file()}


def collect(service, older_than=None):
    return Collector(service.client._ledger, LocalStore(service.store), older_than).collect(remove=True)


def test_it_reports_and_then_frees_just_the_garbage(service, tmp_path):
    client, ledger = service.client, service.client._ledger
    job, _ = client.submit(STATE, t=9), client.table(6)
    first = ledger.claim(job.id, 0, "a", 60)
    ledger.commit(first, "checkpoint", {"kind": "checkpoint", "t": 1, "path": "e1/checkpoints/t1.zarr"})
    ledger.bury(first, "died")
    ledger.claim(job.id, 1, "b", 60)
    deleted = client.submit(ww.point(), t=1)
    deleted.delete()
    own, gone = f"jobs/{job.id}", f"jobs/{deleted.id}"
    write(service, f"uploads/{'1' * 32}/psi", "uploads/.young.partial/psi", "tables/v1/t5/.young.partial")
    write(service, f"{own}/e1/checkpoints/t1.zarr/psi", f"{own}/e2/snapshots/.a.partial/psi", age=9000)
    write(service, "tables/v1/t6/plane", "jobs/notes.txt", age=9000)
    kept = files(service)
    write(
        service, f"{own}/e1/checkpoints/.b.partial/psi", f"{own}/e1/series/t1.zarr/t", f"{own}/pictures/1.png"
    )
    write(service, f"uploads/{'2' * 32}/psi", "uploads/.old.partial/psi", f"{gone}/e1/psi", age=9000)
    write(service, "tables/v1/t5/plane")
    before = files(service)
    assert "--yes would free 700 B" in service.cli("gc").stdout
    assert files(service) == before
    replace(Connection.load(service.connection), store="/none").save(laptop := tmp_path / "laptop.toml")
    report = json.loads(cli("gc", "--yes", "--json", "--connect", laptop).stdout)
    assert [kind["bytes"] for kind in report["kinds"].values()] == [0, 200, 300, 100, 100]
    assert files(service) == kept


def test_what_the_ledger_lacks_is_kept_with_every_upload(service):
    write(service, f"jobs/{'a' * 16}/e1/psi", f"jobs/{'b' * 16}/result.json", age=9000)
    write(service, f"uploads/{'1' * 32}/psi", age=9000)
    before = files(service)
    assert "the ledger lacks 2 of the jobs" in service.cli("gc", "--yes", "--older-than=0s").stdout
    assert files(service) == before


def test_old_jobs_go_with_their_uploads_and_a_batch_as_a_whole(service):
    client = service.client
    old, live, batch = (
        client.submit(STATE, t=1),
        client.map(STATE, {"t": [1, 2]}),
        client.map(STATE, {"t": [3]}),
    )
    for handle in (old, live.jobs[0], batch):
        handle.cancel()
    assert collect(service, 3600)["kinds"]["finished jobs"]["count"] == 0
    assert "finished jobs           2" in service.cli("gc", "--older-than", "0s", "--yes").stdout
    assert [job.batch for job in client.jobs()] == [live.id] * 2 and len(
        list(service.store.glob("uploads/*"))
    ) == 1
    assert client._ledger.batch(batch.id) is None
    assert "as in 30d" in service.cli("gc", "--older-than", "3M", status=2).stderr


def test_a_job_that_is_retried_or_submitted_meanwhile_keeps_what_it_needs(service, monkeypatch):
    client, usage = service.client, LocalStore.usage
    (job := client.submit(STATE, t=1)).cancel()
    write(service, "tables/v1/t7/plane")
    kept, meanwhile = files(service), {"jobs": job.retry, "tables/v1/t7": lambda: client.table(7)}

    def measured(store, prefix, name):
        meanwhile.pop(prefix, lambda: None)()
        return usage(store, prefix, name)

    monkeypatch.setattr(LocalStore, "usage", measured)
    collect(service, 0)
    assert not meanwhile and files(service) >= kept and job.status().state == "queued"


def test_an_upload_that_is_freed_before_its_job_is_accepted_is_sent_again(service, monkeypatch):
    upload, freed = submission.upload_states, []

    def slow(inputs, store):
        upload(inputs, store)
        freed.extend([] if freed else [collect(service)["kinds"]["abandoned uploads"]["count"]])

    monkeypatch.setattr(garbage, "GRACE_SECONDS", -9)
    monkeypatch.setattr(submission, "upload_states", slow)
    job = service.client.submit(STATE, t=1)
    assert freed == [1] and len(service.client.jobs()) == 1
    assert f"uploads/{job.result(partial=True).record['job']['initial']['id']}/manifest.json" in files(
        service
    )


def test_an_upload_is_never_published_while_gc_is_emptying_it(service, monkeypatch):
    """`gc` is held up after it has removed one chunk, and the client goes on meanwhile."""
    remove = LocalStore._remove
    write_synced = local.write_synced
    collected = []

    def remove_one_chunk(path):
        next(path.glob("psi/c.*")).unlink()

    def write_then_collect(path, *parts, **options):
        write_synced(path, *parts, **options)
        if path.name == "manifest.json" and not collected:
            monkeypatch.setattr(LocalStore, "_remove", staticmethod(remove_one_chunk))
            collected.append(collect(service)["kinds"]["abandoned uploads"]["count"])
            monkeypatch.setattr(LocalStore, "_remove", staticmethod(remove))

    monkeypatch.setattr(garbage, "GRACE_SECONDS", -9)
    monkeypatch.setattr(local, "write_synced", write_then_collect)
    job = service.client.submit(STATE, t=1)
    upload = job.result(partial=True).record["job"]["initial"]["id"]
    Group(LocalStore(service.store), f"uploads/{upload}").verify()
    assert collected == [1]


def test_the_store_of_another_service_is_refused(service, tmp_path):
    (other := LocalStore(tmp_path)).put("identity", b"other")
    with pytest.raises(ww.StoreError, match="is not the store of the service"):
        Collector(service.client._ledger, other, 0).collect(remove=True)


def test_in_s3(service, processes, monkeypatch):
    processes.s3(monkeypatch)
    store = open_store("s3://walks/store")
    store.put("identity", (service.store / "identity").read_bytes())
    for key in ("tables/v1/t5/plane", f"uploads/{'1' * 32}/psi/c.0"):
        store.put(key, bytes(100))
    freed = Collector(service.client._ledger, store, None).collect(remove=True)["kinds"]
    assert freed["cached tables"]["bytes"] == 100 and not store.names("tables/v1") and store.names("uploads")
