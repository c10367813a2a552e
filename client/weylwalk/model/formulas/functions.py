"""The functions that a formula may call, by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from weylwalk.errors import InputError
from weylwalk.model.formulas import elementary, hashing, values
from weylwalk.model.formulas.graph import Expr, apply
from weylwalk.model.formulas.values import Value, choose


class NotRealError(InputError):
    """An operation on real numbers was given a complex one."""


@dataclass(frozen=True)
class Function:
    """A function or an operator of formulas.

    It takes from `fewest` to `most` arguments. Its result counts as complex if one of the arguments that
    `type_from` picks does. With `has_cut`, the result may depend on the sign of a zero.
    """

    call: Callable[..., Value]
    fewest: int = 1
    most: int = 1
    has_cut: bool = False
    type_from: range = range(2)

    def __call__(self, *arguments: Value) -> Value:
        result = self.call(*arguments)
        is_complex = any(argument.is_complex for n, argument in enumerate(arguments) if n in self.type_from)
        return Value(result.re, result.im, declared_complex=is_complex)


def real_valued(call: Callable[..., Value]) -> Function:
    """A function whose result is real, whatever its argument."""
    return Function(call, type_from=range(0))


def on_reals(
    name: str, operation: Callable[..., Expr], fewest: int = 1, most: int = 1, *, has_cut: bool = False
) -> Function:
    """A function that refuses complex arguments."""

    def call(*arguments: Value) -> Value:
        if not all(argument.is_real for argument in arguments):
            raise NotRealError(f"{name} needs real numbers, and is given a complex one")
        return Value(operation(*(argument.re for argument in arguments)))

    return Function(call, fewest, most, has_cut, type_from=range(0))


def _where(condition: Value, a: Value, b: Value) -> Value:
    return choose(condition.truth(), a, b)


FUNCTIONS: dict[str, Function] = {
    "sin": Function(elementary.sin),
    "cos": Function(elementary.cos),
    "tan": Function(elementary.tan),
    "asin": Function(elementary.asin, has_cut=True),
    "acos": Function(elementary.acos, has_cut=True),
    "atan": Function(elementary.atan, has_cut=True),
    "atan2": on_reals("atan2", partial(apply, "atan2"), 2, 2, has_cut=True),
    "sinh": Function(elementary.sinh),
    "cosh": Function(elementary.cosh),
    "tanh": Function(elementary.tanh),
    "sech": Function(elementary.sech),
    "asinh": Function(elementary.asinh, has_cut=True),
    "acosh": Function(elementary.acosh, has_cut=True),
    "atanh": Function(elementary.atanh, has_cut=True),
    "exp": Function(elementary.exp),
    "log": Function(elementary.log, has_cut=True),
    "log10": Function(elementary.log10, has_cut=True),
    "sqrt": Function(elementary.sqrt, has_cut=True),
    "erf": on_reals("erf", partial(apply, "erf")),
    "abs": real_valued(elementary.modulus),
    "real": real_valued(lambda z: Value(z.re)),
    "imag": real_valued(lambda z: Value(z.im)),
    "conj": Function(Value.conjugate),
    "sign": Function(elementary.sign),
    "heaviside": on_reals("heaviside", values.heaviside, 1, 2),
    "floor": on_reals("floor", partial(apply, "floor")),
    "ceil": on_reals("ceil", lambda number: -apply("floor", -number)),
    "round": on_reals("round", partial(apply, "rint")),
    "mod": on_reals("mod", values.remainder, 2, 2),
    "min": on_reals("min", lambda *parts: reduce(values.least, parts), 2, 16),
    "max": on_reals("max", lambda *parts: reduce(values.greatest, parts), 2, 16),
    "where": Function(_where, 3, 3, type_from=range(1, 3)),
    "random": on_reals("random", hashing.random, 0, 8),
    "normal": on_reals("normal", hashing.normal, 0, 8),
}
MAIN_SPELLINGS = tuple(FUNCTIONS)
"""One name for each function."""

FUNCTIONS["ln"] = FUNCTIONS["log"]
for _inverse in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"):
    FUNCTIONS[f"arc{_inverse[1:]}"] = FUNCTIONS[_inverse]
