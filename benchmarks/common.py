"""Timing, memory and baselines that the benchmarks share."""

import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.host import allowed_threads
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.catalogue import evolver_for

THREADS = allowed_threads()


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    figure: str
    target: str = ""
    met: bool | None = None


def at_least(work: str, measured: str, ratio: float, target: float) -> Row:
    return Row(work, measured, f"{ratio:.{2 if ratio < 10 else 0}f}×", f"≥ {target:g}×", ratio >= target)


def at_most(work: str, measured: str, value: float, target: float, unit: str = "") -> Row:
    return Row(work, measured, f"{value:.3g}{unit}", f"≤ {target:.3g}{unit}", value <= target)


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best(*functions: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The best time of each, taken in turn so that all see the same machine."""
    return np.min([[once(function) for function in functions] for _ in range(rounds)], axis=0).tolist()


def copier(size: int) -> Callable[[], Any]:
    """A threaded copy between two arrays whose pages are already mapped."""
    source, target, pool = np.ones(size // 8), np.ones(size // 8), ThreadPoolExecutor(THREADS)
    return lambda: list(pool.map(np.copyto, np.array_split(target, THREADS), np.array_split(source, THREADS)))


def packet(period: Sequence[int], **keys: Any) -> dict[str, Any]:
    """A job with no zero anywhere in its state."""
    initial = {"kind": "gaussian", "sigma": period[0] / 8, "k0": [0.3, 0.2, 0.1][: len(period)]}
    return {"lattice": {"period": list(period)}, "initial": initial, **keys}


def stepping(job: dict[str, Any], steps: int, device: str = "cpu", team: Team = ALONE) -> Callable[[], None]:
    """A function that takes further steps of a state that is already built, with kernels already loaded."""
    spec, backend = Evolution.parse({**job, "t": 10**9}), load_backend(device)
    layout = Layout(spec)
    setting = Setting(spec, layout, backend, {}, team=team)
    evolvers = [evolver_for(spec, "step")(setting, family) for family in layout.families]
    times = iter(range(steps, 10**9, steps))

    def advance() -> None:
        t = next(times)
        backend.stepping.side_by_side([partial(evolver.advance, t, ()) for evolver in evolvers])
        backend.synchronize()

    advance()
    return advance


def roll_step(psi: np.ndarray, hops: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The loop that people write by hand, for psi (x, y, z, component)."""
    out = np.zeros_like(psi)
    for hop, matrix in zip(hops, matrices, strict=True):
        out += np.roll(psi, tuple(-hop), tuple(range(len(hop)))) @ matrix.T
    return out


@contextmanager
def peak_memory() -> Iterator[list[int]]:
    """The list's one entry ends as the peak resident size of the largest process started meanwhile."""
    peak, done, own = [0], threading.Event(), psutil.Process().cmdline()

    def watch() -> None:
        while not done.wait(0.02):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error, OSError):
                    started, status = child.cmdline() != own, Path(f"/proc/{child.pid}/status").read_text()
                    # Between fork and exec, a child still shows this process's memory.
                    if started and (found := re.search(r"VmHWM:\s*(\d+)", status)):
                        peak[0] = max(peak[0], 1024 * int(found[1]))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def command(*arguments: Any) -> None:
    environment = {key: value for key, value in os.environ.items() if key != "WEYLWALK_CONNECT"}
    subprocess.run(
        [sys.executable, "-m", "weylwalk", *map(str, arguments)],
        check=True,
        capture_output=True,
        env=environment,
    )
