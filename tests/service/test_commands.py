"""The command line and the client, against one running service."""

import csv
import json
import re

import numpy as np
import pytest

import weylwalk as ww
from processes import cli, job_file, until
from reference import PROPAGATORS
from weylwalk.queue.connection import Connection
from weylwalk.queue.ledger import Ledger
from weylwalk.queue.status import ledger_fields
from weylwalk_worker import amplitude, evolve
from weylwalk_worker.commands.plan_report import plan_report
from weylwalk_worker.service import presence
from weylwalk_worker.service.config import WorkerConfig

ENDLESS = {"t": 10**9, "snapshots": [10], "method": "step", "lattice": {"period": [64] * 3}}


def same(left, right):
    return all(np.array_equal(a, b) for a, b in zip(left.sites(), right.sites(), strict=True))


def test_a_job_from_submission_to_export(shared, tmp_path):
    path, out = job_file(tmp_path, t=9, snapshots=[0, 4], name="[bold]=1+1"), tmp_path / "a b; $(c)"
    identifier = shared.cli("submit", path).stdout
    assert re.fullmatch(r"[0-9a-f]{16}\n", identifier)
    identifier = identifier.strip()
    shared.cli("wait", identifier)
    status = json.loads(
        cli("status", identifier, "--json", env={"WEYLWALK_CONNECT": str(shared.connection)}).stdout
    )
    assert (status["state"], status["t_done"], status["attempts"]) == ("done", 9, 1)
    assert "[bold]=1+1" in shared.cli("list", "--state=done", "--name=bold").stdout
    assert status["worker"] in shared.cli("workers").stdout
    shared.cli("fetch", identifier, "--out", out)
    assert "t000004.zarr" in cli("info", out, "--verify").stdout
    cli("export", out, tmp_path / "s.npz", "--t", 4)
    assert same(ww.read_state(tmp_path / "s.npz"), evolve(path).snapshot(4))
    assert "exists already" in cli("export", out, tmp_path / "s.npz", status=2).stderr
    assert ww.open_result(shared.store / "jobs" / identifier).times == [0, 4, 9]
    with pytest.raises(ww.InputError, match="already holds"):
        shared.client.submit(ww.point(), t=1).fetch(out)
    shared.cli("delete", identifier)
    assert not (shared.store / "jobs" / identifier).exists()
    assert "unknown job id" in shared.cli("status", identifier, status=2).stderr


def test_arrays_files_and_snapshots_start_jobs(shared, tmp_path):
    array = np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    array /= np.linalg.norm(array)
    others = set(shared.store.glob("uploads/*"))
    first = shared.client.submit(array, t=3)
    first.result()
    first.fetch(tmp_path / "first")
    first.delete()
    assert set(shared.store.glob("uploads/*")) == others
    for start in (tmp_path / "first", tmp_path / "first/snapshots/t000003.zarr"):
        later = shared.client.submit(start, t=4)
        assert (
            np.abs(later.result().snapshot().sites()[1] - evolve(array, t=7).snapshot().sites()[1]).max()
            < 1e-15
        )
        later.delete()


def test_cancel_priorities_and_retry(shared, tmp_path):
    client = shared.client
    blocker = client.submit(ww.point(), **ENDLESS)
    until(lambda: blocker.status().t_done > 10)
    low, high, dropped = (client.submit(ww.point(), t=2, priority=p) for p in (1, 5, 0))
    assert "free worker, with 1 jobs ahead" in low.status().reason
    assert blocker.fetch(tmp_path / "early").times == [10]
    with pytest.raises(ww.InputError, match="cancel it first"):
        blocker.delete()
    dropped.cancel()
    shared.cli("cancel", blocker.id)
    reached = blocker.wait(30).t_done
    assert low.wait().started > high.wait().started and dropped.status().attempts == 0
    assert "cancelled" in shared.cli("wait", blocker.id, status=1).stderr
    blocker.retry()
    until(lambda: blocker.status().t_done > reached)
    assert f"{blocker.id} resumes from t = {reached}" in shared.log.read_text()
    blocker.delete(force=True)
    client.submit(ww.point(), t=1).wait(30)
    assert not (shared.store / "jobs" / blocker.id).exists()


def test_a_long_job_makes_way_for_an_urgent_one(shared):
    long = shared.client.submit(ww.point(), checkpoint_seconds=0.2, **ENDLESS)
    until(lambda: long.status().t_done)
    assert shared.client.submit(ww.point(), t=2, priority=9).wait(30).state == "done"
    until(lambda: long.status().attempts == 2)
    long.delete(force=True)


def test_submitting_again_after_a_lost_reply_makes_no_duplicate(shared, monkeypatch):
    accept = Ledger.submit

    def lose_the_reply(*arguments):
        accept(*arguments)
        raise ww.ServiceError("the connection dropped")

    with monkeypatch.context() as patch, pytest.raises(ww.ServiceError):
        patch.setattr(Ledger, "submit", lose_the_reply)
        shared.client.submit(ww.point(), t=2, name="dropped")
    job = shared.client.submit(ww.point(), t=2, name="dropped")
    # No message was ever sent for it, so the patrol has to find it.
    assert job.wait(30).state == "done" and len(shared.client.jobs(name="dropped")) == 1
    assert shared.client.submit(ww.point(), t=2, name="dropped").id != job.id
    assert (
        shared.client.submit(ww.point(), t=2, key="k").id == shared.client.submit(ww.point(), t=2, key="k").id
    )
    with pytest.raises(ww.InputError, match="another job"):
        shared.client.submit(ww.point(), t=3, key="k")


def test_a_sweep_goes_on_past_a_failure(shared, tmp_path):
    path = job_file(
        tmp_path, observe_every=1000, sweep={"t": [2, 100_000, 4], "walk": {"chirality": ["+", "-"]}}
    )
    identifier = shared.cli("submit", path).stdout.strip()
    assert "2 of 6 jobs failed" in shared.cli("wait", identifier, status=1).stderr
    shared.cli("fetch", identifier, "--out", tmp_path / "out")
    batch = ww.open_result(tmp_path / "out")
    assert same(
        batch[{"t": 4, "walk.chirality": "-"}].snapshot(),
        evolve(ww.point(), t=4, walk={"chirality": "-"}).snapshot(),
    )
    norm = batch.observe()["norm"].sel(t=0)
    assert norm.dims == ("t_final", "walk.chirality") and np.isnan(norm).sum() == 2
    rows = list(csv.DictReader(cli("observe", tmp_path / "out", "--csv").stdout.splitlines()))
    assert len(rows) == 18 and rows[0]["norm"] == "1.0"
    shared.cli("delete", identifier)
    assert not shared.client.jobs(batch=identifier)


def test_tables_are_cached_for_both_chiralities_and_for_pathsum(shared, tmp_path):
    shared.cli("table", "--t=22", "--exact", "--out", tmp_path / "plus")
    assert ww.open_result(tmp_path / "plus").table().amplitude((4, -2, 6)) == amplitude(22, (4, -2, 6))
    planes = sorted((shared.store / "tables/v1/t22").iterdir())
    planes[0].write_bytes(planes[0].read_bytes()[:-9] + bytes(9))
    result = shared.client.table(22, chirality="-").result()
    assert result.record["items"][0]["planes_computed"] == 1
    expected = ww.open_result(tmp_path / "plus").table().propagator()
    assert np.array_equal(result.table().to_xarray().values, expected.conj())
    window = shared.client.table(22, region={"x": [-3, 8], "z": 2}).result()
    assert window.record["items"][0]["planes_computed"] == 0 and window.table().grid.shape == (6, 23, 1)
    files = set((shared.store / "tables/v1/t22").iterdir())
    state = shared.client.submit(ww.point(), t=22, method="pathsum").result().snapshot()
    assert (
        np.array_equal(state.to_xarray().values, expected[:, 0])
        and set((shared.store / "tables/v1/t22").iterdir()) == files
    )


def test_amplitudes_print_in_the_form_of_the_vectors(shared):
    case = PROPAGATORS[-1]
    at = "--at=" + ",".join(map(str, case["at"]))
    found = json.loads(shared.cli("amplitude", "--t", case["t"], at, "--chirality=-", "--json").stdout)
    assert {key: found[key] for key in case} == case


def test_a_gpu_job_waits_and_says_why(shared):
    if shared.client.submit(ww.point(), t=1).result().device == "gpu":
        pytest.skip("this machine has a GPU")
    job = shared.client.submit(ww.point(), t=1, device="gpu")
    assert "waiting for a GPU worker" in shared.cli("status", job.id).stdout
    job.delete()


@pytest.mark.parametrize(
    "initial", [{"kind": "file", "path": "state.npz"}, {"kind": "upload", "id": "../../x", "grids": []}]
)
def test_workers_refuse_jobs_that_name_paths(shared, initial):
    identifier = f"{len(initial):016x}"
    keys = {"t": 1, "device": "cpu", "priority": 5, "name": "", "initial": initial}
    shared.client._ledger.submit({identifier: ledger_fields("evolution", keys)})
    status = shared.client.job(identifier).wait(30)
    assert status.refused and status.attempts == 0


def test_a_job_too_large_for_every_worker_is_refused_at_submission(shared, tmp_path):
    shared.client.submit(ww.point(), t=1).wait()
    assert "PB of memory" in shared.cli("submit", job_file(tmp_path, t=100_000), status=2).stderr


def test_what_the_disk_cannot_hold_is_refused(shared, tmp_path):
    keys = {"t": 10**4, "snapshot_every": 1, "lattice": {"period": [400] * 3}}
    assert "needs 2.56 TB of disk" in cli("plan", job_file(tmp_path, **keys), status=2).stderr
    status = shared.client.submit(ww.point(), **keys).wait(60)
    assert status.refused and "needs 2.56 TB of disk" in status.reason


def test_a_plan_counts_compilation_until_it_has_happened(tmp_path, monkeypatch):
    path = job_file(tmp_path, t=3, device="cpu")
    monkeypatch.setenv("WEYLWALK_CACHE", str(tmp_path / "cache"))
    before = json.loads(plan_report(path, as_json=True))
    evolve(path)
    after = json.loads(plan_report(path, as_json=True))
    assert before["seconds"] > before["compilation"] > after["seconds"] > after["compilation"]


def test_workers_under_one_limit_divide_it(shared, monkeypatch):
    monkeypatch.setattr(presence, "memory_pool", lambda: "a cgroup")
    monkeypatch.setattr(presence, "total_memory", lambda: 6 * 10**8)
    ledger = shared.client._ledger
    crew = [presence.Presence(WorkerConfig("", "", "", f"peer-{i}"), ledger, "none") for i in range(3)]
    try:
        for worker in crew:
            worker.announce()
        assert [worker.look_around().memory for worker in crew] == [2 * 10**8] * 3
    finally:
        for i in range(3):
            ledger.withdraw(f"peer-{i}")


def test_a_connection_file_as_windows_saves_it(shared, tmp_path):
    text = shared.connection.read_text().replace("format_version = 1", 'format_version = "1"')
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert '"1"' in text and Connection.load(tmp_path / "saved.toml") == Connection.load(shared.connection)


def test_plan_and_doctor(shared, tmp_path):
    text = cli("plan", job_file(tmp_path, t=400)).stdout
    assert all(word in text for word in ("spectral", "memory", "disk    2.06 GB", "time"))
    assert [line.split()[0] for line in shared.cli("doctor").stdout.splitlines()][2:8] == [
        "driver",
        "cupy",
        "devices",
        "mpi",
        "broker",
        "store",
    ]
