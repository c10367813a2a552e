"""Ensembles through the queue, against JAX and against themselves."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import weylwalk as ww
from common import THREADS, Row, at_least, at_most, best, once, peak_memory
from weylwalk.model.formulas.arithmetic import GOLDEN, ROUNDS

Job = dict[str, Any]
HALF = 0.5**0.5


def line(phi: str, realisations: int, t: int = 1000, **ensemble: Any) -> Job:
    return {
        "t": t,
        "observe_every": 10,
        "walk": ww.Coined(),
        "initial": ww.point(),
        "potential": {"kind": "formula", "phi": phi},
        "ensemble": {"realisations": realisations, **ensemble},
    }


ANGLES = np.linspace(-1.5, 1.5, 100)
DIAGRAM: Job = {
    "t": 100,
    "walk": ww.Layers(
        [ww.Coin("rotation", "a"), ww.Shift([1, 0]), ww.Coin("rotation", "b"), ww.Shift([0, -1])]
    ),
    "initial": ww.point(),
    "parameters": {"a": 0, "b": 0},
    "ensemble": {"over": {"a": ANGLES, "b": ANGLES}},
}


@contextmanager
def service(workers: int, threads: int) -> Iterator[ww.Client]:
    with ExitStack() as stack:
        with mock.patch.dict(os.environ, WEYLWALK_THREADS=str(workers * threads)):
            client = stack.enter_context(ww.Client.local(workers=workers))
        yield client


def through(client: ww.Client, job: Job) -> np.ndarray:
    """From submission until each member's last variance has been read."""
    handle = client.submit(job, device="cpu")
    return handle.result().observe()["covariance"][..., -1, 0, 0].values.ravel()


def _uniform(*words: Any) -> Any:
    """The project's own `random`, so that the two sides can be compared. It is cheaper than JAX's."""
    import jax.numpy as jnp

    state = jnp.uint64(0)
    for word in (-1, *words):
        state = (state ^ jnp.asarray(word, jnp.int64).astype(jnp.uint64)) + jnp.uint64(GOLDEN)
        for shift, factor in ROUNDS:
            state = (state ^ state >> shift) * jnp.uint64(factor)
    return (state >> 11) * 2.0**-53


def _scan(step: Callable[..., Any], x: Any, t: int, every: int) -> Any:
    """The norm, mean and variance after each `every` steps, from a point."""
    import jax
    import jax.numpy as jnp

    def observed(psi: Any, times: Any) -> tuple[Any, Any]:
        psi = jax.lax.scan(lambda psi, t: (step(*psi, t), None), psi, times)[0]
        p = sum(part.real**2 + part.imag**2 for part in psi)
        return psi, jnp.stack([p.sum(), p @ x, p @ x**2 - (p @ x) ** 2])

    start = (x == 0) + 0j
    return jax.lax.scan(observed, (start, 0 * start), jnp.arange(t).reshape(-1, every))[1]


def _jax_line(noisy: bool, member: Any) -> Any:
    import jax.numpy as jnp

    x = jnp.arange(-1000, 1001)
    static = HALF * jnp.exp(-1j * (_uniform(member, x) - 0.5))

    def step(u: Any, v: Any, t: Any) -> tuple[Any, Any]:
        factor = HALF * jnp.exp(-1j * (_uniform(member, x, t) - 0.5)) if noisy else static
        return factor * jnp.roll(u + v, 1), factor * jnp.roll(u - v, -1)

    return _scan(step, x * 1.0, 1000, 10)


def _jax_diagram(member: Any) -> Any:
    import jax.numpy as jnp

    a, b = jnp.asarray(ANGLES)[member // 100], jnp.asarray(ANGLES)[member % 100]
    cos_a, sin_a, cos_b, sin_b = jnp.cos(a), jnp.sin(a), jnp.cos(b), jnp.sin(b)

    def step(u: Any, v: Any, t: Any) -> tuple[Any, Any]:
        u, v = jnp.roll(cos_a * u - sin_a * v, 1), sin_a * u + cos_a * v
        return cos_b * u - sin_b * v, jnp.roll(sin_b * u + cos_b * v, -1)

    return _scan(step, jnp.arange(-100.0, 101), 100, 100)


def _jax_seconds(member: Callable[[Any], Any], size: int, ours: np.ndarray) -> float:
    """For each member of one `vmap` of this size, already compiled. Its variances must be `ours`."""
    import jax

    batched, members = jax.jit(jax.vmap(member)), np.arange(size)
    error = np.abs(np.asarray(batched(members))[:, -1, 2] - ours[:size]).max() / ours.max()
    if not error < 1e-10:
        raise RuntimeError(f"the variances of JAX differ by {error}")
    return best(lambda: batched(members).block_until_ready(), rounds=2)[0] / size


def _against(work: str, own: float, members: int, theirs: float, target: float) -> Row:
    text = f"{own:.2f} s: {1e6 * own / members:.0f} against {1e6 * theirs:.0f} µs a member"
    return at_least(work, text, theirs * members / own, target)


def ensembles() -> Iterator[Row]:
    import jax

    jax.config.update("jax_enable_x64", True)
    lines = {
        "8000 lines with disorder to t = 1000": "random(x)",
        "The same with noise in x and t": "random(x, t)",
    }
    with service(1, THREADS) as client:
        for noisy, (work, phi) in enumerate(lines.items()):
            ours = through(client, job := line(f"{phi} - 0.5", 8000))
            theirs = min(_jax_seconds(partial(_jax_line, bool(noisy)), size, ours) for size in (4, 16, 64))
            (own,) = best(partial(through, client, job), rounds=3 - 2 * noisy)
            yield _against(
                f"{work}, through the queue, over JAX in its best batches", own, 8000, theirs, 10 - 5 * noisy
            )
        ours, work = through(client, DIAGRAM), "A 100 × 100 phase diagram to t = 100, through the queue"
        *batches, whole = (_jax_seconds(_jax_diagram, size, ours) for size in (32, 400, len(ours)))
        (own,) = best(partial(through, client, DIAGRAM), rounds=5)
        yield _against(f"{work}, over one JAX `vmap`", own, len(ours), whole, 5)
        yield _against("The same, over JAX in its best batches", own, len(ours), min(batches), 5)


def ensemble_scaling() -> Iterator[Row]:
    job = line("random(x) - 0.5", 8000)
    with service(1, 1) as one, service(1, 1) as other, service(2, 1) as two, ThreadPoolExecutor(2) as pool:
        for client in (one, other, two, two):
            through(client, job)
        alone, both, apart = best(
            partial(through, one, job),
            partial(through, two, job),
            lambda: list(pool.map(through, (one, other), (job, job))),
            rounds=5,
        )
        text = f"{alone:.2f} against {both:.2f} s"
        yield at_least("The disorder average on two one-thread workers, over one", text, alone / both, 1.8)
        work = "What the two cores allow: two such jobs on two separate services, over one"
        yield Row(work, f"{apart:.2f} s for both", f"{2 * alone / apart:.2f}×")
        few, many = best(
            partial(through, two, job), partial(through, two, line("random(x) - 0.5", 80_000)), rounds=1
        )
        yield at_most(
            "Its time for ten times the members", f"{many:.1f} against {few:.2f} s", many / few, 10.5, "×"
        )
    with peak_memory() as peak, service(1, THREADS) as client:
        seconds = once(partial(through, client, line("random(x) - 0.5", 10**6, t=50)))
    yield at_most("Peak worker memory, 10⁶ lines to t = 50", f"{seconds:.0f} s", peak[0] / 1e9, 1, " GB")
