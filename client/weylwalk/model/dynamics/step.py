"""A job's step and measures, with all their formulas read."""

from dataclasses import dataclass
from functools import cached_property

from weylwalk.errors import InputError
from weylwalk.model.dynamics.operations import Damp, Mix, Operation, flattened, formulas_of, is_uniform
from weylwalk.model.dynamics.rules import Rules
from weylwalk.model.dynamics.spread import Spread
from weylwalk.model.dynamics.stencil import Stencil
from weylwalk.model.formulas.graph import Expr, in_order
from weylwalk.model.formulas.scope import MAX_OPERATIONS, Scope

MAX_ENTRIES = 1024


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

    def __post_init__(self) -> None:
        """The time to compile a kernel grows with both counts."""
        parts = list(flattened(self.operations))
        entries = sum(
            entry.literal != 0 for op in parts if isinstance(op, Mix) for row in op.matrix for entry in row
        )
        if entries > MAX_ENTRIES:
            raise InputError(
                f"walk: the coins have {entries} non-zero entries in all; the limit is {MAX_ENTRIES}"
            )
        formulas = [formula for op in parts for formula in formulas_of(op)]
        formulas += [weight for measure in self.measures for weight in measure.weights]
        if (count := sum(bool(part.args) for part in in_order(formulas))) > MAX_OPERATIONS:
            raise InputError(f"the formulas take {count} operations in all; the limit is {MAX_OPERATIONS}")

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
