"""The step kernels: against a copy of the state, the first release, NumPy and JAX."""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

import weylwalk as ww
from common import Row, at_least, at_most, best, copier, once, packet, roll_step, stepping
from weylwalk_worker import evolve

FIRST_RELEASE = "e0e8df4"
FIELD = {"kind": "linear", "gradient": [0.01, 0.02, 0.03]}
GROVER = {"kind": "coined", "dimension": 2, "coin": "grover"}

_STEPS_ON_REQUEST = """
import sys
from common import packet, stepping
advance = stepping(packet([512] * 3), 24)
for _ in sys.stdin:
    advance()
    print(flush=True)
"""


@contextmanager
def _first_release() -> Iterator[Callable[[], Any]]:
    """A function that has the first release, in a process of its own, take 24 Weyl steps on 256³ sites."""
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parent.parent)
    with tempfile.TemporaryDirectory() as home, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(home, filter="data")
        path = os.pathsep.join(f"{home}/{folder}" for folder in ("client", "worker", "benchmarks"))
        command, pipe = [sys.executable, "-c", _STEPS_ON_REQUEST], subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, bufsize=0, cwd=home, env=os.environ | {"PYTHONPATH": path}
        ) as old:

            def advance() -> None:
                if not (old.stdin and old.stdout and old.stdin.write(b"\n") and old.stdout.readline()):
                    raise RuntimeError("the first release stopped")

            advance()
            yield advance


def _over_copy(work: str, job: dict[str, Any], sites: int, cell: int, target: float) -> Row:
    step, copy = best(stepping(job, 24), copier(cell * sites), rounds=7)
    text = f"{24 * sites / step / 1e6:.0f} M site-updates/s; copy {sites / copy / 1e6:.0f} M sites/s"
    return at_least(f"{work}, against a copy of the state", text, 24 * copy / step, target)


def weyl_step() -> Iterator[Row]:
    with _first_release() as old:
        now, before = best(stepping(packet([512] * 3), 24), old, rounds=15)
    text = f"{24 * 256**3 / now / 1e6:.0f} against {24 * 256**3 / before / 1e6:.0f} M site-updates/s"
    yield at_least("Weyl step, 256³, against the first release's own kernel", text, before / now, 0.95)
    for precision, cell in (("double", 32), ("single", 16)):
        yield _over_copy(
            f"Weyl step, 256³, {precision}", packet([512] * 3, precision=precision), 256**3, cell, 1.25
        )
    psi, stencil = np.ones((128, 128, 128, 2), complex), ww.Weyl().stencil()
    cells = (stencil.hops - 1) // 2
    step, rolls = best(stepping(packet([256] * 3), 48), lambda: roll_step(psi, cells, stencil.matrices))
    text = f"{48 * 128**3 / step / 1e6:.0f} against {128**3 / rolls / 1e6:.1f} M site-updates/s"
    yield Row("Weyl step, 128³, against the eight-`np.roll` loop", text, f"{48 * rolls / step:.0f}×")


def other_steps() -> Iterator[Row]:
    dirac = ww.Dirac(0.3)
    yield _over_copy("Weyl in a linear field, 192³", packet([384] * 3, potential=FIELD), 192**3, 32, 1.25)
    yield _over_copy(
        "Dirac 3+1 in a linear field, 2 × 128³",
        packet([256] * 3, walk=dirac, potential=FIELD),
        2 * 128**3,
        64,
        1.0,
    )
    yield _over_copy("Grover, 2048²", packet([2048] * 2, walk=GROVER), 2048**2, 64, 1.5)
    job = packet([224] * 3, walk=dirac, nonlinearity=100.0, device="cpu")
    evolve(job, t=2)
    seconds = once(lambda: evolve(job, t=1600))
    rate = f"{1600 * 2 * 112**3 / seconds / 1e6:.0f} M site-updates/s"
    yield Row("Nonlinear Dirac 3+1, 2.8 M sites, 1600 steps", rate, f"{seconds:.0f} s")


def _over_jax(work: str, job: dict[str, Any], step: Callable[..., Any], target: float) -> Row:
    """Whole jobs against a jitted scan of `step`, which takes and returns the two components."""
    import jax

    def ours(t: int = job["t"]) -> np.ndarray:
        return evolve(job, t=t, method="step", device="cpu").snapshot().to_xarray().values

    start = tuple(jax.numpy.asarray(component) for component in ours(0))
    scan = jax.jit(lambda psi: jax.lax.scan(lambda psi, _: (step(*psi), None), psi, length=job["t"])[0])
    error = np.abs(np.array(scan(start)) - ours()).max()
    if not error < 1e-10:
        raise RuntimeError(f"{work}: the two differ by {error}")
    own, theirs = best(
        partial(evolve, job, method="step", device="cpu"),
        lambda: jax.block_until_ready(scan(start)),
        rounds=5,
    )
    text = f"{1000 * own:.0f} against {1000 * theirs:.0f} ms; amplitudes agree to {error:.0e}"
    return at_least(f"{work}, whole job, against a jitted JAX scan", text, theirs / own, target)


def _disordered_line() -> tuple[dict[str, Any], np.ndarray]:
    phi = np.random.default_rng(0).uniform(-1, 1, 256)
    keys = {"walk": ww.Coined(), "potential": {"kind": "formula", "phi": "V"}, "parameters": {"V": phi}}
    return packet([256], t=100_000, **keys), phi


def jax_scans() -> Iterator[Row]:
    import jax
    from jax.numpy import roll

    jax.config.update("jax_enable_x64", True)
    half = 0.5**0.5
    angle = np.pi / 4 + np.pi / 8 * np.tanh(np.arange(-(2**13), 2**13) / 3)
    cos, sin = np.cos(angle), np.sin(angle)

    def split_step(u: Any, v: Any) -> tuple[Any, Any]:
        u, v = roll(half * (u + v), 1), half * (v - u)
        return cos * u - sin * v, roll(sin * u + cos * v, -1)

    layers = [
        ww.Coin("rotation", "-pi/4"),
        ww.Shift([1, 0]),
        ww.Coin("rotation", "pi/4 + pi/8*tanh(x/3)"),
        ww.Shift([0, -1]),
    ]
    job = packet([2**14], t=10_000, walk=ww.Layers(layers))
    yield _over_jax("A split-step walk with θ(x), 16,384 sites, 10⁴ steps", job, split_step, 4)
    gauge = np.exp(2j * np.pi / 64 * np.arange(-256, 256))[:, None]

    def magnetic(u: Any, v: Any) -> tuple[Any, Any]:
        u, v = roll(half * (u + v), 1, 0), roll(half * (u - v), -1, 0)
        return roll(half * gauge * (u + v), 1, 1), roll(half * gauge.conj() * (u - v), -1, 1)

    layers = [
        ww.Coin("hadamard"),
        ww.Shift([[1, 0], [-1, 0]]),
        ww.Coin("hadamard"),
        ww.Shift([[0, 1], [0, -1]]),
    ]
    job = packet([512] * 2, t=1000, walk=ww.Layers(layers), vector_potential=[0, "2*pi/64*x"])
    yield _over_jax("A magnetic walk, 512², 1000 steps", job, magnetic, 4)
    job, phi = _disordered_line()
    factor = half * np.exp(-1j * phi)
    yield _over_jax(
        "A line of 256 sites with disorder, 10⁵ steps",
        job,
        lambda u, v: (factor * roll(u + v, 1), factor * roll(u - v, -1)),
        2,
    )


def observations() -> Iterator[Row]:
    job, _ = _disordered_line()
    watched, plain = best(
        *(partial(evolve, job, method="step", device="cpu", observe_every=n) for n in (10, 10**5)), rounds=5
    )
    text = f"{1000 * watched:.0f} ms with 10⁴ observations, and {1000 * plain:.0f} ms without"
    yield at_most("One observation of that line", text, (watched - plain) * 100, 20, " µs")


_FRESH_PROCESS = """
import ctypes, re, time
import weylwalk as ww
from weylwalk_worker import evolve
from steps import FIELD, GROVER, packet
peak = lambda: 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
def release():
    ctypes.CDLL(None).malloc_trim(0)
    open("/proc/self/clear_refs", "w").write("5")
{}
"""


def fresh(code: str, **environment: str) -> list[float]:
    """The numbers that `code` prints in a new process. There, `release()` starts `peak()` anew."""
    command = [sys.executable, "-c", _FRESH_PROCESS.format(code)]
    return list(
        map(
            float,
            subprocess.check_output(command, cwd=Path(__file__).parent, env=os.environ | environment).split(),
        )
    )


def step_memory() -> Iterator[Row]:
    """Each job's state takes 1 GiB. The disordered one needs a phase for each of its sites besides."""
    jobs = {
        "Dirac 3+1 in a field": ("[512, 512, 256], walk=ww.Dirac(0.3), potential=FIELD", 1),
        "Grover with disorder": (
            "[4096, 4096], walk=GROVER, potential=dict(kind='disorder', strength=1)",
            1.25,
        ),
    }
    for name, (keys, needed) in jobs.items():
        code = f"""
job = packet({keys}, method="step", device="cpu", t=48)
evolve(job, lattice=dict(period=[8] * len(job["lattice"]["period"])))
before = peak()
from common import stepping
stepping(job, 48)
print(peak() - before)"""
        (grown,) = fresh(code)
        size = needed * 2**30
        yield at_most(
            f"Memory to step {name}, over state and tables", f"{grown / 1e9:.2f} GB", grown / size, 1.25
        )


def first_use() -> Iterator[Row]:
    code = """
for walk in (ww.Coined(), ww.Dirac("0.3*tanh(x)")):
    started = time.perf_counter()
    evolve(ww.point(), t=4, walk=walk, nonlinearity=1, observe_every=1, device="cpu")
    print(time.perf_counter() - started)"""
    with tempfile.TemporaryDirectory() as empty:
        cold, later = fresh(code, NUMBA_CACHE_DIR=empty)
    yield at_most("The first job of all, with every cache empty", "a nonlinear line, observed", cold, 5, " s")
    yield at_most(
        "First use of a new structure after that", "nonlinear Dirac 3+1 with m(x), observed", later, 5, " s"
    )
