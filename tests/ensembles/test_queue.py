"""Ensembles on real workers: sharing, deaths, cancelling and priorities."""

import os
import signal

import numpy as np
import psutil
import pytest
import xarray

import weylwalk as ww
from processes import Cluster, cli, kill_family, until
from tiers import exhaustive
from weylwalk_worker import evolve

LINE = {
    "walk": {"kind": "coined"},
    "initial": {"kind": "point"},
    "parameters": {"W": 1},
    "potential": {"kind": "formula", "phi": "W*random(x, t)"},
}
JOB = LINE | {"t": 600, "observe_every": 50, "snapshots": [9], "device": "cpu"}
JOB |= {"ensemble": {"realisations": 1500, "over": {"W": [0.5, 2]}}}
ENDLESS = JOB | {"ensemble": {"realisations": 400_000, "keep": "mean"}}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.serve("--workers=0")
        yield started


@pytest.fixture(scope="module")
def expected():
    return evolve(JOB)


def parts(job):
    return [item for item in job.result(partial=True).record["items"] if item["kind"] == "part"]


def working_on(cluster, job, count):
    return until(lambda: len({part["worker"] for part in parts(job)}) >= count)


def checksums(result):
    return {(item["kind"], item["t"]): item["checksum"] for item in result.record["items"]}


def require_finished(cluster, job, expected):
    """To the last bit, and with nothing left behind."""
    result = job.result(120)
    result.verify()
    assert checksums(result) == checksums(expected)
    until(lambda: not (cluster.store / "jobs" / job.id / "parts").exists())
    assert not cluster.client._ledger._redis.keys(f"weylwalk:parts:{job.id}")
    return result


def test_two_workers_share_one_job(cluster, expected, tmp_path):
    cluster.crew(2)
    before, seen = len(cluster.client.jobs()), set()
    job = cluster.client.submit(JOB)
    working_on(cluster, job, 2)
    early, fetched = job.result(partial=True), job.fetch(tmp_path)
    assert 0 < int(fetched.observe(mean=True)["realisations"].sum()) < 3000
    job.wait(120, progress=lambda status: seen.add(status.progress))
    result = require_finished(cluster, job, expected)
    assert len(result.record["items"][0]["workers"]) == 2 and result.record["attempts"] == 1
    assert len(cluster.client.jobs()) == before + 1 and any(0 < progress < 1 for progress in seen)
    # The parts that it was opened on have gone.
    xarray.testing.assert_identical(early.observe(), expected.observe())
    assert checksums(job.fetch(tmp_path)) == checksums(expected) and not (tmp_path / "parts").exists()


def test_a_worker_that_joins_late_helps_and_deletion_leaves_nothing(cluster):
    cluster.crew(2)
    job = cluster.client.submit(ENDLESS)
    working_on(cluster, job, 2)
    cluster.crew(3)
    working_on(cluster, job, 3)
    job.delete(force=True)
    until(lambda: not any(worker["job"] for worker in cluster.client.workers()))
    assert not (cluster.store / "jobs" / job.id).exists()


@pytest.mark.parametrize("victim", ["lead", *exhaustive("helper")])
def test_a_killed_worker_loses_only_its_part(cluster, expected, victim):
    cluster.crew(2)
    job = cluster.client.submit(JOB)
    working_on(cluster, job, 2)
    lead, done = cluster.holder(job), parts(job)
    helper = next(w for w in cluster.workers if w is not lead and w.name in {part["worker"] for part in done})
    kill_family(cluster, doomed := lead if victim == "lead" else helper)
    result = require_finished(cluster, job, expected)
    assert result.record["attempts"] == 1 + (victim == "lead")
    assert result.record["items"][0]["workers"][doomed.name] >= sum(p["worker"] == doomed.name for p in done)


def test_a_frozen_helper_holds_nothing_up_and_spoils_nothing(cluster, expected):
    cluster.crew(2)
    job = cluster.client.submit(JOB)
    working_on(cluster, job, 2)
    helper = next(worker for worker in cluster.workers if worker is not cluster.holder(job))
    process = psutil.Process(cluster.entry(helper)["pid"])
    process.suspend()
    try:
        job.result(120)
    finally:
        process.resume()
    until(lambda: not cluster.entry(helper)["job"])
    require_finished(cluster, job, expected)


def test_cancel_keeps_the_parts_and_retry_repairs_a_damaged_one(cluster, expected):
    cluster.crew(2)
    job = cluster.client.submit(JOB)
    until(lambda: len(parts(job)) > 2)
    job.cancel()
    assert job.wait(60).state == "cancelled"
    until(lambda: not any(worker["job"] for worker in cluster.client.workers()))
    found = job.result(partial=True).observe()["mean"]
    assert 0 < found.count() < found.size
    xarray.testing.assert_identical(found, expected.observe()["mean"].where(found.notnull()))
    first, second = ((cluster.store / "jobs" / job.id / p["path"] / "norm/c.0.0.0") for p in parts(job)[:2])
    first.write_bytes(first.read_bytes()[::-1])
    kept = second.stat().st_ino
    job.retry()
    require_finished(cluster, job, expected)
    assert kept in {
        path.stat().st_ino for path in (cluster.store / "jobs" / job.id).glob("*/members.zarr/norm/c*")
    }


def test_urgent_work_goes_first(cluster):
    cluster.crew(2)
    slow = cluster.client.submit(ENDLESS, priority=2)
    working_on(cluster, slow, 2)
    assert cluster.client.submit(ww.point(), t=3, priority=6).wait(60).state == "done"
    urgent = cluster.client.submit(ENDLESS, priority=7, seed=1)
    working_on(cluster, urgent, 2)
    paused = len(parts(slow))
    until(lambda: len(parts(urgent)) > 6)
    assert len(parts(slow)) == paused
    urgent.cancel()
    until(lambda: len(parts(slow)) > paused)
    os.kill(cluster.entry(cluster.holder(slow))["pid"], signal.SIGTERM)
    attempts = slow.status().attempts
    until(lambda: slow.status().attempts > attempts or "told to stop" in slow.status().reason)
    slow.delete(force=True)


def test_a_member_that_fails_fails_the_job_by_name(cluster):
    cluster.crew(2)
    potential = {"kind": "formula", "phi": "random(x, t) + 1/(x*t - 40000 + 0.5*(W != 2))"}
    job = cluster.client.submit(
        JOB, potential=potential, ensemble={"realisations": 400, "over": {"W": [1, 2, 3]}}
    )
    with pytest.raises(
        ww.JobError, match=r"the member with W = 2, realisation = \d+: potential.phi: must be finite"
    ):
        job.result(120)


def test_a_sweep_of_ensembles_with_an_upload(shared, tmp_path):
    keys = {
        "t": 5,
        "initial": ww.from_array(np.full((2, 8), 0.25), spacing=1),
        "ensemble": {"realisations": 4},
    }
    batch = shared.client.map(LINE | keys, {"parameters.W": {"from": 1, "to": 2, "count": 2}})
    batch.wait(60)
    series, alone = batch.fetch(tmp_path).observe(), evolve(LINE | keys, parameters={"W": 2}).observe()
    assert np.array_equal(series["mean"].sel({"parameters.W": 2}), alone["mean"])
    assert "mean_error_x" in cli("observe", tmp_path).stdout
    assert len(ww.plot(ww.open_result(tmp_path)).axes[0].collections) == 2


def test_s3_has_no_links(processes, monkeypatch):
    processes.s3(monkeypatch)
    job = LINE | {"t": 9, "device": "cpu", "ensemble": {"realisations": 5}}
    result = processes.serve("--store=s3://walks/prefix").submit(job).result(120)
    result.verify()
    assert checksums(result) == checksums(evolve(job))
