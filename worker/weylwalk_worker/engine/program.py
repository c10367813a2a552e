"""A compiled step or probe: its kernel, and the formulas of all that the kernel reads."""

from dataclasses import dataclass

from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.formulas.graph import AXES, ZERO, Expr, constant, node, parameter, variable, where
from weylwalk.model.formulas.values import Value
from weylwalk_worker.engine.kernel import Input, Kernel
from weylwalk_worker.engine.leaves import Leaves, Spot

COARSE, FINE = parameter("tally.coarse"), parameter("tally.fine")
"""Adding one of these and taking it away again rounds to a fixed quantum."""
OWN = parameter("slab.first"), parameter("slab.last")
"""The values of x whose sites a slab answers for."""


def ring_parameters(axis: int) -> tuple[Expr, Expr]:
    """The first coordinate of the ring, and the axis's stride in the numbering of its sites."""
    return parameter(f"ring.first.{axis}"), parameter(f"ring.stride.{axis}")


@dataclass(frozen=True)
class Program:
    """`watched` has the rule of each of the kernel's alarms. An alarm is 1 more than the number of a site."""

    kernel: Kernel
    leaves: Leaves
    watched: tuple[Rule, ...]


def incoming(wire: int) -> Value:
    return Value(*(node("input", detail=Input(wire, part), depends=AXES) for part in range(2)))


class Builder:
    """Collects a program. If it is `fenced`, its tallies leave out the sites of a slab's halos."""

    def __init__(self, dimension: int, most_axes: int, *, fenced: bool = False) -> None:
        self.leaves, self._fenced = Leaves(dimension, most_axes), fenced
        self._alarms: dict[Rule, Expr] = {}

    def counted(self, term: Expr, spot: Spot) -> Expr:
        """What a tally takes from a site."""
        x, (first, last) = variable("x"), OWN
        return (
            where(self.leaves.real((x >= first) * (x <= last), spot, wide=True), term, 0)
            if self._fenced
            else term
        )

    def watch(self, rule: Rule, spot: Spot) -> None:
        """Raise an alarm where the rule is broken and there is any amplitude."""
        site = constant(1)
        for axis in range(self.leaves.dimension):
            first, stride = ring_parameters(axis)
            site += self.leaves.real((variable(AXES[axis]) - first) * stride, spot, wide=True)
        here = where(self.leaves.real(rule.broken, spot, wide=True), where(spot.density > 0, site, 0), 0)
        before, here = self._alarms.get(rule, ZERO), self.counted(here, spot)
        self._alarms[rule] = here if before is ZERO else where(before < here, here, before)

    def program(self, wires: int, results: list[Value] | Expr, sums: list[Expr]) -> Program:
        """`results` are the new wires of a step, or the density of a probe."""
        leaves, parts = self.leaves, [] if isinstance(results, Expr) else results
        outputs = [node("narrow", ZERO) if part is ZERO else part for v in parts for part in (v.re, v.im)]
        kernel = Kernel(
            leaves.dimension,
            wires,
            outputs=tuple(outputs),
            density=results if isinstance(results, Expr) else None,
            sums=tuple(sums),
            alarms=tuple(self._alarms.values()),
            places=len(leaves.places),
            reads=len(leaves.reads),
            per_step=len(leaves.per_step),
        )
        return Program(kernel, leaves, tuple(self._alarms))
