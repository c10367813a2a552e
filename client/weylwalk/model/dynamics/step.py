"""A job's step and measures, with all their formulas read."""

from dataclasses import dataclass
from functools import cached_property

from weylwalk.model.dynamics.operations import Damp, Operation, is_uniform
from weylwalk.model.dynamics.rules import Rules
from weylwalk.model.dynamics.spread import Spread
from weylwalk.model.dynamics.stencil import Stencil
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.formulas.scope import Scope


@dataclass(frozen=True)
class Measure:
    """Σ_x Σ_c weights[c](x, t) · |ψ_c(x)|², as the variable `name` of the series."""

    name: str
    weights: tuple[Expr, ...]
    rules: Rules = ()


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Each step is `walk` and then `ending`: the potentials, the nonlinearity and the absorber."""

    scope: Scope
    components: int
    walk: tuple[Operation, ...]
    ending: tuple[Operation, ...]
    measures: tuple[Measure, ...]

    @property
    def operations(self) -> tuple[Operation, ...]:
        return self.walk + self.ending

    @cached_property
    def uniform(self) -> bool:
        return not self.ending and is_uniform(self.walk)

    @cached_property
    def absorbers(self) -> tuple[str, ...]:
        """The names under which losses are counted; "" stands for all that have none."""
        return tuple(dict.fromkeys(op.name for op in self.operations if isinstance(op, Damp)))

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.operations, self.scope.dimension, self.components)

    @cached_property
    def stencil(self) -> Stencil:
        """Of a uniform step."""
        return Stencil.expanded(self.walk, self.components, self.scope)
