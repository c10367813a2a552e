"""From the text of a formula to a graph. The text is only parsed: nothing runs it or copies it into code."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import pairwise

from weylwalk.errors import InputError
from weylwalk.model.formulas import elementary, hints, signed_zeros, values
from weylwalk.model.formulas.functions import FUNCTIONS, Function, NotRealError, on_reals, real_valued
from weylwalk.model.formulas.graph import ONE, apply, negation
from weylwalk.model.formulas.values import Value, choose
from weylwalk.model.messages import brief
from weylwalk.model.numerals import parse_complex

MAX_LENGTH = 2000
MAX_DEPTH = 100

CONSTANTS = {"pi": Value.of(math.pi), "π": Value.of(math.pi), "i": values.IMAGINARY, "e": Value.of(math.e)}
VARIABLES = ("x", "y", "z", "t", "density")

RESERVED = frozenset(
    {*VARIABLES, "pi", "π", "i"}
    | {"sin", "cos", "tan", "tanh", "atan2", "exp", "log", "sqrt"}
    | {"abs", "floor", "min", "max", "where", "random"}
)
"""The names that no parameter may have. Never add to them: stored jobs may have a parameter of any other
name, and it hides the function or the constant.
"""


def _equal(a: Value, b: Value) -> Value:
    return Value(apply("eq", a.re, b.re) * apply("eq", a.im, b.im))


_OPERATORS: dict[type[ast.AST], Function] = {
    ast.Add: Function(operator.add),
    ast.Sub: Function(operator.sub),
    ast.Mult: Function(operator.mul),
    ast.Div: Function(operator.truediv),
    ast.Pow: Function(elementary.power),
    ast.Mod: on_reals("%", values.remainder),
    ast.FloorDiv: on_reals("//", values.quotient),
    ast.UAdd: Function(lambda a: a),
    ast.USub: Function(operator.neg),
    ast.Not: real_valued(lambda a: Value(negation(a.truth()))),
    ast.And: Function(lambda a, b: choose(a.truth(), b, a)),
    ast.Or: Function(lambda a, b: choose(a.truth(), a, b)),
    ast.Lt: on_reals("<", operator.lt),
    ast.LtE: on_reals("<=", operator.le),
    ast.Gt: on_reals(">", operator.gt),
    ast.GtE: on_reals(">=", operator.ge),
    ast.Eq: real_valued(_equal),
    ast.NotEq: real_valued(lambda a, b: Value(negation(_equal(a, b).re))),
}
_SIGNED_ZERO_OPERATORS = _OPERATORS | {
    ast.Add: Function(signed_zeros.add),
    ast.Sub: Function(signed_zeros.subtract),
    ast.Mult: Function(signed_zeros.multiply),
    ast.Mod: on_reals("%", signed_zeros.remainder),
    ast.FloorDiv: on_reals("//", signed_zeros.quotient),
}
_SIGNED_ZERO_FUNCTIONS = FUNCTIONS | {"mod": on_reals("mod", signed_zeros.remainder, 2, 2)}

_FORMS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.Name, ast.Load, ast.Constant)


def _check_call(call: ast.Call) -> None:
    if not isinstance(call.func, ast.Name):
        raise InputError("only a function can be called")
    name = call.func.id
    if name not in FUNCTIONS:
        raise InputError(hints.unknown_function(name))
    function = FUNCTIONS[name]
    if not function.fewest <= len(call.args) <= function.most:
        allowed = (
            f"{function.fewest} to {function.most}" if function.fewest < function.most else function.most
        )
        raise InputError(f"the number of arguments of {name} must be {allowed}, found {len(call.args)}")


def _check(part: ast.AST, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")
    if not isinstance(part, _FORMS) and type(part) not in _OPERATORS:
        raise InputError(hints.syntax_hint(part))
    if isinstance(part, ast.Constant) and not isinstance(part.value, int | float | complex):
        raise InputError(f"{brief(part.value)} is not a number")
    for child in ast.iter_child_nodes(part):
        _check(child, depth + 1)
    if isinstance(part, ast.Call):
        _check_call(part)


@lru_cache(maxsize=1024)
def syntax_tree(text: str) -> ast.expr:
    """The checked tree of a formula, or of a lone number such as 0.6-0.8i."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH} characters, found {len(text)}")
    plain = " ".join(text.replace("−", "-").split())
    try:
        if stray := re.search(r"#|(?<![\w.])\d[\d.]*+_", plain):
            raise SyntaxError(f"it holds {brief(stray[0])}")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(plain, mode="eval").body
        _check(tree, 0)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if (number := parse_complex(text)) is not None:
            has_imaginary_unit = re.search("[ij]", text, re.IGNORECASE)
            return ast.Constant(number if has_imaginary_unit else number.real)
        problem = error.msg.split(". ")[0] if isinstance(error, SyntaxError) else str(error)
        problem = hints.notation_hint(plain) or problem[:320] or "it is too deep"
        raise InputError(f"{brief(text)} is not a valid formula: {problem}") from None
    return tree


def names_in(text: str) -> set[str]:
    """The variables of a formula, and the names in it that may be parameters."""
    parts = list(ast.walk(syntax_tree(text)))
    called = {part.func for part in parts if isinstance(part, ast.Call)}
    names = {part.id for part in parts if isinstance(part, ast.Name) and part not in called}
    return names - RESERVED.difference(VARIABLES)


@dataclass(frozen=True)
class _Reader:
    """Turns a syntax tree into a value. `names` are the variables and parameters that it may use.

    With `signs_zeros`, a zero gets the sign that it has in Python. With `stays_real`, a number that has no
    imaginary part counts as real even if it is written as complex.
    """

    names: Mapping[str, Value]
    signs_zeros: bool = False
    stays_real: bool = False

    def _named(self, name: str) -> Value:
        if name in self.names:
            value = self.names[name]
            return (value.with_signed_zeros or value) if self.signs_zeros else value
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function: write {name}(...)")
        known = list(dict.fromkeys([*self.names, "pi", "e", "i"]))
        if name in VARIABLES:
            raise InputError(f"{name} has no meaning here; the names are {', '.join(known)}")
        raise InputError(hints.unknown_name(name, known))

    def _before_a_cut(self) -> "_Reader":
        return replace(self, signs_zeros=not self.stays_real)

    def _call(self, name: str, arguments: list[ast.expr]) -> Value:
        if name in self.names:
            raise InputError(
                f"{name} is a parameter of this job, which hides the function: "
                f"write {name}*(...) for a product, or give the parameter another name"
            )
        function = (_SIGNED_ZERO_FUNCTIONS if self.signs_zeros else FUNCTIONS)[name]
        reader = self._before_a_cut() if function.has_cut else self
        return function(*map(reader.value, arguments))

    def _built(self, part: ast.AST) -> Value:
        operators = _SIGNED_ZERO_OPERATORS if self.signs_zeros else _OPERATORS
        match part:
            case ast.Constant(value=int() | float() | complex() as number):
                too_large = isinstance(number, int) and number.bit_length() > 1023
                value = Value.of(math.inf if too_large else number)
                return replace(value, declared_complex=isinstance(number, complex))
            case ast.Name():
                return self._named(part.id)
            case ast.UnaryOp():
                return operators[type(part.op)](self.value(part.operand))
            case ast.BinOp(op=ast.Pow()):
                exponent = self.value(part.right)
                reader = self if elementary.is_unrolled(exponent) else self._before_a_cut()
                return operators[ast.Pow](reader.value(part.left), exponent)
            case ast.BinOp():
                return operators[type(part.op)](self.value(part.left), self.value(part.right))
            case ast.BoolOp():
                return reduce(operators[type(part.op)], map(self.value, part.values))
            case ast.Compare():
                sides = pairwise(map(self.value, (part.left, *part.comparators)))
                tests = (operators[type(op)](*pair).re for op, pair in zip(part.ops, sides, strict=True))
                return Value(reduce(operator.mul, tests, ONE))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, part.args)
        raise AssertionError(f"the check let {type(part).__name__} pass")

    def value(self, part: ast.AST) -> Value:
        value = self._built(part)
        return Value(value.re, value.im) if self.stays_real else value


def value_of(tree: ast.AST, names: Mapping[str, Value], *, signs_zeros: bool = False) -> Value:
    """The value of a checked syntax tree, or of a part of one."""
    try:
        return _Reader(names, signs_zeros).value(tree)
    except NotRealError:
        # Such as sqrt(B) < x with B = "2+0j": the root is compared, so the real one is meant.
        return _Reader(names, stays_real=True).value(tree)


def parse(text: str, names: Mapping[str, Value]) -> Value:
    """`names` are the variables and parameters that the formula may use."""
    value = value_of(syntax_tree(text), names)
    for part in (value.re, value.im):
        if part.literal is not None and not math.isfinite(part.literal):
            raise InputError(f"{brief(text)} is {'NaN' if math.isnan(part.literal) else 'too large'}")
    return value
