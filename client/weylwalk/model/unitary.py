"""Matrices typed to too few digits, made unitary again."""

from collections.abc import Callable

import numpy as np

from weylwalk.errors import warn

ROUNDING = 1e-15
"""The largest entry of W†W − 1 that is put down to the rounding of doubles, and left as it is."""
TOLERANCE = 1e-12
"""The largest entry of W†W − 1 that a walk may have. A repair of less than this needs no warning."""
TYPING_ERROR = 1e-3
"""How far an entry may be moved to make a walk unitary."""

Defect = Callable[[np.ndarray], float]
"""The largest entry of W†W − 1, for the walk whose hops have these matrices."""


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(values)) @ vectors.conj().T


def _refined(matrices: np.ndarray, defect: Defect) -> np.ndarray | None:
    """Nearly unitary hops, made unitary to rounding; None if they are so already, or cannot be made so.

    It takes one step of Newton's iteration for the polar factor, which keeps more digits than eigenvectors
    do. Its result needs no further repair, so a job is the same however often it is read.
    """
    if defect(matrices) <= ROUNDING:
        return None
    adjoints = matrices.conj().transpose(0, 2, 1)
    identity = np.eye(matrices.shape[1])
    for correction in (
        matrices @ ((adjoints @ matrices).sum(axis=0) - identity),
        ((matrices @ adjoints).sum(axis=0) - identity) @ matrices,
    ):
        nearest = matrices - correction / 2
        nearest[np.abs(nearest) < 1e-16] = 0
        if defect(nearest) <= ROUNDING:
            return nearest
    return None


def repaired(matrices: np.ndarray, defect: Defect, what: str) -> np.ndarray | None:
    """The unitary walk nearest to the hops (H, C, C); None if they need no repair, or more than a small one.

    For one matrix this is the polar factor A·(A†A)^(−1/2). For several it is that of the coin that comes
    before their shift, or of the one that comes after it. Even the last digits matter, since the norm drifts
    by the defect at every step. A defect above `TOLERANCE` gives a warning.
    """
    with np.errstate(all="ignore"):
        found = defect(matrices)
    if not ROUNDING < found < 0.1:
        return None
    if found <= TOLERANCE:
        return _refined(matrices, defect)
    adjoints = matrices.conj().transpose(0, 2, 1)
    for nearest in (
        matrices @ _inverse_root((adjoints @ matrices).sum(axis=0)),
        _inverse_root((matrices @ adjoints).sum(axis=0)) @ matrices,
    ):
        nearest[np.abs(nearest) < 1e-16] = 0
        if (moved := np.abs(nearest - matrices).max()) <= TYPING_ERROR and defect(nearest) <= TOLERANCE:
            warn(
                f"the {what} is not quite unitary: the nearest unitary one is used, whose entries differ by "
                f"at most {moved:.2g}, and the job records it"
            )
            refined = _refined(nearest, defect)
            return nearest if refined is None else refined
    return None
