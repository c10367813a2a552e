"""Damaged files and lost mounts: what is intact stays, and what is not is computed again."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import psutil
import pytest

import weylwalk as ww
from faults import (
    a_chunk_of,
    assert_same_result,
    broker_killed,
    committed,
    files_below,
    flip_a_bit,
    folder_of,
    frozen,
    lose_the_ledger,
)
from processes import ONE_THREAD, Cluster, cli, small_disk, until
from tiers import exhaustive
from weylwalk.queue.connection import Connection
from weylwalk_worker import evolve

LINE = {"walk": {"kind": "coined"}, "initial": {"kind": "point"}, "device": "cpu"}
ENSEMBLE = LINE | {"potential": {"kind": "formula", "phi": "random(x, t)"}, "t": 600, "snapshots": [9]}
ENSEMBLE |= {"observe_every": 50, "ensemble": {"realisations": 3000}}
TIMES = {"t": 12, "snapshots": [4, 8], "observe_every": 1, "device": "cpu"}
SMALL_JOBS = {
    "step": LINE | TIMES | {"method": "step"},
    "spectral": LINE | TIMES | {"method": "spectral"},
    "graph": TIMES | {"walk": {"kind": "graph", "family": "cycle", "size": 7}, "initial": {"kind": "point"}},
    "ensemble": ENSEMBLE | TIMES | {"ensemble": {"realisations": 5}},
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.serve("--workers=0")
        yield started


@pytest.fixture(scope="module")
def paced_ensemble():
    return ENSEMBLE, evolve(ENSEMBLE)


@pytest.mark.parametrize("name", SMALL_JOBS)
def test_retry_computes_just_the_item_that_is_damaged(cluster, name):
    cluster.crew(1)
    expected = evolve(SMALL_JOBS[name])
    job = cluster.client.submit(SMALL_JOBS[name])
    items = job.result(60).record["items"]
    with pytest.raises(ww.InputError, match="is done; only"):
        job.retry()
    for item in items:
        flip_a_bit(a_chunk_of(folder_of(cluster, job, item)))
        before = job.result().record["items"]
        job.retry()
        result = job.result(60)
        assert [old for old in before if old not in result.record["items"]] == [item]
        assert_same_result(result, expected)
    assert "had to be computed again" in job.status().reason


def test_a_table_and_an_amplitude_are_mended_too(cluster):
    cluster.crew(1)
    cluster.client.amplitude(5, (1, 1, 3))
    amplitude = cluster.client.job(cluster.client.jobs()[-1].id)
    for job in (amplitude, cluster.client.table(4), cluster.client.table(4, dimension=2)):
        (item,) = job.result(60).record["items"]
        a_chunk_of(folder_of(cluster, job, item)).unlink()
        job.retry()
        job.result(60).verify()
        assert job.result().record["items"][0]["checksum"] == item["checksum"]


def test_fetch_brings_what_is_intact_and_names_the_rest(cluster, tmp_path):
    cluster.crew(1)
    laptop = tmp_path / "laptop.toml"
    replace(Connection.load(cluster.connection), store="/no/such/store").save(laptop)
    batch = cluster.client.map(SMALL_JOBS["step"], {"t": [12, 13]})
    batch.wait(60)
    job = batch.jobs[0]
    earlier = job.fetch(tmp_path / "earlier")
    flip_a_bit(a_chunk_of(folder_of(cluster, job, committed(cluster, job, "snapshot")[0])))
    (folder_of(cluster, job, committed(cluster, job, "series")[1]) / "manifest.json").unlink()
    assert_same_result(job.fetch(tmp_path / "earlier"), earlier)

    error = cli("fetch", batch.id, "--out", tmp_path / "out", "--connect", laptop, status=1).stderr
    assert "jobs/0000: series/t000008.zarr, snapshots/t000004.zarr could not be fetched" in error
    partial, whole = ww.open_result(tmp_path / "out")
    whole.verify()
    assert np.array_equal(partial.snapshot().sites()[1], earlier.snapshot().sites()[1])
    for use in (partial.verify, partial.observe, lambda: partial.snapshot(4)):
        with pytest.raises(ww.StoreError):
            use()
    cli("retry", batch.id, "--connect", laptop)
    batch.wait(60)
    assert_same_result(batch.fetch(tmp_path / "out")[0], earlier)
    assert batch.jobs[1].status().attempts == 1


def test_a_job_goes_back_one_checkpoint_and_keeps_the_unreadable_one(cluster, paced_job, tmp_path, request):
    keys = paced_job[0] | {"t": 10**9, "snapshots": [], "observe_every": None}
    cluster.crew(1)
    job = cluster.client.submit(keys)
    request.addfinalizer(lambda: job.delete(force=True))
    until(lambda: job.status().t_done > paced_job[0]["t"] and committed(cluster, job, "checkpoint"))
    job.cancel()
    job.wait(60)
    previous, latest = committed(cluster, job, "checkpoint")
    assert len(list((cluster.store / "jobs" / job.id).glob("e1/checkpoints/*"))) == 2
    chunk = a_chunk_of(folder_of(cluster, job, latest))
    shutil.move(chunk, tmp_path / "away")
    job.retry()
    until(lambda: f"work was lost, and the job went back to t = {previous['t']}," in job.status().reason)

    # With neither of them readable it starts afresh, and its early checkpoints replace no later one.
    job.cancel()
    job.wait(60)
    if latest in committed(cluster, job, "checkpoint"):
        shutil.move(tmp_path / "away", chunk)
    checkpoints = committed(cluster, job, "checkpoint")
    chunks = [a_chunk_of(folder_of(cluster, job, item)) for item in checkpoints]
    for n, chunk in enumerate(chunks):
        shutil.move(chunk, tmp_path / str(n))
    job.retry()
    until(lambda: committed(cluster, job, "checkpoint")[0] not in checkpoints)
    job.cancel()
    assert "went back to t = 0" in job.wait(60).reason
    assert checkpoints[-1] in committed(cluster, job, "checkpoint")
    shutil.move(tmp_path / str(len(chunks) - 1), chunks[-1])
    job.retry()
    until(lambda: f"{job.id} resumes from t = {checkpoints[-1]['t']}" in cluster.log.read_text())


def test_a_job_that_cannot_be_mended_fails_and_holds_up_no_other(cluster, tmp_path):
    client = cluster.client
    cluster.crew(1)
    with frozen(psutil.Process(cluster.entry(cluster.workers[0])["pid"])):
        linked = client.submit(ww.point(), t=1)
        shutil.move(cluster.store / "jobs" / linked.id, tmp_path / "elsewhere")
        (cluster.store / "jobs" / linked.id).symlink_to(tmp_path / "elsewhere")
        uploaded = client.submit(np.full((2, 2, 2, 2), 0.25), t=1)
        upload = uploaded.result(partial=True).record["job"]["initial"]["id"]
        flip_a_bit(a_chunk_of(cluster.store / "uploads" / upload))
    assert "leads outside the store" in linked.wait(60).reason
    status = uploaded.wait(60)
    assert (status.state, status.attempts) == ("failed", 1) and "submit the job again" in status.reason
    (cluster.store / "jobs" / linked.id).unlink()


def test_a_worker_whose_mount_is_lost_takes_no_job(processes, tmp_path):
    client = processes.serve("--workers=0")
    view = tmp_path / "view"
    view.mkdir()
    if subprocess.run(["mount", "--bind", processes.store, view], capture_output=True).returncode:
        pytest.skip("a second view of the store needs the right to mount")
    try:
        subprocess.run(["mount", "--make-private", view], check=True)
        processes.entry(processes.worker("--store", view, env=ONE_THREAD))
        with small_disk(view, "8m"):
            job = client.submit(ww.point(), t=3)
            until(lambda: "is its disk mounted?" in job.status().reason)
            assert job.status().attempts == 0 and not list(view.iterdir())
        job.result(60).verify()
    finally:
        subprocess.run(["umount", "--lazy", view], check=True)


def damage_a_file(cluster, job, rng):
    """Remove, cut or alter one of the job's files. Returns the folder of the group that it belongs to."""
    files = sorted(files_below(cluster.store / "jobs" / job.id))
    path = files[rng.integers(len(files))]
    harm = rng.integers(3)
    print(f"harm {harm} to {path}")
    if harm == 0 or not path.stat().st_size:
        path.unlink()
    elif harm == 1:
        path.write_bytes(path.read_bytes()[:-1])
    else:
        flip_a_bit(path)
    return next((folder for folder in path.parents if folder.suffix == ".zarr"), None)


def cut_the_ledger(cluster, job, rng):
    """Cut the broker's log anywhere after the job's submission began."""
    with broker_killed(cluster) as log:
        (path,) = log.glob("*.incr.aof")
        data = path.read_bytes()
        path.write_bytes(data[: rng.integers(data.index(job.id.encode()), len(data))])


def cover_the_store(cluster, job, worker):
    with small_disk(cluster.store, "50m"):
        worker.resume()
        until(lambda: "waiting for the store" in job.status().reason or job.status().state != "running")
        assert job.status().state != "done"


def share_stored(cluster, job, keys):
    """How far the job is by its commits. The progress in its status lags behind them."""
    if "ensemble" in keys:
        members = sum(
            stop - start for part in committed(cluster, job, "part") for start, stop in part["cells"]
        )
        return members / keys["ensemble"]["realisations"]
    return max((item["t"] for item in committed(cluster, job, "checkpoint")), default=0) / keys["t"]


FAULTS = ["file", "lost ledger", "cut ledger", "mount"]
QUICK_CASES = [("paced_job", fault, 0) for fault in ("file", "cut ledger", "mount")]
QUICK_CASES += [("paced_ensemble", "lost ledger", 0)]
ALL_CASES = [
    (job, fault, seed) for job in ("paced_job", "paced_ensemble") for fault in FAULTS for seed in range(5)
]


@pytest.mark.parametrize(
    ("name", "fault", "seed"),
    QUICK_CASES + exhaustive(*(case for case in ALL_CASES if case not in QUICK_CASES)),
)
def test_one_fault_at_a_random_moment(cluster, request, name, fault, seed):
    keys, undisturbed = request.getfixturevalue(name)
    rng = np.random.default_rng([seed, FAULTS.index(fault)])
    moment = rng.uniform(0.1, 0.4)
    cluster.crew(1)
    job = cluster.client.submit(keys)
    worker = psutil.Process(cluster.entry(cluster.holder(job))["pid"])
    until(lambda: share_stored(cluster, job, keys) > moment)
    with frozen(worker):
        items = [item for kind in ("snapshot", "series", "part") for item in committed(cluster, job, kind)]
        intact = {folder_of(cluster, job, item): files_below(folder_of(cluster, job, item)) for item in items}
        if fault == "file":
            intact.pop(damage_a_file(cluster, job, rng), None)
        elif fault == "lost ledger":
            lose_the_ledger(cluster)
        elif fault == "cut ledger":
            cut_the_ledger(cluster, job, rng)
        else:
            cover_the_store(cluster, job, worker)
    cluster.cli("gc", "--yes")
    cluster.cli("recover")
    assert_same_result(job.result(120), undisturbed)

    # A part goes once the job is done, but its members' series are then files of the result.
    inodes = set(files_below(cluster.store / "jobs" / job.id).values())
    lasting = [
        inode
        for folder, files in intact.items()
        for path, inode in files.items()
        if folder.parent.name != "parts" or path.parent.name == "norm"
    ]
    assert set(lasting) <= inodes
    job.delete()
