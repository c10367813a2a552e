"""Jobs for several ranks. Run as a program under a launcher, it evolves many of them in one start."""

import json
import sys
import threading
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import weylwalk as ww
from layered import random_job
from processes import busy_seconds
from weylwalk.client.prepare import prepare
from weylwalk.client.submission import upload_states
from weylwalk.model.job import Evolution
from weylwalk.results.fetch import fetch_result
from weylwalk.store.group import Group
from weylwalk.store.local import LocalStore
from weylwalk.store.memory import MemoryStore
from weylwalk.store.snapshot import write_state
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.devices.launcher import launched_ranks
from weylwalk_worker.methods.memory import run_in_memory
from weylwalk_worker.methods.planner import Plan
from weylwalk_worker.service.joining import join_team
from weylwalk_worker.service.tenure import Interrupted, Tenure
from weylwalk_worker.standalone.journal import Journal
from weylwalk_worker.standalone.running import carry_out

FIELD = {"kind": "linear", "gradient": [0.03, 0.01, -0.02]}
NOISE = np.random.default_rng(0).normal(size=(2, 37, 9, 2)) @ [1, 1j]
LINE = {"walk": ww.Coined(), "initial": ww.point(spinor=[1, 1j])}
JOBS = {
    "Weyl point": {"initial": ww.point(), "t": 21, "snapshots": [8, 13], "observe_every": 5},
    "Dirac in a field": {
        "initial": ww.gaussian(3, k0=[0.4, 0.1, 0], band="+"),
        "walk": ww.Dirac(0.3),
        "lattice": {"period": [76, 6, 8]},
        "potential": FIELD,
        "t": 13,
        "observe_every": 3,
    },
    "single, with a region": {
        "initial": ww.gaussian(2, center=[3, 1, 1], spinor=[1, 2j]),
        "potential": {"kind": "disorder", "strength": 2},
        "precision": "single",
        "region": {"x": [2, 40], "z": [0, 1]},
        "t": 6,
        "observe_every": 2,
    },
    "a line with walls": LINE
    | {"t": 700, "snapshots": [401], "absorber": {"x": [-150, 260]}, "nonlinearity": 2},
    "one wall": LINE | {"t": 90, "absorber": {"x": [-np.inf, 6], "width": 0}},
    "round a line": LINE
    | {"t": 333, "observe_every": 7, "lattice": {"period": [211]}, "snapshot_every": 100},
    "an array on a torus": {
        "initial": ww.from_array(NOISE / np.linalg.norm(NOISE), (-18, -4), spacing=1),
        "walk": ww.Layers([ww.Coin("rx", "x/9"), ww.Shift([[3, 1], [-1, 0]])]),
        "lattice": {"period": [90, 9]},
        "t": 11,
        "observe_every": 1,
    },
    "chunks across cuts": {
        "initial": ww.formula(["random(x, y)", "i*x/99"]),
        "walk": ww.Weyl(dimension=2),
        "lattice": {"period": [1100, 1060]},
        "t": 2,
    },
    "far families": {
        "initial": ww.from_sites([[0, 0], [41, 8]], [[0.6, 0, 0, 0], [0, 0, 0.8j, 0]]),
        "walk": ww.Coined(2, "grover"),
        "measure": {"right": "x > 3"},
        "absorber": {"y": [-2, 10], "width": 0},
        "snapshots": [7],
        "t": 9,
    },
    "sublattices that meet": {
        "initial": ww.gaussian(4, spinor=[1, 1j]),
        "walk": ww.Layers([ww.Coin("hadamard"), ww.Shift([1, 0]), ww.Phase("5*density"), ww.Shift([0, -1])]),
        "snapshots": [7],
        "observe_every": 4,
        "t": 30,
    },
    "no step": {"initial": ww.plane_wave([np.pi / 8, 0, 0]), "lattice": {"period": [16, 4, 4]}, "t": 0},
}


def job_of(name):
    """A number is the seed of a random layered walk, on a lattice that is made thick enough."""
    if not name.isdigit():
        return JOBS[name] | {"method": "step"}
    job = random_job(int(name))[0] | {"observe_every": 2, "snapshots": [1]}
    if period := job["lattice"]["period"]:
        return job | {"lattice": {"period": [period[0] + 60, *period[1:]]}}
    return (
        job | {"initial": ww.gaussian(5), "t": job["t"] + 3}
        if int(name) % 3 < 2
        else job | {"initial": ww.gaussian([5, 0.3, 0.3])}
    )


def checksums(result):
    """Of each snapshot's files."""
    return {item["t"]: result._group(item).files for item in result._items("snapshot")}


@cache
def long_job():
    """One that keeps a thread busy for some seconds, and the `checksums` of its true result."""
    keys = JOBS["Dirac in a field"] | {"lattice": {"period": [96, 48, 48]}, "device": "cpu"}
    keys |= {"t": 200, "snapshots": [7], "observe_every": 100, "checkpoint_seconds": 0.2}

    def run():
        return run_in_memory(*prepare(keys, {}), Plan("step", 0, 0, 0), CpuBackend(1))

    keys["t"] = int(200 * 6 / busy_seconds(run))
    result, store, files = run(), MemoryStore(), {}
    for t in result.times:
        write_state(store, str(t), result.snapshot(t))
        files[t] = Group(store, str(t)).files
    return keys, files


def main(folder, device, *names):
    warnings.simplefilter("ignore")
    team, store, stopping = join_team(launched_ranks()), LocalStore(Path(folder, "store")), threading.Event()

    def prepared(name):
        spec, inputs = prepare(job_of(name), {"device": device})
        upload_states(inputs, store)
        return spec.plain()

    def try_at(spec, job):
        lease = Tenure(job, stopping) if team.rank else Journal(Path(folder, job), job, stopping, len)
        lease.check = lambda: None  # It would stop while it is still setting up.
        return carry_out(spec, store, lease, team)

    for n, name in enumerate(names):
        spec, job = Evolution.parse(team.first(lambda: prepared(name))), f"{n:016x}"  # noqa: B023
        try:
            # A job with an earlier snapshot is stopped there, and then resumed.
            stopping.set()
            try:
                record = try_at(spec, job)
            except Interrupted:
                stopping.clear()
                record = try_at(spec, job)
            if record:
                fetch_result(record, store, f"jobs/{job}/", Path(folder, name), link=True)
        except ww.WeylwalkError as error:
            Path(folder, f"{name}.json").write_text(json.dumps(str(error)))


if __name__ == "__main__":
    main(*sys.argv[1:])
