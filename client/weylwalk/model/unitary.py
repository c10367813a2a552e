"""Matrices typed to a few digits, made unitary again."""

from collections.abc import Callable

import numpy as np

from weylwalk.errors import warn

TOLERANCE = 1e-12
"""The largest entry of W†W − 1 that passes for rounding."""
TYPING_ERROR = 1e-3
"""How far an entry may be moved to make a walk unitary."""


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(values)) @ vectors.conj().T


def repaired(matrices: np.ndarray, defect: Callable[[np.ndarray], float], what: str) -> np.ndarray | None:
    """The unitary walk nearest to the hops (H, C, C), with a warning; None if they need no repair, or more.

    For one matrix this is the polar factor A·(A†A)^(−1/2). For several it is that of the coin that comes
    before their shift, or of the one that comes after it.
    """
    with np.errstate(all="ignore"):
        if not TOLERANCE < defect(matrices) < 0.1:
            return None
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
            return nearest
    return None
