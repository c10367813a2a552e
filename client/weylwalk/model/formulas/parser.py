"""From the text of a formula to a graph. The text is only parsed: nothing runs it or copies it into code."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from itertools import pairwise

from weylwalk.errors import InputError
from weylwalk.model.formulas import hashing, values
from weylwalk.model.formulas.graph import ONE, Expr, apply, negation
from weylwalk.model.formulas.values import Value, choose
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.numerals import parse_complex

MAX_LENGTH = 2000
MAX_DEPTH = 100

CONSTANTS = {"pi": Value.of(math.pi), "π": Value.of(math.pi), "i": values.IMAGINARY}
VARIABLES = ("x", "y", "z", "t", "density")


def _truth(value: Value) -> Expr:
    return value.re if value.is_real else value.square()


def _on_reals(name: str, function: Callable[..., Expr]) -> Callable[..., Value]:
    def call(*arguments: Value) -> Value:
        if not all(argument.is_real for argument in arguments):
            raise InputError(f"{name} needs real numbers, and is given a complex one")
        return Value(function(*(argument.re for argument in arguments)))

    return call


def _equal(a: Value, b: Value) -> Value:
    return Value(apply("eq", a.re, b.re) * apply("eq", a.im, b.im))


_OPERATORS: dict[type[ast.AST], Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: values.power,
    ast.Mod: _on_reals("%", values.remainder),
    ast.FloorDiv: _on_reals("//", values.quotient),
    ast.UAdd: lambda a: a,
    ast.USub: operator.neg,
    ast.Not: lambda a: Value(negation(_truth(a))),
    ast.And: lambda a, b: choose(_truth(a), b, a),
    ast.Or: lambda a, b: choose(_truth(a), a, b),
    ast.Lt: _on_reals("<", operator.lt),
    ast.LtE: _on_reals("<=", operator.le),
    ast.Gt: _on_reals(">", operator.gt),
    ast.GtE: _on_reals(">=", operator.ge),
    ast.Eq: _equal,
    ast.NotEq: lambda a, b: Value(negation(_equal(a, b).re)),
}

FUNCTIONS: dict[str, tuple[range, Callable[..., Value]]] = {
    "sin": (range(1, 2), values.sin),
    "cos": (range(1, 2), values.cos),
    "tan": (range(1, 2), values.tan),
    "exp": (range(1, 2), values.exp),
    "log": (range(1, 2), values.log),
    "sqrt": (range(1, 2), values.sqrt),
    "tanh": (range(1, 2), values.tanh),
    "abs": (range(1, 2), values.modulus),
    "floor": (range(1, 2), _on_reals("floor", partial(apply, "floor"))),
    "atan2": (range(2, 3), _on_reals("atan2", partial(apply, "atan2"))),
    "min": (range(2, 17), _on_reals("min", lambda *parts: reduce(values.least, parts))),
    "max": (range(2, 17), _on_reals("max", lambda *parts: reduce(values.greatest, parts))),
    "where": (range(3, 4), lambda condition, a, b: choose(_truth(condition), a, b)),
    "random": (range(9), _on_reals("random", hashing.random)),
}
"""How many arguments each takes, and what it does."""

_HINTS: dict[type[ast.AST], str] = {
    ast.BitXor: "write a power with **, not ^",
    ast.BitAnd: "write `and`, not &",
    ast.BitOr: "write `or`, not |",
    ast.IfExp: "write where(condition, a, b), not if and else",
    ast.Attribute: "a name has no dot; write sin, not np.sin",
}
_FORMS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.Name, ast.Load, ast.Constant)


def _check(part: ast.AST, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")
    if not isinstance(part, _FORMS) and type(part) not in _OPERATORS:
        raise InputError(_HINTS.get(type(part), "only numbers, names, arithmetic and functions are allowed"))
    if isinstance(part, ast.Constant) and not isinstance(part.value, int | float | complex):
        raise InputError(f"{brief(part.value)} is not a number")
    for child in ast.iter_child_nodes(part):
        _check(child, depth + 1)
    if isinstance(part, ast.Call):
        name = part.func.id if isinstance(part.func, ast.Name) else ""
        if name not in FUNCTIONS:
            problem = f"unknown function {brief(name)}" if name else "only a function can be called"
            raise InputError(f"{problem}; {suggestion(name, FUNCTIONS)}")
        if len(part.args) not in (counts := FUNCTIONS[name][0]):
            allowed = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
            raise InputError(f"the number of arguments of {name} must be {allowed}, found {len(part.args)}")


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
            return ast.Constant(number)
        problem = error.msg.split(". ")[0] if isinstance(error, SyntaxError) else str(error)
        raise InputError(
            f"{brief(text)} is not a valid formula: {problem[:200] or 'it is too deep'}"
        ) from None
    return tree


def names_in(text: str) -> set[str]:
    tree = syntax_tree(text)
    return {part.id for part in ast.walk(tree) if isinstance(part, ast.Name)} - {*FUNCTIONS, *CONSTANTS}


def _named(name: str, names: Mapping[str, Value]) -> Value:
    if name in names or name in CONSTANTS:
        return names.get(name) or CONSTANTS[name]
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function: write {name}(...)")
    known = [*names, "pi", "i"]
    if name in VARIABLES:
        raise InputError(f"{name} has no meaning here; the names are {', '.join(known)}")
    raise InputError(f"unknown name {brief(name)}; {suggestion(name, known)}")


def _value(part: ast.AST, names: Mapping[str, Value]) -> Value:
    inner = partial(_value, names=names)
    match part:
        case ast.Constant(value=int() | float() | complex() as number):
            return Value.of(math.inf if isinstance(number, int) and number.bit_length() > 1023 else number)
        case ast.Name():
            return _named(part.id, names)
        case ast.UnaryOp():
            return _OPERATORS[type(part.op)](inner(part.operand))
        case ast.BinOp():
            return _OPERATORS[type(part.op)](inner(part.left), inner(part.right))
        case ast.BoolOp():
            return reduce(_OPERATORS[type(part.op)], map(inner, part.values))
        case ast.Compare():
            sides = pairwise(map(inner, (part.left, *part.comparators)))
            tests = (_OPERATORS[type(op)](*pair).re for op, pair in zip(part.ops, sides, strict=True))
            return Value(reduce(operator.mul, tests, ONE))
        case ast.Call(func=ast.Name(id=name)):
            return FUNCTIONS[name][1](*map(inner, part.args))
    raise AssertionError(f"the check let {type(part).__name__} pass")


def parse(text: str, names: Mapping[str, Value]) -> Value:
    """`names` are the variables and parameters that the formula may use."""
    value = _value(syntax_tree(text), names)
    for part in (value.re, value.im):
        if part.literal is not None and not math.isfinite(part.literal):
            raise InputError(f"{brief(text)} is {'NaN' if math.isnan(part.literal) else 'too large'}")
    return value
