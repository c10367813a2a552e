"""Rearranging operations and phases so that they cost less."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from weylwalk.model.dynamics.operations import Mix, Operation, Superpose, Turn
from weylwalk.model.formulas.graph import AXES, ONE, ZERO, Expr


def _product(first: Operation, second: Operation, adds_phases: bool) -> Operation | None:
    if adds_phases and isinstance(first, Turn) and isinstance(second, Turn):
        # A phase leaves the density as it is, so the second may depend on it.
        angles = tuple(a + b for a, b in zip(first.angles, second.angles, strict=True))
        return Turn(angles, first.rules + second.rules)
    if isinstance(first, Mix) and isinstance(second, Mix) and first.on == second.on:
        a, b = first.literal, second.literal
        if a is not None and b is not None and not (first.rules or second.rules):
            # What is left of a cancellation is rounding, and would cost a product at each site.
            return Mix.of(first.on, np.where(np.abs(b @ a) > 2e-16 * np.abs(b) @ np.abs(a), b @ a, 0))
    return None


def merged(operations: Sequence[Operation], adds_phases: bool) -> list[Operation]:
    """With neighbouring matrices of plain numbers multiplied, and neighbouring phases added if so asked."""
    result: list[Operation] = []
    for operation in operations:
        if isinstance(operation, Superpose):
            branches = tuple(tuple(merged(branch, adds_phases)) for branch in operation.branches)
            operation = replace(operation, branches=branches)
        if result and (both := _product(result[-1], operation, adds_phases)):
            result[-1] = both
        else:
            result.append(operation)
    return result


def _terms(angle: Expr) -> Iterator[Expr]:
    """The terms of a sum, with constant factors multiplied into it."""
    pending, budget = [(angle, ONE)], 256
    while pending:
        part, factor = pending.pop()
        first, last = (part.args[0], part.args[-1]) if part.args else (part, part)
        budget -= 1
        if len(part.depends) < 2 or budget < 0:
            yield factor * part
        elif part.op in ("add", "sub"):
            pending += [(last, factor if part.op == "add" else -factor), (first, factor)]
        elif part.op == "neg":
            pending.append((first, -factor))
        elif part.op in ("mul", "div") and not last.depends:
            pending.append((first, factor * last if part.op == "mul" else factor / last))
        elif part.op == "mul" and not first.depends:
            pending.append((last, factor * first))
        else:
            yield factor * part


def separated(angle: Expr, dimension: int) -> list[Expr]:
    """Angles that add up to `angle`, each with as few variables as can be. The last axis comes last.

    So the phase of an electric field is a product of three short tables, and not one as large as the state.
    """
    computed = frozenset({"density"})
    groups: dict[frozenset[str], Expr] = {}
    for term in sorted(_terms(angle), key=lambda term: -len(term.depends)):
        in_kernel = "density" in term.depends or ("t" in term.depends and len(term.depends) > 1)
        own = computed if in_kernel else term.depends
        home = next((key for key in groups if own <= key), own)
        groups[home] = groups.get(home, ZERO) + term
    late = {AXES[dimension - 1], "density"}
    return sorted(
        (part for part in groups.values() if part is not ZERO), key=lambda part: bool(part.depends & late)
    )
