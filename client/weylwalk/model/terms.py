"""What ends each step: ψ_x ← a(x) · e^{−i(φ(x) + g·|ψ_x|²)} · ψ_x."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, field_validator

from weylwalk.model.dynamics.lowering import Lowering
from weylwalk.model.dynamics.operations import Damp, Loss, Operation, Turn
from weylwalk.model.dynamics.rules import Rule, Rules, still_open
from weylwalk.model.fields import (
    AXES,
    MAX_COORDINATE,
    Frozen,
    Real,
    Term,
    VaryingReal,
    VaryingVector,
    Whole,
    by_kind,
    listed,
)
from weylwalk.model.formulas.graph import DENSITY, ZERO, Expr, apply, array, variable, where
from weylwalk.model.formulas.hashing import disorder
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.formulas.values import Value
from weylwalk.model.inputs import INPUT_KINDS, Input
from weylwalk.model.lattice import Box


class Linear(Frozen):
    """φ = gradient·x: an electric field."""

    kind: Literal["linear"] = "linear"
    gradient: VaryingVector


class Step(Frozen):
    """φ = height where the coordinate along `axis` is at least `at`, and 0 elsewhere."""

    kind: Literal["step"] = "step"
    height: VaryingReal
    axis: Literal["x", "y", "z"] = "x"
    at: Whole = 0


_STRENGTH: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=0)])


def _strength(strength: float | str) -> float | str:
    return strength if isinstance(strength, str) else _STRENGTH.validate_python(strength)


class Disorder(Frozen):
    """φ uniform in [−strength/2, strength/2): a hash of its own seed, the realisation and the site."""

    kind: Literal["disorder"] = "disorder"
    strength: Annotated[VaryingReal, AfterValidator(_strength)]
    seed: Annotated[Whole, Field(ge=0)] = 0


class FormulaPotential(Frozen):
    kind: Literal["formula"] = "formula"
    phi: Term


def _as_list(value: object) -> object:
    return [value] if isinstance(value, Mapping | Frozen) else value


_KINDS: dict[str, type[Frozen]] = {
    "linear": Linear,
    "step": Step,
    "disorder": Disorder,
    "formula": FormulaPotential,
}
Potential = Annotated[
    Linear | Step | Disorder | FormulaPotential | Input, BeforeValidator(by_kind(_KINDS | INPUT_KINDS))
]
Potentials = Annotated[tuple[Potential, ...], BeforeValidator(_as_list), Field(max_length=16)]


def _phase_of(key: str, term: Potential, lowering: Lowering) -> tuple[Expr, Rules]:
    """φ(x) of the job's table `key`."""
    number, axes = lowering.scope.number, AXES[: lowering.scope.dimension]
    match term:
        case Linear():
            slopes = [lowering.real(f"{key}.gradient[{a}]", slope) for a, slope in enumerate(term.gradient)]
            phase = sum((slope * variable(axis) for axis, (slope, _) in zip(axes, slopes, strict=True)), ZERO)
            return phase, tuple(rule for _, demands in slopes for rule in demands)
        case Step():
            height, demands = lowering.real(f"{key}.height", term.height)
            return height * (variable(term.axis) >= number(f"{key}.at", term.at)), demands
        case Disorder():
            strength, demands = lowering.real(f"{key}.strength", term.strength)
            sign = Rule(f"{key}.strength", "must not be negative", strength < 0, Value(strength))
            uniform = disorder(number(f"{key}.seed", term.seed), *map(variable, axes))
            return strength * (uniform - 0.5), demands + still_open((sign,), lowering.scope)
        case FormulaPotential():
            return lowering.real(f"{key}.phi", term.phi)
    return array(key, (0,) * len(axes)), ()


def _open_sides(limits: object) -> object:
    """A side given as None or as infinite has no wall: it lies past any site that can be reached."""
    limits = listed(limits)
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        return limits
    return [
        sign * MAX_COORDINATE
        if isinstance(x, float | str | None) and x in (None, sign * math.inf, word)
        else x
        for x, sign, word in zip(limits, (-1, 1), ("-inf", "inf"), strict=True)
    ]


class Absorber(Box):
    """A box whose outer `width` coordinates damp the amplitude, and outside which none survives.

    At depth u into the layer, from 0 to 1, each step multiplies ψ by cos(πu/2)^strength.
    """

    width: Annotated[Whole, Field(ge=0)] = 16
    strength: Annotated[Real, Field(gt=0)] = 0.25

    _open = field_validator("x", "y", "z", mode="before")(_open_sides)

    def damps_all(self, axis: int, first: float, last: float) -> bool:
        """Whether no coordinate from `first` to `last` lies in the undamped interior."""
        limits = self.bounds(3)[axis]
        return limits is not None and (last < limits[0] + self.width or first > limits[1] - self.width)

    def losses(self, scope: Scope) -> tuple[Loss, ...]:
        """One for each axis that has walls."""
        width, strength = (
            scope.number("absorber.width", self.width),
            scope.number("absorber.strength", self.strength),
        )
        losses = []
        for axis, limits in zip(AXES, self.bounds(3), strict=True):
            if limits:
                above = variable(axis) - scope.number(f"absorber.{axis}[0]", limits[0])
                below = scope.number(f"absorber.{axis}[1]", limits[1]) - variable(axis)
                inside = where(above < below, above, below)
                depth = where(inside < width, (width - inside) / (width + 1), 0)
                factor = where(inside < 0, 0, apply("pow", apply("cos", math.pi / 2 * depth), strength))
                losses.append(Loss(1 - factor * factor, factor))
        return tuple(losses)


def ending_of(
    potentials: Potentials,
    nonlinearity: float | str,
    absorber: Absorber | None,
    components: int,
    lowering: Lowering,
) -> tuple[Operation, ...]:
    """The operations that follow the walk in each step.

    Errors number a potential only if there are several.
    """
    phases = []
    for n, term in enumerate(potentials):
        lone = len(potentials) == 1 and not isinstance(term, Input)
        phases.append(_phase_of("potential" if lone else f"potential[{n}]", term, lowering))
    if nonlinearity:
        strength, demands = lowering.real("nonlinearity", nonlinearity)
        phases.append((strength * DENSITY, demands))
    turns = tuple(Turn((phase,) * components, rules) for phase, rules in phases)
    return (*turns, Damp((absorber.losses(lowering.scope),) * components)) if absorber else turns
