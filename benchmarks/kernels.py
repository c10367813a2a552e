"""The step and spectral kernels against what the hardware can do."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

import weylwalk as ww
from common import THREADS, Row, at_least, at_most, best, copier, once, packet, roll_step, stepping
from weylwalk.model.walks import Dirac, Weyl
from weylwalk_worker import evolve
from weylwalk_worker.gpus import find_gpus


def weyl_step() -> Iterator[Row]:
    sites = 256**3
    for precision, size in (("double", 32), ("single", 16)):
        step, copy = best(
            stepping(packet([512] * 3, precision=precision), 24), copier(size * sites), rounds=5
        )
        rate = 24 * sites / step
        text = f"{rate / 1e6:.0f} M site-updates/s; copy {sites / copy / 1e6:.0f} M sites/s"
        yield at_least(
            f"Weyl step, 256³, {precision}, against a copy of the state", text, rate * copy / sites, 1.25
        )
    psi, stencil = np.ones((128, 128, 128, 2), complex), Weyl().stencil
    cells = (stencil.hops - 1) // 2
    step, rolls = best(stepping(packet([256] * 3), 48), lambda: roll_step(psi, cells, stencil.matrices))
    text = f"{48 * 128**3 / step / 1e6:.0f} against {128**3 / rolls / 1e6:.1f} M site-updates/s"
    yield Row("Weyl step, 128³, against the eight-`np.roll` loop", text, f"{48 * rolls / step:.0f}×")


def observing() -> Iterator[Row]:
    job = packet([512] * 3, method="step", device="cpu")
    evolve(packet([16] * 3), t=2, observe_every=1)
    plain, watched, empty = best(
        *(lambda k=k: evolve(job, **k) for k in ({"t": 200}, {"t": 200, "observe_every": 10}, {"t": 0})),
        rounds=5,
    )
    text = f"{watched - empty:.2f} s against {plain - empty:.2f} s"
    yield at_most(
        "Observing every tenth of 200 steps, 256³: slowdown",
        text,
        100 * (watched - plain) / (plain - empty),
        30,
        " %",
    )


def spectral() -> Iterator[Row]:
    def flat(n: int) -> np.ndarray:
        return np.full((2, n, n, n), (2 * n**3) ** -0.5, complex)

    def run(initial: Any, n: int, t: int) -> Callable[[], Any]:
        return partial(evolve, packet([2 * n] * 3) | initial, t=t, method="spectral", device="cpu")

    def pair() -> None:
        forward = scipy.fft.fftn(state, axes=(1, 2, 3), workers=THREADS)
        scipy.fft.ifftn(forward, axes=(1, 2, 3), workers=THREADS, overwrite_x=True)

    run({}, 8, 2)()
    state = flat(256)
    array = {"initial": state}
    jobs = {
        "an array, t = 10³": (array, 10**3),
        "an array, t = 10⁹": (array, 10**9),
        "a Gaussian, t = 10³": ({}, 10**3),
    }
    *times, theirs = best(*(run(initial, 256, t) for initial, t in jobs.values()), pair, rounds=4)
    for name, ours in zip(jobs, times, strict=True):
        work = f"Spectral, 256³, whole job from {name}, over a `scipy.fft` pair"
        yield at_most(work, f"{ours:.2f} s against {theirs:.2f} s", ours / theirs, 1.5)
    small, large = best(*(run({"initial": flat(n)}, n, 1000) for n in (150, 324)), rounds=4)
    allowed = (324 / 150) ** 3 * math.log(324) / math.log(150)
    work = "Spectral time, 324³ over 150³ (ten times the sites); N log N is the target"
    yield at_most(work, f"{large:.2f} s and {small:.2f} s", large / small, allowed)


def dirac() -> Iterator[Row]:
    walk, field = Dirac(mass=0.3), {"kind": "linear", "gradient": [0.01, 0.02, 0.03]}
    sites, stencil, n = 2 * 128**3, walk.stencil, 128
    blocks, phases = np.ones((2, n, n, n, 4), complex), np.ones((2, n, n, n, 1), complex)

    def rolls() -> None:
        # Only the two occupied sublattices, which is kinder to NumPy than a cube of spacing 1.
        for own in range(2):
            moved = roll_step(blocks[1 - own], (stencil.hops[1:] + 2 * own - 1) // 2, stencil.matrices[1:])
            (moved + blocks[own] @ stencil.matrices[0].T) * phases[own]

    step, copy = best(
        stepping(packet([256] * 3, walk=walk, potential=field), 10), copier(64 * sites), rounds=5
    )
    (loop,), rate = best(rolls, rounds=2), 10 * sites / step
    work = "Dirac 3+1 with a potential, 2 × 128³, against "
    yield at_least(
        work + "the NumPy roll loop",
        f"{rate / 1e6:.0f} against {sites / loop / 1e6:.1f} M site-updates/s",
        rate * loop / sites,
        30,
    )
    yield at_least(
        work + "a copy of the state", f"copy {sites / copy / 1e6:.0f} M sites/s", rate * copy / sites, 0.5
    )
    job = packet([224] * 3, walk=walk, nonlinearity=100.0, device="cpu")
    evolve(job, t=2)
    seconds, sites = once(lambda: evolve(job, t=1600)), 2 * 112**3
    yield Row(
        "Nonlinear Dirac 3+1, 2.8 M sites, 1600 steps",
        f"{1600 * sites / seconds / 1e6:.0f} M site-updates/s",
        f"{seconds:.0f} s",
    )


def gpu() -> Iterator[Row]:
    if not find_gpus().names:
        yield Row("GPU step against the GPU's copy bandwidth", f"not run: {find_gpus().problem}", "")
        return
    import cupy

    source, target = cupy.ones((2, 256**3), complex), cupy.ones((2, 256**3), complex)

    def copy() -> None:
        for _ in range(50):
            cupy.copyto(target, source)
        cupy.cuda.Device().synchronize()

    step, copied = best(stepping(packet([512] * 3), 50, "gpu"), copy)
    text = f"{find_gpus().names[0]}: {50 * 256**3 / step / 1e6:.0f} M site-updates/s"
    yield Row("GPU step, 256³, against a copy on the GPU", text, f"{copied / step:.2f}×")
    times = best(
        *(lambda d=d: evolve(ww.point(), t=256, method="spectral", device=d) for d in ("gpu", "cpu"))
    )
    yield Row(
        "GPU point source to t = 256, against the CPU", f"{times[0]:.2f} s", f"{times[1] / times[0]:.1f}×"
    )
