"""Which parts of a formula are worked out ahead, and which in the kernel.

A part that depends on nothing is a number, one that depends on t alone has a value for each step, and one
that depends on place alone is a table over just the axes that it varies along. The kernel computes the rest.
"""

from dataclasses import dataclass, field
from typing import TypeVar

from weylwalk.model.formulas.graph import AXES, DENSITY, ZERO, Expr, apply, node, rewritten, where
from weylwalk.model.formulas.values import Value
from weylwalk_worker.engine.kernel import KERNEL_AXES, Number, Read

T = TypeVar("T")
Origin = tuple[int, ...]
"""The site of a wire's cell 0, from the corner of the frame at the start of the step."""


def _index(known: dict[T, int], item: T) -> int:
    return known.setdefault(item, len(known))


def axes_of(formula: Expr) -> tuple[int, ...]:
    return tuple(axis for axis, name in enumerate(AXES) if name in formula.depends)


@dataclass(frozen=True)
class Table:
    formula: Expr
    wide: bool


@dataclass(frozen=True)
class Spot:
    """Where in a step a formula is wanted, and the density there if it may need that."""

    origin: Origin
    density: Expr = ZERO


@dataclass
class Leaves:
    """What a kernel reads besides amplitudes, each with its index. No table has over `most_axes` axes."""

    dimension: int
    most_axes: int
    numbers: dict[Expr, int] = field(default_factory=dict)
    per_step: dict[Expr, int] = field(default_factory=dict)
    places: dict[Origin, int] = field(default_factory=dict)
    reads: dict[tuple[Table, Origin], int] = field(default_factory=dict)

    def is_held(self, formula: Expr) -> bool:
        if formula.depends & {"t", "density"}:
            return formula.depends == {"t"}
        return len(formula.depends) <= self.most_axes or formula.op == "array"

    def _leaf(self, formula: Expr, origin: Origin, wide: bool) -> Expr:
        if formula.literal in (0, 1, -1):
            return formula
        if not formula.depends:
            return node("number", detail=Number(_index(self.numbers, formula), wide))
        if "t" in formula.depends:
            return node("per_step", detail=Number(_index(self.per_step, formula), wide), depends="t")
        axes = tuple(KERNEL_AXES[self.dimension][axis] for axis in axes_of(formula))
        read = Read(
            _index(self.reads, (Table(formula, wide), origin)), _index(self.places, origin), axes, wide
        )
        return node("read", detail=read, depends=[AXES[axis] for axis in axes])

    def real(self, formula: Expr, spot: Spot, *, wide: bool, guarded: bool = False) -> Expr:
        """The node for a formula. If `guarded`, it is 0 where it is not finite.

        Frames hold sites that no amplitude reaches. A formula may fail there, and must not spoil their zeros.
        """
        if formula.op == "neg":
            return -self.real(formula.args[0], spot, wide=wide, guarded=guarded)
        if guarded and formula.depends:
            formula = where(apply("abs", formula) <= (1e300 if wide else 1e38), formula, 0)
        if self.is_held(formula):
            return self._leaf(formula, spot.origin, wide)
        computed = rewritten(
            formula,
            lambda part: part is DENSITY or self.is_held(part),
            lambda part: spot.density if part is DENSITY else self._leaf(part, spot.origin, True),
        )
        return computed if wide or computed.literal in (0, 1, -1) else node("narrow", computed)

    def coefficient(self, value: Value, spot: Spot, *, guarded: bool = False) -> Value:
        """A factor for amplitudes, in their precision."""
        return Value(*(self.real(part, spot, wide=False, guarded=guarded) for part in (value.re, value.im)))
