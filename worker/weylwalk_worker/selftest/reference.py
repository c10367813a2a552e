"""What the checks expect, from plain NumPy and Python's integers. No kernel has a part in it."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.state import State
from weylwalk.model.terms import Disorder, Linear, Step


def dense(state: State, box: Grid) -> np.ndarray:
    """(component, x, y, z) on every site of `box`, which has spacing 1 and holds the state."""
    positions, amplitudes = state.sites()
    psi = np.zeros((state.components, *box.shape), complex)
    psi[:, *(positions - box.origin).T] = amplitudes.T
    return psi


def _on_site(spec: Evolution, box: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The potential and the absorber's factor."""
    phase, damping = np.zeros(box.shape), np.ones(box.shape)
    for axis, x in enumerate(np.ix_(*map(box.coordinates, range(len(box.shape))))):
        phase += sum(term.along(axis, x) for term in spec.potential if isinstance(term, Linear | Step))
        if spec.absorber:
            damping *= spec.absorber.along(axis, x.ravel()).reshape(x.shape)
    return phase + sum(term.on(box) for term in spec.potential if isinstance(term, Disorder)), damping


def stepped(spec: Evolution, psi: np.ndarray, box: Grid) -> np.ndarray:
    """t times: ψ_x ← Σ_h A_h ψ_{x+h} around the box, and then the on-site terms."""
    stencil, axes = spec.walk.stencil, tuple(range(1, psi.ndim))
    phase, damping = _on_site(spec, box)
    for _ in range(spec.t):
        pairs = zip(stencil.hops, stencil.matrices, strict=True)
        psi = np.sum([np.tensordot(matrix, np.roll(psi, tuple(-h), axes), 1) for h, matrix in pairs], axis=0)
        density = (np.abs(psi) ** 2).sum(axis=0)
        psi = psi * damping * np.exp(-1j * (phase + spec.nonlinearity * density))
    return psi


def weyl_propagator(hops: np.ndarray, matrices: np.ndarray, t: int, at: Sequence[int]) -> np.ndarray:
    """The sum over all paths to `at`, correctly rounded: four times each matrix has Gaussian integers."""
    whole = [np.rint(4 * part).astype(int).astype(object) for part in (matrices.real, matrices.imag)]
    # Cell i of each axis is at x = 2i − t, and the hop h moves amplitude by −h.
    real, imaginary = (
        np.eye(2, dtype=int).astype(object).reshape(1, 1, 1, 2, 2),
        np.zeros((1, 1, 1, 2, 2), object),
    )
    for n in range(1, t + 1):
        new = np.zeros((2, n + 1, n + 1, n + 1, 2, 2), object)
        for h, a, b in zip(hops, *whole, strict=True):
            cells = tuple(slice(i, i + n) for i in (1 - h) // 2)
            new[0][cells] += a @ real - b @ imaginary
            new[1][cells] += a @ imaginary + b @ real
        real, imaginary = new
    cell = tuple((x + t) // 2 for x in at)
    entries = [complex(real[cell][i] / 4**t, imaginary[cell][i] / 4**t) for i in product((0, 1), repeat=2)]
    return np.array(entries).reshape(2, 2)
