"""Sweeps that are large, or lose some of their jobs."""

import shutil

import numpy as np
import pytest

import weylwalk as ww
from processes import cli
from weylwalk.client import handle as base
from weylwalk.queue.messages import SHARED_QUEUE
from weylwalk.store.records import encode_record, load_record


def test_a_sweep_is_served_without_a_deleted_job(shared, tmp_path):
    batch = shared.client.map(ww.point(), {"t": [1, 2, 3]}, observe_every=1)
    batch.wait(60)
    batch.jobs[1].delete()
    assert "deleted" in shared.cli("fetch", batch.id, "--out", tmp_path).stdout
    for result in (batch.result(), batch.result(partial=True), ww.open_result(tmp_path)):
        assert [member.record["state"] for member in result] == ["done", "deleted", "done"]
        assert np.isnan(result.observe()["norm"].sel(t=1)).values.tolist() == [False, True, False]
        assert result[2].snapshot().norm() == pytest.approx(1) and "deleted" in repr(result[1])
        with pytest.raises(ww.InputError, match="of a deleted evolution job"):
            result[1].snapshot()
    cli("info", tmp_path, "--verify")

    record = load_record(tmp_path / "jobs/0000/result.json") | {"state": "fetching", "items": []}
    (tmp_path / "jobs/0000/result.json").write_bytes(encode_record(record))
    assert "only partly here" in cli("info", tmp_path / "jobs/0000", "--verify", status=1).stderr
    batch.fetch(tmp_path)[0].verify()
    shutil.rmtree(tmp_path / "jobs/0002")
    assert "with no jobs/0002: fetch it again" in cli("info", tmp_path, "--verify", status=2).stderr

    batch.jobs[0].delete(), batch.jobs[2].delete()
    with pytest.raises(ww.InputError, match=r"every job of .* has been deleted"):
        batch.wait(1)
    batch.delete()


def test_a_wait_ends_with_an_error_when_its_batch_is_deleted(shared):
    """One job is done, and the other never will be."""
    endless = {"method": "step", "lattice": {"period": [32] * 3}}
    batch = shared.client.map(ww.point(), {"t": [1, 10**9]}, **endless)

    def delete_it(status):
        if status.counts["done"]:
            shared.client.job(batch.id).delete(force=True)

    with pytest.raises(ww.InputError, match="unknown job id"):
        batch.wait(60, progress=delete_it)
    for action in (batch.status, batch.result, batch.cancel, batch.retry, batch.delete):
        with pytest.raises(ww.InputError, match="unknown job id"):
            action()


def test_a_large_sweep_takes_few_round_trips_and_one_message(processes, monkeypatch, caplog):
    client = processes.serve("--workers=0")
    with processes.relayed() as relay, ww.Client(relay.connection) as far:
        batch = far.map(ww.point(), {"t": list(range(2000))})
        batch.cancel()
        batch.retry()
        batch.cancel()
        assert relay.turns < 40
    redis = client._ledger._redis
    assert sum(redis.llen(key) for key in redis.keys(f"{SHARED_QUEUE}*")) == 2

    following = client.map(ww.point(), {"t": [1, 2]})
    monkeypatch.setattr(base, "QUIET_SECONDS", 0)
    with pytest.raises(TimeoutError):
        following.wait(0.05)
    assert caplog.messages == [f"{following.id} is waiting for a worker: none is connected"]
    processes.worker()
    assert following.wait(60).state == "done" and client.job(batch.id).status().counts["cancelled"] == 2000


def test_jobs_for_other_workers_do_not_hold_up_the_rest(shared):
    if shared.client.submit(ww.point(), t=1).result().device == "gpu":
        pytest.skip("this machine has a GPU")
    stuck = shared.client.map(ww.point(), {"t": list(range(450))}, device="gpu")
    assert shared.client.submit(ww.point(), t=1).wait(60).state == "done"
    assert stuck.status().reason == "waiting for a GPU worker: none is connected"
    stuck.delete()
