"""What the checks expect, from plain NumPy and Python's integers. No kernel has a part in it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, product, starmap

import numpy as np

from weylwalk.model.dynamics.operations import Damp, Mix, Move, Operation, Superpose, Turn
from weylwalk.model.environment import Environment
from weylwalk.model.formulas.arithmetic import Numbers
from weylwalk.model.formulas.evaluation import Leaves, evaluate
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.state import State


def dense(state: State, box: Grid) -> np.ndarray:
    """(component, x, y, z) on every site of `box`, which has spacing 1 and holds the state."""
    positions, amplitudes = state.sites()
    psi = np.zeros((state.components, *box.shape), complex)
    psi[:, *(positions - box.origin).T] = amplitudes.T
    return psi


def _applied(operations: Sequence[Operation], psi: np.ndarray, leaves: Leaves) -> np.ndarray:
    def values(*formulas: Expr) -> list[Numbers]:
        """The density is the one leaf that is missing, and is worked out only if it is read."""
        return evaluate(formulas, defaultdict(lambda: (np.abs(psi) ** 2).sum(axis=0), leaves))

    for operation in operations:
        new = psi.copy()
        match operation:
            case Move():
                for c, displacement in enumerate(operation.displacements):
                    new[c] = np.roll(psi[c], displacement, range(len(displacement)))
            case Mix(on=on):
                for target, row in zip(on, operation.matrix, strict=True):
                    entries = (values(entry.re, entry.im) for entry in row)
                    new[target] = sum(
                        (re + 1j * im) * psi[c] for c, (re, im) in zip(on, entries, strict=True)
                    )
            case Turn():
                for c, angle in enumerate(values(*operation.angles)):
                    new[c] *= np.exp(-1j * angle)
            case Damp():
                for c, losses in enumerate(operation.losses):
                    new[c] *= math.prod(values(*(loss.factor for loss in losses)))
            case Superpose():
                new = np.sum([_applied(branch, psi, leaves) for branch in operation.branches], axis=0)
        psi = new
    return psi


def stepped(spec: Evolution, psi: np.ndarray, box: Grid) -> np.ndarray:
    """The job's operations, one by one on whole arrays, t times around the box."""
    leaves = Environment(spec.walk.axes, spec.dynamics.scope.numbers, {}, spec.period).on(box, ())
    for t in range(spec.t):
        psi = _applied(spec.dynamics.operations, psi, {**leaves, "t": t})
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


def searched(spec: GraphJob) -> np.ndarray:
    """The amplitudes of a walk from vertex 0 of a family's graph, and then its success probability."""
    walk = spec.walk
    assert isinstance(walk, Graph) and walk.member
    network = walk.member.network().with_loops(walk.loops)
    tails = np.arange(network.vertices).repeat(network.degrees)
    roots = np.sqrt(np.where(tails == network.heads, walk.loops, 1))
    marked = np.isin(tails, walk.marked)
    psi = roots * (tails == 0) / np.linalg.norm(roots[tails == 0]) + 0j
    forwards, backwards = np.lexsort((network.heads, tails)), np.lexsort((tails, network.heads))
    for _ in range(spec.t):
        for arcs in starmap(slice, pairwise(network.first)):
            own, even = psi[arcs], roots[arcs] / np.linalg.norm(roots[arcs])
            mixed = (
                np.fft.ifft(own, norm="ortho") if walk.coin == "fourier" else 2 * even * (even @ own) - own
            )
            psi[arcs] = -own if marked[arcs.start] else mixed
        psi[forwards] = psi[backwards]
    return np.append(psi, np.vdot(psi[marked], psi[marked]))
