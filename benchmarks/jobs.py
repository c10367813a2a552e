"""Whole jobs through the queue, as a user runs them: time, and the peak memory of the largest process."""

import json
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import weylwalk as ww
from common import Row, at_most, best, command, once, packet, peak_memory
from weylwalk_worker import amplitude, evolve


def _run(job: dict[str, Any], folder: str) -> tuple[float, float, Path]:
    """Seconds, peak gigabytes and the result's directory."""
    path, out = Path(folder, "job.json"), Path(folder, "result")
    path.write_text(json.dumps(job))
    with peak_memory() as peak:
        seconds = once(lambda: command("run", path, "--out", out, "--overwrite"))
    return seconds, peak[0] / 1e9, out


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.json")
        path.write_text(json.dumps({"t": 8, "initial": {"kind": "point"}}))
        tiny, usage = best(
            lambda: command("run", path, "--out", Path(folder, "result"), "--overwrite"),
            lambda: command("--help"),
        )
    yield at_most("A tiny `weylwalk run`, all told", "", tiny, 6, " s")
    yield at_most("`weylwalk --help`", "", usage, 0.4, " s")


def memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        # Unlike a packet with one spinor, a packet in a band has a spectrum that must be held.
        band = {"initial": {"kind": "gaussian", "sigma": 30, "k0": [0.3, 0.2, 0.1], "band": "+"}}
        for walk, method, n in (
            ({"kind": "weyl"}, "step", 256),
            ({"kind": "weyl"}, "spectral", 150),
            ({"kind": "weyl"}, "spectral", 324),
            ({"kind": "dirac", "mass": 0.3}, "spectral", 216),
        ):
            job = packet([2 * n] * 3, t=40, snapshots=[21], method=method, walk=walk) | band
            seconds, peak, _ = _run(job, folder)
            state = (32 if walk["kind"] == "weyl" else 128) * n**3 / 1e9
            work = f"Peak worker memory, {walk['kind'].title()}, `{method}`, {n}³, two snapshots"
            allowed = (1.25 if method == "step" else 1.5) * state + 0.5
            yield at_most(work, f"state {state:.2f} GB; {seconds:.0f} s", peak, allowed, " GB")
        job = {
            "t": 1000,
            "initial": {"kind": "point"},
            "walk": {"chirality": "-"},
            "region": {"z": [132, 132]},
        }
        seconds, peak, out = _run(job, folder)
        error = np.abs(
            ww.open_result(out).snapshot().at((396, -234, 132))
            - amplitude(1000, (396, -234, 132), chirality="-").propagator[:, 0]
        ).max()
        yield at_most(
            "A plane at t = 1000: peak memory",
            f"{seconds:.0f} s; off the exact value by {error:.0e}",
            peak,
            2,
            " GB",
        )
        seconds, peak, out = _run({"t": 500, "initial": {"kind": "point"}}, folder)
        yield Row(
            "A point source to t = 500, stored whole (4.0 GB)",
            f"peak memory {peak:.2f} GB",
            f"{seconds:.0f} s",
        )
        for verb in ("observe", "plot"):
            with peak_memory() as used:
                seconds = once(lambda verb=verb: command(verb, out))
            yield at_most(
                f"`weylwalk {verb}` on that snapshot: peak memory",
                f"{seconds:.0f} s",
                used[0] / 1e9,
                1,
                " GB",
            )


def exact_jobs() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        works = {
            "`weylwalk table --t 256 --exact`": ("table", "--t=256", "--exact", "--out", folder),
            "`weylwalk amplitude --t 10000` at the origin, the costliest site": (
                "amplitude",
                "--t=10000",
                "--at=0,0,0",
            ),
        }
        for work, arguments in works.items():
            with peak_memory() as peak:
                seconds = once(lambda arguments=arguments: command(*arguments))
            yield at_most(
                f"{work}: peak memory",
                f"{seconds:.1f} s, start-up and writing included",
                peak[0] / 1e9,
                2,
                " GB",
            )


def _workers(client: ww.Client, count: int) -> list[psutil.Process]:
    while len(found := client.workers()) < count:
        time.sleep(0.1)
    return [psutil.Process(worker["pid"]) for worker in found]


def many_jobs() -> Iterator[Row]:
    with ww.Client.local(workers=2) as client:
        processes = _workers(client, 2)
        client.map(ww.point(), {"name": list(map(str, range(100)))}, t=4).wait()
        before, start = sum(p.memory_info().rss for p in processes), time.perf_counter()
        status = client.map(ww.point(), {"name": list(map(str, range(1000)))}, t=4).wait()
        seconds, growth = time.perf_counter() - start, sum(p.memory_info().rss for p in processes) - before
    if [(job.state, job.attempts) for job in status.jobs] != [("done", 1)] * 1000:
        raise SystemExit("a job was not done exactly once")
    text = f"{seconds:.0f} s in all, each done once; the workers grew by {growth / 1e6:.1f} MB"
    yield at_most("1000 small jobs on two workers: a worker's time per job", text, 2 * seconds, 50, " ms")


def cancelled_sweep() -> Iterator[Row]:
    """The sweep waits behind an endless job, so that all of it is still queued when it is cancelled."""
    with ww.Client.local() as client:

        def small_job() -> float:
            return once(lambda: client.submit(ww.point(), t=4, device="cpu").wait())

        usual = min(small_job() for _ in range(3))
        blocker = client.submit(packet([32] * 3, t=10**9, method="step", device="cpu"))
        start = time.perf_counter()
        batch = client.map(ww.point(), {"t": list(range(2000))}, lattice={"period": [8] * 3})
        submitting, cancelling = time.perf_counter() - start, once(batch.cancel)
        blocker.cancel()
        blocker.wait()
        after = small_job()
    text = f"submitted in {submitting:.2f} s, cancelled in {1000 * cancelling:.0f} ms; "
    text += f"{1000 * usual:.0f} ms before"
    yield at_most("A small job's wait after a sweep of 2000 is cancelled", text, 1000 * after, 500, " ms")


def soak() -> Iterator[Row]:
    """Kill a random part of the service 50 times. Every result must equal an undisturbed one, bit for bit."""
    rng, kills, jobs = random.Random(5), 0, []
    job = packet([96] * 3, t=4000, snapshot_every=1000, method="step", checkpoint_seconds=0.1, device="cpu")
    expected = evolve(job)
    with ww.Client.local(workers=2) as client:
        while kills < 50:
            while sum(j.status().finished is None for j in jobs[-6:]) < 3:
                jobs.append(client.submit(job))
            time.sleep(rng.uniform(0.5, 3))
            family = psutil.Process().children(recursive=True)
            try:
                targets = [
                    p
                    for p in family
                    if any(word in " ".join(p.cmdline()) for word in ("-server", "celery_app", "spawn_main"))
                ]
                rng.choice(sorted(targets, key=lambda p: p.pid)).kill()
            except (psutil.Error, IndexError):
                continue
            kills += 1
        states = [j.wait(600) for j in jobs]
        right = [
            status.state == "done"
            and all(
                np.array_equal(j.result().snapshot(t).sites()[1], expected.snapshot(t).sites()[1])
                for t in expected.times
            )
            for j, status in zip(jobs, states, strict=True)
        ]
    text = f"{len(jobs)} jobs, {sum(s.attempts for s in states)} attempts, {sum(right)} bit-identical"
    yield at_most(
        "50 random kills of workers and the broker: jobs lost or wrong", text, len(jobs) - sum(right), 0
    )
