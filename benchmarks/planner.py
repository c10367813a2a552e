"""How near `auto` comes to the best method, and the cost of each method against t."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import weylwalk as ww
from common import THREADS, Row, at_most, best, packet
from weylwalk.client.prepare import prepare
from weylwalk_worker import evolve
from weylwalk_worker.methods.planner import candidates

DIRAC, GROVER, HADAMARD = (
    {"kind": "dirac", "mass": 0.3},
    {"kind": "coined", "dimension": 2, "coin": "grover"},
    {"kind": "coined"},
)
CUBE = np.full((2, 96, 96, 96), (2 * 96**3) ** -0.5)
JOBS = [
    *({"initial": ww.point(), "t": t} for t in (8, 32, 64, 128, 256)),
    {"initial": ww.point(), "t": 128, "snapshot_every": 8},
    {"initial": ww.point(), "t": 200, "region": {"z": [0, 0]}},
    *({"initial": ww.gaussian(6), "t": t} for t in (10, 60, 200)),
    *(packet([n] * 3, t=t) for n in (64, 256) for t in (4, 30, 100, 600)),
    packet([256] * 3, t=200, snapshot_every=20),
    *({"initial": CUBE, "t": t, "lattice": {"period": [192] * 3}} for t in (10, 60, 300)),
    *(packet([96] * 3, t=t, walk=DIRAC) for t in (10, 100, 1000)),
    *(packet([512] * 2, t=t, walk=GROVER) for t in (20, 200, 2000)),
    *({"initial": ww.point(), "t": t, "walk": HADAMARD} for t in (100, 10_000)),
]


def planner() -> Iterator[Row]:
    ratios = []
    for job in JOBS:
        runs = [partial(evolve, job, method=method, device="cpu") for method in ("step", "spectral", "auto")]
        slowest = max(best(*runs, rounds=1))
        step, spectral, auto = best(*runs, rounds=3 if slowest > 0.3 else 9)
        ratios.append(auto / min(step, spectral))
        predicted = {plan.method: plan.seconds for plan in candidates(prepare(job, {})[0], THREADS, "cpu")}
        pairs = f"step {step:.4f} ({predicted['step']:.4f}), "
        pairs += f"spectral {spectral:.4f} ({predicted['spectral']:.4f})"
        print(f"  job {len(ratios):2}, seconds (predicted): {pairs}, auto {auto:.4f}", file=sys.stderr)
    yield at_most(
        f"`auto` over the best method: the worst of {len(JOBS)} jobs",
        f"mean {sum(ratios) / len(ratios):.2f}",
        max(ratios),
        1.5,
    )


def draw_costs(path: Path) -> None:
    figure = Figure((6.4, 4.4), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="t", ylabel="seconds", title="A Weyl point source, in process"
    )
    for method, last in (("step", 512), ("spectral", 512), ("pathsum", 256)):
        times = [t for t in (8, 16, 32, 64, 128, 256, 512) if t <= last]
        runs = [
            best(partial(evolve, ww.point(), t=t, method=method, device="cpu"), rounds=3 if t < 200 else 1)[0]
            for t in times
        ]
        axes.plot(times, runs, "o-", label=method)
    axes.legend()
    axes.grid(alpha=0.3)
    figure.savefig(path)
