"""Against Hiperwalk. Only its `simulate()` is timed, and its amplitudes must agree with ours."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import hiperwalk
import numpy as np
import scipy.sparse

import weylwalk as ww
from common import Row, at_least, best, packet, stepping
from weylwalk.model.walks import Weyl
from weylwalk_worker import evolve


def _weyl_peer(n: int) -> Any:
    """The walk on one sublattice of n³ cells, in a frame whose origin moves by −1 at each step.

    Hiperwalk sees a ring, which has two arcs per vertex, with W as its shift and the identity as its coin.
    """
    cells, stencil, rows, columns, values = (
        np.arange(n**3, dtype=np.int32).reshape(n, n, n),
        Weyl().stencil(),
        [],
        [],
        [],
    )
    for hop, matrix in zip(stencil.hops, stencil.matrices, strict=True):
        source = np.roll(cells, tuple((1 - hop) // 2), (0, 1, 2)).ravel()
        for row, column in np.argwhere(matrix).tolist():
            rows.append(2 * cells.ravel() + row)
            columns.append(2 * source + column)
            values.append(np.full(n**3, matrix[row, column]))
    shift = scipy.sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))
    ring = scipy.sparse.diags_array(
        [1, 1, 1, 1], offsets=[1, -1, n**3 - 1, 1 - n**3], shape=(n**3, n**3), dtype=np.int8
    )
    identity = scipy.sparse.eye_array(2 * n**3, format="csr")
    return hiperwalk.Coined(hiperwalk.Graph(ring.tocsr()), shift=shift, coin=identity)


def _simulate(walk: Any, state: np.ndarray, t: int) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    final = walk.simulate(range=(t, t + 1), state=state)[-1]
    return time.perf_counter() - start, final


def _require_agreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    difference = np.abs(ours - theirs).max()
    if not difference < 1e-13:
        raise SystemExit(f"Hiperwalk's amplitudes differ by {difference}")
    return f"amplitudes agree to {difference:.0e}"


def _cells(state: ww.State) -> np.ndarray:
    return np.moveaxis(state.blocks[0].load(), 0, -1)


def weyl() -> Iterator[Row]:
    job, t = packet([256] * 3), 24
    result = evolve(job, t=t, snapshots=[0], method="step", device="cpu")
    theirs, final = _simulate(_weyl_peer(128), _cells(result.snapshot(0)).ravel(), t)
    agreement = _require_agreement(np.roll(_cells(result.snapshot()), t // 2, (0, 1, 2)).ravel(), final)
    (ours,) = best(stepping(job, t))
    text = (
        f"{t * 128**3 / ours / 1e6:.0f} against {t * 128**3 / theirs / 1e6:.0f} M site-updates/s; {agreement}"
    )
    yield at_least("Weyl step, 128³, against Hiperwalk", text, theirs / ours, 20)
    start = np.zeros(2 * 101**3, complex)
    start[0] = 1
    theirs, final = _simulate(_weyl_peer(101), start, 100)
    agreement = _require_agreement(_cells(evolve(ww.point(), t=100).snapshot()).ravel(), final)
    (ours,) = best(lambda: evolve(ww.point(), t=100), rounds=10)
    text = f"{ours * 1e3:.1f} ms against {theirs:.1f} s; {agreement}"
    yield at_least("Point source to t = 100, `auto`, in process, against Hiperwalk", text, theirs / ours, 100)


def grover() -> Iterator[Row]:
    n, t = 512, 100
    peer = hiperwalk.Coined(hiperwalk.Grid((n, n)), shift="persistent", coin="grover")
    start = np.random.default_rng(0).normal(size=(n, n, 1)) * np.ones(4, complex)
    start /= np.linalg.norm(start)
    theirs, final = _simulate(peer, start.ravel(), t)
    walk = {"kind": "coined", "dimension": 2, "coin": "grover"}
    job = {
        "initial": ww.from_array(np.moveaxis(start, -1, 0).copy(), [-n // 2] * 2, 1),
        "walk": walk,
        "lattice": {"period": [n, n]},
        "method": "step",
    }
    found = evolve(job, t=t).snapshot().to_xarray().values
    agreement = _require_agreement(np.moveaxis(found, 0, -1).ravel(), final)
    for method in ("step", "auto"):
        (ours,) = best(partial(evolve, job, t=t, device="cpu", method=method), rounds=5)
        text = f"{ours * 1e3:.0f} ms against {theirs:.2f} s; {agreement}"
        work = f"Grover walk, 512², 100 steps, whole job, `{method}`, against Hiperwalk"
        yield at_least(work, text, theirs / ours, 10)
