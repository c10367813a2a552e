"""Observing, the spectral kernels and a GPU, against what the hardware can do."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

import weylwalk as ww
from common import THREADS, Row, at_most, best, packet, stepping
from weylwalk_worker import evolve
from weylwalk_worker.devices.gpus import find_gpus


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
