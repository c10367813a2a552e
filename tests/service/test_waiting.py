"""Who waits for whom: urgent jobs, long members of ensembles, and workers that come and go."""

import pytest

import weylwalk as ww
from faults import assert_same_result, committed, part_checkpoints
from processes import ONE_THREAD, Cluster, busy_seconds, kill_family, until
from weylwalk_worker import evolve

RING = {
    "walk": {"kind": "coined"},
    "initial": {"kind": "point"},
    "lattice": {"period": [512]},
    "device": "cpu",
}
RING |= {"potential": {"kind": "formula", "phi": "random(x)"}, "method": "step"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.serve("--workers=0")
        yield started


@pytest.mark.parametrize("keys", [{}, {"ensemble": {"realisations": 10}}], ids=["a job", "an ensemble"])
def test_an_urgent_job_does_not_wait_for_the_next_regular_checkpoint(cluster, keys):
    cluster.crew(1)
    slow = cluster.client.submit(RING | keys, t=10**12, priority=0)
    until(lambda: slow.status().state == "running")
    assert cluster.client.submit(ww.point(), t=3, priority=9).wait(60).state == "done"
    assert (
        part_checkpoints(cluster.store / "jobs" / slow.id) if keys else committed(cluster, slow, "checkpoint")
    )
    until(lambda: f"{slow.id} resumes" in cluster.log.read_text())
    slow.cancel()
    assert slow.wait(60).state == "cancelled"
    cluster.cli("gc", "--yes")
    assert (
        part_checkpoints(cluster.store / "jobs" / slow.id) if keys else committed(cluster, slow, "checkpoint")
    )
    slow.delete()


def test_long_members_survive_a_killed_worker(cluster):
    keys = RING | {"ensemble": {"realisations": 2}, "checkpoint_seconds": 0.1}
    keys["t"] = round(2.5 * 10**5 / busy_seconds(lambda: evolve(keys, t=10**5)))
    cluster.crew(1)
    job = cluster.client.submit(keys)
    until(lambda: part_checkpoints(cluster.store / "jobs" / job.id))
    kill_family(cluster, cluster.holder(job))
    cluster.crew(1)
    assert_same_result(job.result(120), evolve(keys))
    assert f"{job.id} resumes part 0 from a checkpoint" in cluster.log.read_text()
    until(lambda: not part_checkpoints(cluster.store / "jobs" / job.id))


def test_jobs_wait_for_a_large_worker_that_has_left(processes):
    client = processes.serve("--workers=0")
    small = processes.worker(env=ONE_THREAD | {"WEYLWALK_MEMORY": "3e8"})
    large = processes.worker(env=ONE_THREAD | {"WEYLWALK_MEMORY": "2e9"})
    processes.entry(small)
    processes.entry(large)
    keys = {"method": "step", "lattice": {"period": [320] * 3}, "region": {"z": [0, 0]}, "device": "cpu"}
    running = client.submit(ww.point(), t=10**8, **keys)
    until(lambda: running.status().worker == large.name)
    queued = client.submit(ww.point(), t=2, **keys)
    large.terminate()
    assert large.wait(60) == 0
    later = client.submit(ww.point(), t=2, **keys)
    for job in (running, queued, later):
        until(lambda job=job: f"a larger worker, such as {large.name} was" in job.status().reason)
    too_large = client.submit(ww.point(), t=2, **keys | {"lattice": {"period": [900] * 3}})
    assert too_large.wait(60).state == "failed"
    running.delete()
    later.delete()
    processes.worker(env=ONE_THREAD | {"WEYLWALK_MEMORY": "2e9"})
    assert queued.wait(60).state == "done"
