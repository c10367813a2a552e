"""A ledger that is lost, or loses its tail, costs nothing that is in the store."""

import json
import shutil

import httpx
import numpy as np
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
    lose_the_ledger,
)
from processes import Cluster, cli, until
from reference import DATA
from weylwalk.queue.connection import Connection
from weylwalk_worker import evolve

STATE = ww.from_array(np.full((2, 2, 2, 2), 0.25))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.serve("--workers=0")
        yield started


def recover(cluster):
    return json.loads(cluster.cli("recover", "--json").stdout)


def delete_through_gateway(cluster, job):
    connection = Connection.load(cluster.connection)
    headers = {"Authorization": f"Bearer {connection.token}"}
    return httpx.delete(f"{connection.gateway}/v1/store/jobs/{job.id}", headers=headers, trust_env=False)


def test_every_job_comes_back_as_it_was(cluster, paced_job, tmp_path):
    keys, undisturbed = paced_job
    client = cluster.client
    cluster.crew(1)
    done = client.submit(STATE, t=3, name="done", key="once")
    batch = client.map(STATE, {"t": [1, 2, 3]})
    batch.wait(60)
    batch.jobs[1].delete()
    client.submit(ww.point(), t=2).delete(force=True)
    cancelled = client.submit(keys, t=10**9, snapshots=[2], observe_every=10**6)
    until(lambda: committed(cluster, cancelled, "snapshot"))
    cancelled.cancel()
    cancelled.wait(60)
    record = done.result().record
    running = client.submit(keys, checkpoint_seconds=1000)
    waiting = client.map(STATE, {"t": [4, 5]}, priority=0)
    until(lambda: committed(cluster, running, "snapshot"))
    listed = [job.id for job in client.jobs()]
    kept = {path for path in files_below(cluster.store) if ".partial" not in str(path)}

    lose_the_ledger(cluster)
    until(lambda: f"the ledger has lost {running.id}" in cluster.log.read_text())
    assert not client.jobs()
    assert delete_through_gateway(cluster, cancelled).status_code == 403
    assert "weylwalk recover" in cluster.cli("gc", "--yes", "--older-than=0s").stdout
    assert kept <= files_below(cluster.store).keys()

    expected = {
        "jobs": {"done": 3, "cancelled": 1, "queued": 3},
        "batches": 2,
        "unreadable": [],
        "missing": [],
    }
    assert recover(cluster) == expected
    assert [job.id for job in client.jobs()] == listed
    assert done.result().record == record
    assert client.submit(STATE, t=3, name="done", key="once").id == done.id
    assert cancelled.result(partial=True).times == [2]
    fetched = client.job(batch.id).fetch(tmp_path)
    assert [result.record["state"] for result in fetched] == ["done", "deleted", "done"]
    result = running.result(60)
    assert result.record["timings"]["resumed_from"] >= result.times[0]
    assert_same_result(result, undisturbed)
    found = waiting.result(60)[{"t": 5}].snapshot().sites()[1]
    assert np.abs(found - evolve(STATE, t=5).snapshot().sites()[1]).max() < 1e-14
    assert recover(cluster) == {"jobs": {}, "batches": 0, "unreadable": [], "missing": []}


def test_finished_jobs_of_earlier_releases_are_taken_in(cluster, tmp_path):
    """A fetched result is a job's folder but for the paths of its items, which its record gives."""
    samples = ["format1/evolution", "format1/table", "ensemble1/done", "graph1/graph", "family1/amplitudes"]
    originals = [ww.open_result(DATA / sample) for sample in samples]
    for sample, original in zip(samples, originals, strict=True):
        shutil.copytree(DATA / sample, cluster.store / "jobs" / original.record["id"])
    (unfinished,) = (DATA / "format1/store/jobs").iterdir()
    leftover = shutil.copytree(unfinished, cluster.store / "jobs" / unfinished.name)
    report = cluster.cli("recover")
    assert "5 done" in report.stdout
    assert f"jobs/{unfinished.name} in the store has no readable record" in report.stderr
    for original in originals:
        fetched = cluster.client.job(original.record["id"]).fetch(tmp_path / original.record["id"])
        fetched.verify()
        assert fetched.record == original.record
    shutil.rmtree(leftover)


def test_a_job_whose_result_record_is_damaged_too_is_finished_from_its_commits(cluster):
    cluster.crew(1)
    job = cluster.client.submit(ww.point(), t=4, walk=ww.Coined(), ensemble={"realisations": 3})
    items = job.result(60).record["items"]
    flip_a_bit(cluster.store / "jobs" / job.id / "result.json")
    lose_the_ledger(cluster)
    assert recover(cluster)["jobs"]["queued"] == 1
    assert job.result(60).record["items"] == items


def test_a_zero_filled_tail_is_repaired_and_what_it_hid_is_kept(cluster):
    cluster.crew(1)
    job = cluster.client.submit(ww.point(), t=9, snapshots=[3, 6])
    items = job.result(60).record["items"]
    with broker_killed(cluster) as log:
        (path,) = log.glob("*.incr.aof")
        data = path.read_bytes()
        intact = data.rindex(b"snapshot:6")
        damaged = data[:intact] + bytes(len(data) - intact)
        path.write_bytes(damaged)
    (copy,) = log.parent.glob("*.before-repair-*")
    assert copy.read_bytes() == damaged
    cluster.cli("gc", "--yes")
    result = job.result(60)
    assert (result.record["attempts"], result.record["items"]) == (2, items)
    result.verify()


def test_a_ledger_from_a_backup_is_brought_up_to_date(cluster, tmp_path):
    cluster.crew(1)
    mended, deleted = (cluster.client.submit(ww.point(), t=3) for _ in range(2))
    (item,) = mended.result(60).record["items"]
    deleted.wait(60)
    backup = shutil.copytree(cluster.connection.parent / "broker/appendonlydir", tmp_path / "backup")
    flip_a_bit(a_chunk_of(folder_of(cluster, mended, item)))
    mended.retry()
    record = mended.result(60).record
    deleted.delete()
    with broker_killed(cluster) as log:
        shutil.copytree(backup, log, dirs_exist_ok=True)
    cluster.cli("gc", "--yes")
    report = recover(cluster)
    assert (report["jobs"], report["missing"]) == ({"done": 1}, [deleted.id])
    assert mended.result().record["items"] == record["items"]
    mended.result().verify()
    deleted.delete()


def test_serve_does_not_take_an_empty_directory_for_its_store(processes):
    processes.serve("--workers=0")
    processes.server.terminate()
    processes.server.wait(60)
    home = processes.connection.parent
    shutil.rmtree(home / "broker")
    (processes.store / "identity").unlink()
    assert "is its disk mounted?" in cli("serve", "--dir", home, "--workers=0", status=1).stderr
    assert not list(processes.store.iterdir())


def test_a_lost_identity_is_written_again_but_not_into_an_empty_store(cluster, tmp_path):
    cluster.crew(1)
    cluster.client.submit(ww.point(), t=1).wait(60)
    identity = (cluster.store / "identity").read_text()
    refusal = cluster.cli("recover", "--store", tmp_path, status=1).stderr
    assert "is not the store of the service" in refusal and not list(tmp_path.iterdir())
    (cluster.store / "identity").unlink()
    job = cluster.client.submit(ww.point(), t=1)
    until(lambda: "weylwalk recover" in job.status().reason)
    recover(cluster)
    assert job.wait(60).state == "done" and (cluster.store / "identity").read_text() == identity


def test_a_service_with_no_gateway_is_told_its_store(processes, tmp_path):
    url = processes.redis()
    assert "pass --store" in cli("recover", "--connect", url, status=2).stderr
    shutil.copytree(DATA / "journal1/store", tmp_path / "store")
    cli("recover", "--connect", url, "--store", tmp_path / "store")
    assert len(ww.Client(url).jobs()) == 5


def test_a_version_1_store_is_recovered_and_resumes(tmp_path):
    """A private service recovers by itself. The sample's last two jobs were cancelled on their way."""
    shutil.copytree(DATA / "journal1/store", tmp_path / "store")
    with ww.Client.local(tmp_path) as client:
        jobs = client.jobs()
        assert [job.state for job in jobs] == ["done"] * 3 + ["cancelled"] * 2
        members = client.job(jobs[0].batch).result()
        assert [result.record["state"] for result in members] == ["done", "deleted", "done"]
        for status in jobs[3:]:
            job = client.job(status.id)
            job.retry()
            result = job.result(60)
            expected = evolve(result.record["job"])
            result.verify()
            assert np.abs(result.distribution() - expected.distribution()).max() < 1e-9
            assert job.status().reason == ""
        assert client.job(jobs[3].id).result().record["timings"]["resumed_from"] > 0
    assert "resumes part 0 from a checkpoint" in (tmp_path / "service.log").read_text()
