"""Connections that are cut, and a disk that fills."""

import signal
import time
from contextlib import suppress

import numpy as np
import pytest

import weylwalk as ww
from processes import WEYLWALK, cli, job_file, small_disk, until
from relay import Relay
from tiers import exhaustive
from weylwalk_worker import evolve

ENDLESS = {"t": 10**9, "method": "step", "lattice": {"period": [32] * 3}, "device": "cpu"}


@pytest.mark.parametrize("ending", ["killed", *exhaustive("by itself")])
def test_a_sweep_whose_connection_is_cut_is_accepted_once(processes, tmp_path, ending):
    """At the wake-up, when the jobs are in; the command then ends, or is killed before it can."""
    client, path = processes.serve("--workers=0"), job_file(tmp_path, sweep={"t": list(range(200))})
    with processes.relayed(cut_at=b"LPUSH", hang=ending == "killed") as relay:
        first = processes.start(*WEYLWALK, "submit", path, "--connect", relay.connection)
        until(lambda: relay.is_cut)
        if ending == "killed":
            first.kill()
        assert first.wait(20) == (-signal.SIGKILL if ending == "killed" else 0)
        relay.mend()
        identifier = cli("submit", path, "--connect", relay.connection).stdout.strip()
        assert len(client.jobs()) == len(client.jobs(batch=identifier)) == 200
        assert ending == "killed" or f"{identifier} was accepted, and then" in processes.log.read_text()
        cli("submit", path, "--connect", relay.connection)
        assert len(client.jobs()) == 400


def test_nobody_reaps_a_healthy_job_after_an_outage(processes):
    """The idle worker gets through first, when the lease has long run out."""
    client = processes.serve("--workers=0")
    job = client.submit(ww.point(), **ENDLESS)
    with processes.relayed() as busy, processes.relayed() as idle, processes.relayed() as laptop:
        holder = processes.worker("--connect", busy.connection, lease=3)
        until(lambda: job.status().worker == holder.name)
        bystander = processes.worker("--connect", idle.connection, lease=3)
        waiting = processes.start(*WEYLWALK, "wait", job.id, "--connect", laptop.connection)
        processes.entry(bystander)
        until(lambda: laptop.turns > 20)
        busy.cut(), idle.cut(), laptop.cut()
        until(lambda: client._ledger.expired_ids(client._ledger.now() - 0.5))
        idle.mend()
        processes.entry(bystander)
        time.sleep(1)
        busy.mend(), laptop.mend()
        until(lambda: not client._ledger.expired_ids(client._ledger.now()))
        assert (job.status().state, job.status().attempts) == ("running", 1)
        job.cancel()
        assert waiting.wait(30) == 1
    log = processes.log.read_text()
    assert "trying again for up to 60 min" in log and "is back" in log and "Deprecation" not in log


def test_a_store_that_is_away_delays_jobs_and_fails_none(processes, monkeypatch):
    with Relay(processes.s3(monkeypatch)[0]) as relay:
        client = processes.serve(
            "--store=s3://walks", env={"AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}"}
        )
        relay.cut()
        dropped = client.submit(ww.point(), t=1)
        batch = client.map(ww.point(), {"t": [2, 3, 4]})
        until(lambda: dropped.status().reason.startswith("waiting for the store: cannot reach s3://walks"))
        dropped.cancel()
        assert dropped.wait(30).state == "cancelled"
        until(lambda: "waiting for the store" in batch.jobs[0].status().reason)
        relay.mend()
        status = batch.wait(60)
        assert [(job.state, job.attempts, job.reason) for job in status.jobs] == [("done", 1, "")] * 3
        found = batch.result()[2].snapshot().sites()[1]
    assert np.array_equal(found, evolve(ww.point(), t=4).snapshot().sites()[1])


def fill(path):
    with suppress(OSError), path.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def test_a_service_outlasts_its_full_disk(processes):
    home = processes.connection.parent
    with small_disk(home, "12m"):
        client = processes.serve()
        old = client.submit(ww.point(), t=40)
        assert old.wait(60).state == "done"
        assert "of disk" in client.submit(ww.point(), t=70).wait(60).reason

        fill(home / "filler")
        until(lambda: f"the disk of {home} is full" in processes.log.read_text())
        processes.cli("delete", old.id)
        assert client.submit(ww.point(), t=20).wait(60).state == "done"

        # Something takes every byte that is freed, until the broker cannot write.
        def write_until_it_stops():
            fill(home / "filler")
            with suppress(ww.ServiceError):
                client.submit(ww.point(), t=1, device="gpu", name="x" * 200)
            return "the broker stopped, since the disk" in processes.log.read_text()

        client._ledger.patience = 0
        until(lambda: fill(home / "filler") or not (home / "reserve").stat().st_size)
        until(write_until_it_stops)
        (home / "filler").unlink()
        client._ledger.patience = 60
        assert client.submit(ww.point(), t=3).wait(60).state == "done" and processes.server.poll() is None
        until(lambda: (home / "reserve").stat().st_size == 12 * 2**20 // 16)
