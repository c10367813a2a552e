"""Faults, with real processes, against the embedded broker and against Debian's Redis."""

import os
import signal
import subprocess
import threading

import numpy as np
import psutil
import pytest

import weylwalk as ww
from processes import ONE_THREAD, WEYLWALK, Cluster, alive, kill_family, small_disk, until
from tiers import exhaustive
from weylwalk.queue.ledger import Claim
from weylwalk_worker import evolve

PACKET = {
    "method": "step",
    "lattice": {"period": [128] * 3},
    "initial": {"kind": "gaussian", "sigma": 9, "k0": [0.3, 0.2, 0.1]},
}
ENDLESS = PACKET | {"t": 10**9, "snapshots": [101]}


@pytest.fixture(scope="module")
def cluster(request, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.embedded = getattr(request, "param", "embedded") == "embedded"
        started.serve("--workers=0", env={} if started.embedded else {"WEYLWALK_BROKER": started.redis()})
        yield started


def checkpointed(cluster, job):
    return until(
        lambda: any(item["kind"] == "checkpoint" for item in cluster.client._ledger.with_items(job.id)[1])
    )


def assert_identical(result, expected):
    assert result.times == expected.times
    for t in result.times:
        (found,), (block,) = result.snapshot(t).blocks, expected.snapshot(t).blocks
        assert found.grid == block.grid and found.load().tobytes() == block.load().tobytes()
    found, series = result.observe(), expected.observe()
    assert np.array_equal(found["t"], series["t"]) and np.abs(found["spin"] - series["spin"]).max() < 1e-13


@pytest.mark.parametrize("cluster", [*exhaustive("redis-server"), "embedded"], indirect=True)
def test_kill_in_a_step(cluster, long_job):
    keys, undisturbed = long_job
    cluster.crew(2)
    job = cluster.client.submit(keys)
    checkpointed(cluster, job)
    victim = cluster.holder(job)
    family = cluster.family(victim)
    victim.kill()
    victim.wait()
    result = job.result(timeout=60)
    assert (result.record["attempts"], result.record["timings"]["resumed_from"] > 0) == (2, True)
    assert result.record["worker"] != victim.name and not any(map(alive, family))
    assert_identical(result, undisturbed)
    until(lambda: not list((cluster.store / "jobs" / job.id).glob("*/checkpoints/*")))


def test_kill_in_a_layered_walk(cluster):
    """With a formula state, an uploaded array, noise, a named absorber and a measure."""
    layers = [ww.Coin("rx", "V + random(x, y, t)/9"), ww.Shift([[1, 0], [-1, 0]]), ww.Coin("hadamard")]
    layers += [ww.Shift([[0, 1], [0, -1]]), ww.Absorb("(x == 40)/500", "wall")]
    keys = {
        "walk": ww.Layers(layers),
        "lattice": {"period": [96, 96]},
        "seed": 3,
        "measure": {"Up": ["y", 0]},
    }
    keys |= {"parameters": {"V": np.random.default_rng(0).random((96, 96))}, "vector_potential": [0, "x/9"]}
    keys |= {"initial": ww.formula(["exp(-x**2 - y**2)", "i*(x == 3)"]), "device": "cpu", "t": 6001}
    cluster.crew(2)
    job = cluster.client.submit(keys, checkpoint_seconds=0.05)
    checkpointed(cluster, job)
    kill_family(cluster, cluster.holder(job))
    result, expected = job.result(timeout=60), evolve(keys)
    assert result.record["timings"]["resumed_from"] > 0
    assert result.snapshot().sites()[1].tobytes() == expected.snapshot().sites()[1].tobytes()
    assert result.observe().equals(expected.observe()) and result.observe()["wall"][-1] > 0.003


def test_kill_in_a_snapshot_write(cluster):
    cluster.crew(2)
    keys = PACKET | {"t": 9, "snapshots": [5], "observe_every": 3, "lattice": {"period": [300] * 3}}
    job = cluster.client.submit(keys)
    victim, folder = cluster.holder(job), cluster.store / "jobs" / job.id
    computing = psutil.Process(cluster.entry(victim)["pid"])
    until(lambda: list(folder.glob("e1/snapshots/.*/psi/c.*")))
    computing.suspend()
    kill_family(cluster, victim)
    assert job.result(partial=True).times == [] and not list(folder.glob("*/snapshots/t*"))
    assert_identical(job.result(timeout=60), evolve(keys, device="cpu"))
    until(lambda: not list(folder.glob("**/.*partial*")))
    job.delete()


def test_a_thawed_worker_cannot_commit(cluster, long_job):
    keys, undisturbed = long_job
    cluster.crew(2)
    job = cluster.client.submit(keys)
    checkpointed(cluster, job)
    frozen, claim = cluster.holder(job), Claim.of(job.id, cluster.client._ledger.job(job.id))
    os.killpg(frozen.pid, signal.SIGSTOP)
    until(lambda: job.status().attempts == 2)
    before = {item["path"] for item in cluster.client._ledger.with_items(job.id)[1]}
    os.killpg(frozen.pid, signal.SIGCONT)
    result = job.result(timeout=60)
    until(lambda: f"{job.id} is no longer this worker's" in cluster.log.read_text())
    assert all(item["path"] in before or item["path"].startswith("e2/") for item in result.record["items"])
    assert cluster.client._ledger.commit(claim, "snapshot:7", {}) == "fenced"
    assert_identical(result, undisturbed)


def test_a_deleted_job_cannot_pass_for_its_successor(cluster, long_job):
    """The old worker is frozen until the new job runs, so that it wakes up with its claim in hand."""
    keys, undisturbed = long_job
    cluster.crew(2)
    old = cluster.client.submit(keys, walk={"chirality": "-"}, key="again")
    checkpointed(cluster, old)
    frozen = cluster.holder(old)
    os.killpg(frozen.pid, signal.SIGSTOP)
    old.delete(force=True)
    new = cluster.client.submit(keys, key="again")
    cluster.computing(new)
    os.killpg(frozen.pid, signal.SIGCONT)
    assert_identical(new.result(timeout=60), undisturbed)
    with pytest.raises(ww.InputError, match="unknown job id"):
        old.result()
    until(lambda: not (cluster.store / "jobs" / old.id).exists())
    assert cluster.client.submit(keys, key="again").id == new.id


def test_a_healthy_job_outlasts_its_lease_and_runs_once(cluster):
    cluster.crew(2)
    job, ledger = cluster.client.submit(ENDLESS), cluster.client._ledger
    cluster.computing(job)
    assert all(cluster.client._messenger.wake(["auto"]) for _ in range(3))
    until(lambda: ledger.now() > job.status().started + 5)
    status = job.status()
    assert (status.state, status.attempts) == ("running", 1) and status.rate > 0 and status.eta > 0
    # The message was acknowledged on receipt, so no visibility timeout can ever deliver it again.
    assert not ledger._redis.hlen("unacked")
    job.cancel()
    assert job.wait(30).state == "cancelled" and job.result(partial=True).times == [101]


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), *exhaustive((os.killpg, signal.SIGTERM)), (os.killpg, signal.SIGHUP)],
    ids=["process", "group", "hangup"],
)
def test_a_signal_checkpoints_and_hands_back(cluster, long_job, send, number):
    keys, undisturbed = long_job
    cluster.crew(2)
    job = cluster.client.submit(keys | {"checkpoint_seconds": 1000})
    cluster.computing(job)
    leaving = cluster.holder(job)
    family = cluster.family(leaving)
    send(leaving.pid, number)
    assert leaving.wait(60) == 0 and not any(map(alive, family))
    assert f"{job.id}: handed back" in cluster.log.read_text()
    result = job.result(timeout=60)
    assert result.record["timings"]["resumed_from"] > 0 and result.record["worker"] != leaving.name
    assert_identical(result, undisturbed)


def test_a_hangup_under_nohup_changes_nothing(processes):
    job = processes.serve("--workers=0").submit(ENDLESS | {"device": "cpu"})
    worker = processes.start("nohup", *WEYLWALK, "worker", "--connect", processes.connection, env=ONE_THREAD)
    until(lambda: job.status().t_done)
    family = processes.family(worker)
    os.killpg(worker.pid, signal.SIGHUP)
    for _ in range(3):
        until(lambda reached=job.status().t_done: job.status().t_done > reached)  # noqa: B008
    assert all(map(alive, family)) and (job.status().state, job.status().attempts) == ("running", 1)


@pytest.mark.parametrize("cluster", ["redis-server", *exhaustive("embedded")], indirect=True)
def test_the_broker_is_killed_and_restarted(cluster, long_job):
    keys, undisturbed = long_job
    cluster.crew(1)
    running, outcome = cluster.client.submit(keys), []
    batch = cluster.client.map(ww.point(), {"t": [1, 2, 3]}, priority=0)
    waiting = threading.Thread(target=lambda: outcome.append(running.wait(90).state))
    waiting.start()
    cluster.computing(running)
    if cluster.embedded:
        next(p for p in cluster.family(cluster.server) if p.name().endswith("-server")).kill()
    else:
        cluster.outside.kill()
        cluster.outside.wait()
        cluster.redis(port=cluster.port)
    waiting.join()
    assert outcome == ["done"] and batch.wait(60).counts["done"] == 3
    assert_identical(running.result(), undisturbed)


def test_a_job_that_always_kills_its_worker(cluster):
    cluster.crew(1)
    job = cluster.client.submit(ENDLESS | {"snapshots": []})
    following = cluster.client.submit(ww.point(), t=3, priority=0)
    for attempt in (1, 2, 3):
        until(lambda attempt=attempt: job.status().attempts == attempt)
        cluster.computing(job)[0].kill()
    status = job.wait(60)
    assert (status.state, status.attempts) == ("failed", 3) and "died 3 times" in status.reason
    assert following.wait(60).state == "done"


def test_a_full_disk(cluster, tmp_path):
    keys = PACKET | {"t": 30, "snapshots": [10, 20], "observe_every": 10}
    job = cluster.client.submit(keys, device="gpu")
    folder = cluster.store / "jobs" / job.id
    with small_disk(folder, "12m"):
        # Held back until its folder is small, by asking for a device that no worker has.
        cluster.client._ledger._redis.hset(
            f"weylwalk:job:{job.id}", "spec", cluster.client._ledger.job(job.id)["spec"].replace("gpu", "cpu")
        )
        cluster.crew(1)
        status = job.wait(60)
        assert status.state == "failed" and "the disk is full" in status.reason
        job.fetch(tmp_path).verify()
        assert ww.open_result(tmp_path).times == [10]
        subprocess.run(["mount", "-o", "remount,size=100m", folder], check=True)
        cluster.cli("retry", job.id)
        assert job.result(timeout=60).record["timings"]["resumed_from"] == 10
        assert_identical(job.fetch(tmp_path), evolve(keys, device="cpu"))
