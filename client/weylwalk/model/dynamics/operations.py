"""The operations that every walk, potential and absorber is lowered to. See docs/theory.md, "Layers"."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.model.dynamics.rules import Rules
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.formulas.values import Value

Displacement = tuple[int, ...]
Entries = tuple[tuple[Value, ...], ...]


@dataclass(frozen=True)
class Mix:
    """ψ_on(x) ← matrix · ψ_on(x). The matrix need not be unitary by itself."""

    on: tuple[int, ...]
    matrix: Entries
    rules: Rules = ()

    @classmethod
    def of(cls, on: Sequence[int], matrix: np.ndarray) -> "Mix":
        return cls(tuple(on), tuple(tuple(map(Value.of, row)) for row in matrix.astype(complex).tolist()))

    @property
    def literal(self) -> np.ndarray | None:
        """The matrix, if all its entries are part of the structure."""
        rows = [[entry.literal for entry in row] for row in self.matrix]
        return None if any(None in row for row in rows) else np.array(rows)


@dataclass(frozen=True)
class Move:
    """ψ_c(x + displacements[c]) ← ψ_c(x)."""

    displacements: tuple[Displacement, ...]
    rules: Rules = ()


@dataclass(frozen=True)
class Turn:
    """ψ_c(x) ← e^{−i·angles[c]} ψ_c(x)."""

    angles: tuple[Expr, ...]
    rules: Rules = ()


@dataclass(frozen=True)
class Loss:
    """The `share` of the probability that goes, and the factor √(1 − share), each to full precision."""

    share: Expr
    factor: Expr


@dataclass(frozen=True)
class Damp:
    """Component c suffers each of losses[c] in turn. What goes is counted under `name`."""

    losses: tuple[tuple[Loss, ...], ...]
    name: str = ""
    rules: Rules = ()


@dataclass(frozen=True)
class Superpose:
    """ψ ← the sum of what each branch makes of ψ."""

    branches: tuple[tuple["Operation", ...], ...]
    rules: Rules = ()


Operation = Mix | Move | Turn | Damp | Superpose


def flattened(operations: Sequence[Operation]) -> Iterator[Operation]:
    """With those inside branches."""
    for operation in operations:
        yield operation
        for branch in operation.branches if isinstance(operation, Superpose) else ():
            yield from flattened(branch)


def formulas_of(operation: Operation) -> list[Expr]:
    """Its own, and not those inside branches."""
    match operation:
        case Mix():
            return [part for row in operation.matrix for entry in row for part in (entry.re, entry.im)]
        case Turn():
            return list(operation.angles)
        case Damp():
            return [loss.share for losses in operation.losses for loss in losses]
    return []


def reads_density(operation: Operation) -> bool:
    """Whether the operation, or the check of its values, depends on the density at a site."""
    formulas = formulas_of(operation) + [rule.broken for rule in operation.rules]
    return any("density" in formula.depends for formula in formulas)


def is_uniform(operations: Sequence[Operation]) -> bool:
    """Whether they are linear, lose nothing, and are the same at every site and time."""
    parts = list(flattened(operations))
    varies = any(formula.depends for operation in parts for formula in formulas_of(operation))
    return not varies and not any(isinstance(operation, Damp) for operation in parts)
