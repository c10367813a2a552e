"""From the operations of a step to one filter. See docs/theory.md, "Steps as filters".

A shift costs nothing: it changes a wire's origin. Only where wires meet are those ahead delayed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from weylwalk.model.dynamics.operations import Damp, Mix, Move, Operation, Superpose, Turn, formulas_of
from weylwalk.model.dynamics.spread import Spread
from weylwalk.model.formulas.graph import ZERO, Expr, constant
from weylwalk.model.formulas.values import NOTHING, UNIT, Value, turn
from weylwalk_worker.engine.leaves import Origin, Spot
from weylwalk_worker.engine.merging import merged, separated
from weylwalk_worker.engine.program import COARSE, FINE, Builder, Program, incoming
from weylwalk_worker.engine.wires import UNITS, Aligner, Wire, butterfly, plus, snapped, squares, times

Sublattice = dict[int, Wire]
"""The wires that stand on one sublattice, by component. One that is certain to be zero is left out."""
Bundle = dict[Origin, Sublattice]
"""By parity."""

_SMALLEST_SCALE = 2.0**-16
"""A smaller one is not put off, so that values stay in the range of single precision."""


@dataclass(frozen=True)
class Step:
    """Wire s·C + c is component c at corner + slots[s] + spacing·cell, and each step adds `drift` to the
    corner.

    The kernel has two sums for each absorber, whose total is what it takes.
    """

    program: Program
    slots: tuple[Origin, ...]
    drift: Origin


class _Compiler:
    def __init__(self, spacing: tuple[int, ...], fenced: bool, rearranges_phases: bool) -> None:
        self._rearranges_phases = rearranges_phases
        self.builder, self.align = Builder(len(spacing), most_axes=3, fenced=fenced), Aligner(spacing)
        self.leaves, self.nowhere = self.builder.leaves, Spot((0,) * len(spacing))
        self.lost: dict[str, Expr] = {}
        """By name, in the order in which they first come."""

    def _number(self, number: complex) -> Value:
        return self.leaves.coefficient(Value.of(number), self.nowhere)

    def unscaled(self, wire: Wire) -> Wire:
        return Wire(times(self._number(wire.scale), wire.value), wire.origin)

    def _probability(self, wires: Iterable[Wire]) -> Expr:
        by_size: dict[float, list[Value]] = {}
        for wire in wires:
            by_size.setdefault(snapped(abs(wire.scale) ** 2).real, []).append(wire.value)
        weighted = (
            self.leaves.real(constant(s), self.nowhere, wide=True) * squares(v) for s, v in by_size.items()
        )
        return reduce(plus, weighted, ZERO)

    def _meet(self, wires: Sublattice, used: Iterable[int], operation: Operation) -> tuple[Sublattice, Spot]:
        """Align the components that an operation uses, and watch those of its rules that no table settles."""
        watched = [rule for rule in operation.rules if not self.leaves.is_held(rule.broken)]
        whole = bool(watched) or any("density" in formula.depends for formula in formulas_of(operation))
        chosen = list(wires) if whole else [c for c in used if c in wires]
        origin = self.align.meeting([wires[c] for c in chosen])
        wires = wires | {c: self.align.to(origin, wires[c]) for c in chosen}
        spot = Spot(origin, self._probability(wires.values()) if whole else ZERO)
        for rule in watched:
            self.builder.watch(rule, spot)
        return wires, spot

    def _row(self, terms: Sequence[tuple[complex, Wire]]) -> Wire:
        """Σ number·wire: by additions alone if the numbers differ by factors of ±1 and ±i."""
        origin = self.align.meeting([wire for _, wire in terms])
        weighted = [(snapped(n * wire.scale), self.align.to(origin, wire).value) for n, wire in terms]
        lead = weighted[0][0]
        relative = (
            [(snapped(n / lead), value) for n, value in weighted] if abs(lead) > _SMALLEST_SCALE else []
        )
        if relative and all(unit in UNITS for unit, _ in relative):
            return Wire(butterfly(relative), origin, lead)
        return Wire(
            reduce(lambda total, term: times(self._number(term[0]), term[1], total), weighted, NOTHING),
            origin,
        )

    def _mix_numbers(self, wires: Sublattice, on: Sequence[int], matrix: np.ndarray) -> Sublattice:
        result = {c: wire for c, wire in wires.items() if c not in on}
        common = matrix[0, -1]
        if (
            len(on) > 2
            and common
            and {*on} <= {*wires}
            and (matrix == common)[~np.eye(len(on), dtype=bool)].all()
        ):
            # As in Grover's coin, each row is one sum of all the components, and a multiple of its own.
            origin = self.align.meeting([wires[c] for c in on])
            total = self.unscaled(self._row([(common, wires[c]) for c in on])).value
            for c, own in zip(on, (matrix.diagonal() - common).tolist(), strict=True):
                wire = self.align.to(origin, wires[c])
                result[c] = Wire(times(self._number(snapped(own * wire.scale)), wire.value, total), origin)
            return result
        for target, row in zip(on, matrix.tolist(), strict=True):
            if terms := [(n, wires[c]) for c, n in zip(on, row, strict=True) if n and c in wires]:
                result[target] = self._row(terms)
        return result

    def _mix(self, wires: Sublattice, mix: Mix) -> Sublattice:
        if not (present := [c for c in mix.on if c in wires]):
            return wires
        if mix.rules or mix.literal is None:
            wires, spot = self._meet(wires, mix.on, mix)
        if (matrix := mix.literal) is not None:
            return self._mix_numbers(wires, mix.on, matrix)
        scales, result = (
            {wires[c].scale for c in present},
            {c: w for c, w in wires.items() if c not in mix.on},
        )
        # Scales join the entries, unless that would make more tables: several do, and so does a complex one.
        tabulated = any(formula.depends - {"t"} for formula in formulas_of(mix))
        if tabulated and len(scales) > 1:
            wires = wires | {c: self.unscaled(wires[c]) for c in present}
        scale = wires[present[0]].scale
        joins = not (tabulated and scale.imag)
        for target, row in zip(mix.on, mix.matrix, strict=True):
            total = NOTHING
            for c, entry in zip(mix.on, row, strict=True):
                if c in wires:
                    entry = entry * Value.of(wires[c].scale if joins else 1)
                    total = times(
                        self.leaves.coefficient(entry, spot, guarded=bool(mix.rules)), wires[c].value, total
                    )
            if total != NOTHING:
                result[target] = Wire(total, spot.origin, 1 if joins else scale)
        return result

    def _multiplied(
        self, wires: Sublattice, factors: dict[int, list[Value]], spot: Spot, guarded: bool
    ) -> Sublattice:
        """Each component times its factors. A scale that they all share joins the first factor."""
        joins, result = len({wires[c].scale for c in factors}) == 1, dict(wires)
        for c, (first, *others) in factors.items():
            wire = wires[c]
            parts = [first * Value.of(wire.scale if joins else 1), *others]
            factor = reduce(times, (self.leaves.coefficient(part, spot, guarded=guarded) for part in parts))
            result[c] = Wire(times(factor, wire.value), wire.origin, 1 if joins else wire.scale)
        return result

    def _partial_angles(self, angle: Expr) -> list[Expr]:
        return separated(angle, self.leaves.dimension) if self._rearranges_phases else [angle]

    def _turn(self, wires: Sublattice, phase: Turn) -> Sublattice:
        used = [c for c in wires if phase.angles[c] is not ZERO]
        if not used and not phase.rules:
            return wires
        wires, spot = self._meet(wires, used or wires, phase)
        angles = {c: self._partial_angles(phase.angles[c]) for c in used}
        factors = {c: [turn(-angle) for angle in parts] or [UNIT] for c, parts in angles.items()}
        return self._multiplied(wires, factors, spot, bool(phase.rules))

    def _damp(self, wires: Sublattice, damp: Damp) -> Sublattice:
        wires, spot = self._meet(wires, wires, damp)
        for losses in dict.fromkeys(damp.losses[c] for c in wires):
            shares = (
                self.leaves.real(loss.share, spot, wide=True, guarded=bool(damp.rules)) for loss in losses
            )
            share = reduce(lambda a, b: plus(a, (1 - a) * b), shares)
            present = self._probability(wire for c, wire in wires.items() if damp.losses[c] == losses)
            lost = self.builder.counted(share * present, spot)
            self.lost[damp.name] = plus(self.lost.get(damp.name, ZERO), lost)
        factors = {c: [Value(loss.factor) for loss in damp.losses[c]] for c in wires}
        return self._multiplied(wires, factors, spot, bool(damp.rules))

    def _move(self, bundle: Bundle, move: Move) -> Bundle:
        result: Bundle = {}
        for c, wire in (item for wires in bundle.values() for item in wires.items()):
            origin = tuple(x + d for x, d in zip(wire.origin, move.displacements[c], strict=True))
            result.setdefault(self.align.parity(origin), {})[c] = replace(wire, origin=origin)
        return result

    def _superpose(self, bundle: Bundle, superposition: Superpose) -> Bundle:
        terms: dict[Origin, dict[int, list[Wire]]] = {}
        for branch in superposition.branches:
            for parity, wires in self.run(bundle, branch).items():
                for c, wire in wires.items():
                    terms.setdefault(parity, {}).setdefault(c, []).append(self.unscaled(wire))
        return {
            parity: {c: self.align.total(parts) for c, parts in own.items()} for parity, own in terms.items()
        }

    def run(self, bundle: Bundle, operations: Sequence[Operation]) -> Bundle:
        for operation in operations:
            match operation:
                case Move():
                    bundle = self._move(bundle, operation)
                case Superpose():
                    bundle = self._superpose(bundle, operation)
                case Mix():
                    bundle = {parity: self._mix(wires, operation) for parity, wires in bundle.items()}
                case Turn():
                    bundle = {parity: self._turn(wires, operation) for parity, wires in bundle.items()}
                case Damp():
                    bundle = {parity: self._damp(wires, operation) for parity, wires in bundle.items()}
            bundle = {parity: dict(sorted(wires.items())) for parity, wires in bundle.items() if wires}
        return bundle

    def exact_sums(self) -> list[Expr]:
        """Each loss as two multiples of fixed quanta.

        Sums of those are exact, so their order cannot matter.
        """
        sums = []
        for lost in self.lost.values():
            coarse, fine = (self.leaves.real(bias, self.nowhere, wide=True) for bias in (COARSE, FINE))
            rounded = (lost + coarse) - coarse
            sums += [rounded, ((lost - rounded) + fine) - fine]
        return sums


def _drift(bundle: Bundle, slots: Sequence[Origin], floor: Origin, align: Aligner) -> Origin:
    """The least move of the corner that leaves no wire behind it, and puts each on a slot."""
    lowest = np.min([floor, *(wire.origin for wires in bundle.values() for wire in wires.values())], axis=0)
    drifts = (lowest - extra for extra in product(*map(range, align.spacing)))
    fits = (d for d in drifts if all(align.parity(tuple(parity - d)) in slots for parity in bundle))
    return tuple(next(fits).tolist())


@lru_cache(maxsize=64)
def compile_step(
    operations: tuple[Operation, ...],
    size: int,
    spacing: Origin,
    slots: tuple[Origin, ...],
    fenced: bool = False,
    rearranges_phases: bool = True,
) -> Step:
    """For `size` components. `slots` are a family's sublattices, as offsets of 0 or 1 from its corner.

    Without `rearranges_phases`, each phase is computed as it is written, though that may take a large table.
    """
    compiler = _Compiler(spacing, fenced, rearranges_phases)
    bundle = {
        slot: {c: Wire(incoming(s * size + c), slot) for c in range(size)} for s, slot in enumerate(slots)
    }
    bundle = compiler.run(bundle, merged(operations, rearranges_phases))
    floor = tuple(min(0, least) for least, _ in Spread(operations, len(spacing), size).step.limits)
    drift, outputs = _drift(bundle, slots, floor, compiler.align), []
    for slot, c in product(slots, range(size)):
        origin = tuple(x + d for x, d in zip(slot, drift, strict=True))
        wire = bundle.get(compiler.align.parity(origin), {}).get(c)
        outputs.append(compiler.align.to(origin, compiler.unscaled(wire)).value if wire else NOTHING)
    return Step(compiler.builder.program(len(outputs), outputs, compiler.exact_sums()), slots, drift)
