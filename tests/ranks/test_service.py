"""Ranks that a real worker launches: deaths, stops, and what is refused."""

import os
import signal

import psutil
import pytest

import weylwalk as ww
from faults import committed
from launchers import LIBRARY, rank_number
from processes import Cluster, alive, cli, job_file, until
from ranked import checksums, long_job
from weylwalk.client.prepare import prepare
from weylwalk_worker import evolve
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.planner import make_plan
from weylwalk_worker.service.placement import place

SMALL = {"t": 9, "lattice": {"period": [24, 8, 8]}, "device": "cpu", "method": "step"}
ENDLESS = SMALL | {"t": 10**9, "initial": ww.point(), "checkpoint_seconds": 0.2}
HUGE = {"t": 1500, "method": "step"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.env["WEYLWALK_RANK_SILENCE"] = "15"
        started.serve("--workers=0")
        yield started


def ranks_of(cluster, job, count):
    """Once they have committed a checkpoint of their own."""

    def checkpointed():
        fields, items = cluster.client._ledger.with_items(job.id)
        paths = [item["path"] for item in items if item["kind"] == "checkpoint"]
        return fields["state"] == "running" and paths and paths[0].startswith(f"e{fields['epoch']}/")

    until(checkpointed)
    family = cluster.family(cluster.holder(job))
    ranks = [member for member in family if rank_number(member.environ()) is not None]
    assert len(ranks) == count and "redis://" not in str(ranks[0].environ())
    return ranks


def checkpoint_of(cluster, job):
    return committed(cluster, job, "checkpoint")[-1]


def require_ended(ranks):
    until(lambda: not any(map(alive, ranks)), 20)


def test_a_job_outlives_a_rank_a_worker_and_a_change_of_ranks(cluster):
    keys, expected = long_job()
    cluster.crew(1)
    job = cluster.client.submit(keys, ranks=2)

    (ranks := ranks_of(cluster, job, 2))[1].kill()
    require_ended(ranks)
    until(lambda: job.status().attempts == 2)
    assert "lost a rank" in cluster.log.read_text()

    ranks, worker = ranks_of(cluster, job, 2), cluster.holder(job)
    assert job.status().t_done > 0
    psutil.Process(cluster.entry(worker)["pid"]).kill()
    require_ended(ranks)
    until(lambda: job.status().attempts == 3)

    ranks = ranks_of(cluster, job, 2)
    job.cancel()
    assert job.wait(60).state == "cancelled"
    require_ended(ranks)
    cluster.cli("retry", job.id, "--ranks=3")

    ranks, worker = ranks_of(cluster, job, 3), cluster.holder(job)
    os.killpg(worker.pid, signal.SIGTERM)
    assert worker.wait(60) == 0 and "told to stop" in job.status().reason
    require_ended(ranks)
    checkpoint = checkpoint_of(cluster, job)
    assert checkpoint["t"] == job.status().t_done

    job.cancel()
    job.retry(ranks=1)
    cluster.crew(1)
    result = job.result(120)
    result.verify()
    assert checksums(result) == expected and result.record["timings"]["resumed_from"] == checkpoint["t"]


def test_a_frozen_rank_counts_as_dead(cluster):
    cluster.crew(1)
    job = cluster.client.submit(ENDLESS, ranks=2)
    ranks = ranks_of(cluster, job, 2)
    assert checkpoint_of(cluster, job)["t"] < 10**4
    (frozen,) = (rank for rank in ranks if rank_number(rank.environ()) == 1)
    frozen.suspend()
    until(lambda: job.status().attempts == 2)
    require_ended(ranks)
    assert "rank 1 has been silent for 15 s" in cluster.log.read_text()
    job.cancel()
    assert job.wait(60).state == "cancelled"


def test_ranks_end_with_a_job_that_is_deleted(cluster):
    cluster.crew(1)
    job = cluster.client.submit(ENDLESS, ranks=2)
    ranks = ranks_of(cluster, job, 2)
    job.delete(force=True)
    require_ended(ranks)
    until(lambda: not (cluster.store / "jobs" / job.id).exists() and not cluster.client.workers()[0]["job"])


def test_what_a_rank_finds_wrong_fails_the_job(cluster):
    cluster.crew(1)
    potential = {"kind": "formula", "phi": "1/(x + 100*t - 504)"}
    job = cluster.client.submit(ww.point(), t=40, walk=ww.Coined(), potential=potential, ranks=2)
    with pytest.raises(ww.JobError, match="phi: must be finite, found inf at x = 4, t = 5"):
        job.result(60)


def test_a_lattice_that_is_too_thin(shared):
    with pytest.raises(ww.InputError, match=r"ranks = 13 is too many .* at most 12"):
        shared.client.submit(ww.point(), **SMALL, ranks=13).result(60)


def test_ranks_write_to_s3(processes, monkeypatch):
    processes.s3(monkeypatch)
    client = processes.serve("--store=s3://walks/prefix", "--ranks=2", "--rank-memory=1e9")
    start = ww.from_sites([[0, 0, 0], [9, 1, 1]], [[0.6, 0], [0, 0.8]])
    result = client.submit(start, **SMALL, ranks=2).result(120)
    result.verify()
    assert ww.overlap(result, evolve(start, **SMALL)) == pytest.approx(1, abs=1e-15)
    assert "2 of 1 GB" in processes.cli("workers").stdout
    with pytest.raises(ww.InputError, match="at most 2 can be launched"):
        client.submit(start, **SMALL, ranks=3).result(60)


def test_with_no_mpi_the_error_says_what_to_install(tmp_path):
    path = job_file(tmp_path, **SMALL, ranks=2)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['mpi4py'] = None")
    for env, words in (
        ({"PYTHONPATH": str(tmp_path)}, "mpi4py is not"),
        ({"WEYLWALK_LAUNCHER": "mpigone"}, "no mpigone"),
    ):
        error = cli("evolve", path, "--out", tmp_path / "out", env=env, status=2).stderr
        assert words in error and "`mpi` extra" in error and not (tmp_path / "out").exists()


def test_doctor_names_the_library():
    assert LIBRARY in cli("doctor").stdout


def test_a_plan_suggests_the_fewest_ranks_that_fit():
    def spec(**keys):
        return prepare(ww.point(), HUGE | keys)[0]

    node = Resources(8, 30 * 10**9, ranks=64, rank_memory=30 * 10**9)
    with pytest.raises(ww.InputError, match=r"ranks = 5, with that much for each"):
        make_plan(spec(), node)
    with pytest.raises(ww.InputError, match="of memory on each of 4 ranks"):
        make_plan(spec(ranks=4), node)
    assert 108e9 / 5 < make_plan(spec(ranks=5), node).memory < 1.3 * 108e9 / 5
    with pytest.raises(ww.InputError, match="on each of 5 ranks, and 6 GB is"):
        make_plan(spec(ranks=5), Resources(8, 30 * 10**9, ranks=64))
    gpu = Resources(8, 10**12, "A GPU", 80 * 10**9, ranks=64)
    assert "with ranks = 2" in make_plan(spec(), gpu).reason


def test_placement_looks_for_a_worker_with_enough_ranks():
    spec, own = prepare(ww.point(), HUGE | {"ranks": 8})[0], Resources(8, 10**12, ranks=4)
    old = {"name": "old", "job": "", "threads": 8, "memory": 10**12, "gpu": "", "gpu_memory": 0, "no_gpu": ""}
    small, large = (old | {"name": str(n), "ranks": 8, "rank_memory": n * 10**9} for n in (10, 20))
    found = place(spec, own, [old, small, large], alone=False)
    assert (found.reason, found.worker) == ("waiting for a worker with more ranks: 20", "20")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ranks": 0}, "ranks"),
        ({"ranks": 2, "method": "spectral"}, "a state on several ranks steps"),
        ({"ranks": 2, "ensemble": {}}, "an ensemble needs none"),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(ww.InputError, match=message):
        evolve(ww.point(), t=9, **keys)
