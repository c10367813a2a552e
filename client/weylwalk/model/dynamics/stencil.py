"""A uniform walk as hops: one step is ψ_x ← Σ_h A_h ψ_{x+h}, so A_h moves amplitude by −h."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from weylwalk.model.dynamics.operations import Mix, Move, Operation, Superpose, Turn
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.formulas.values import Value

Hops = dict[tuple[int, ...], np.ndarray]


@dataclass(frozen=True)
class Stencil:
    """The hops (H, d) and their matrices (H, C, C)."""

    hops: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of(cls, hops: Hops) -> Self:
        return cls(np.array(list(hops), dtype=np.int64), np.array(list(hops.values()), complex))

    @classmethod
    def expanded(cls, operations: Sequence[Operation], components: int, scope: Scope) -> Self:
        """The product of uniform operations."""
        return cls.of(_after(operations, {(0,) * scope.dimension: np.eye(components, dtype=complex)}, scope))

    def symbol(self, k: np.ndarray) -> np.ndarray:
        """W(k) = Σ_h e^{ik·h} A_h, for momenta of shape (..., d)."""
        return np.tensordot(np.exp(1j * (k @ self.hops.T)), self.matrices, axes=1)

    def defect(self) -> float:
        """The largest entry of W†W − 1, in position space."""
        sums: Hops = {(0,) * self.hops.shape[1]: -np.eye(self.matrices.shape[1])}
        for (g, left), (h, right) in product(zip(self.hops, self.matrices, strict=True), repeat=2):
            sums[tuple(h - g)] = sums.get(tuple(h - g), 0) + left.conj().T @ right
        return float(np.abs(np.array(list(sums.values()))).max())

    def defect_with(self, matrices: np.ndarray) -> float:
        return replace(self, matrices=matrices).defect()


def _summed(terms: Sequence[tuple[tuple[int, ...], np.ndarray]]) -> Hops:
    hops: Hops = {}
    for hop, matrix in terms:
        if matrix.any():
            hops[hop] = hops.get(hop, 0) + matrix
    return hops


def _after(operations: Sequence[Operation], hops: Hops, scope: Scope) -> Hops:
    for operation in operations:
        identity = np.eye(len(next(iter(hops.values()), ())), dtype=complex)
        match operation:
            case Mix(on=on):
                identity[np.ix_(on, on)] = [list(map(scope.constant, row)) for row in operation.matrix]
                hops = {hop: identity @ matrix for hop, matrix in hops.items()}
            case Turn():
                phases = np.exp([-1j * scope.constant(Value(angle)) for angle in operation.angles])
                hops = {hop: phases[:, None] * matrix for hop, matrix in hops.items()}
            case Move(displacements=displacements):
                rows = {d: np.array([[own == d] for own in displacements]) for d in displacements}
                pairs = product(hops.items(), rows.items())
                hops = _summed(
                    [(tuple(np.subtract(h, d).tolist()), a * chosen) for (h, a), (d, chosen) in pairs]
                )
            case Superpose():
                hops = _summed(
                    [term for ops in operation.branches for term in _after(ops, hops, scope).items()]
                )
    return hops
