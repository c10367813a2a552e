"""Real expressions as graphs. Equal expressions are one object, so shared parts are computed once."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import cast
from weakref import WeakValueDictionary

import numpy as np

from weylwalk.model.formulas.arithmetic import HASHING, OPERATIONS

AXES = "xyz"


class Expr:
    """An operation on `args`, or a leaf. `detail` says which leaf: a constant's value, a parameter's name.

    `depends` holds those of x, y, z, t and density that it varies with. Build one with `node` or `apply`.
    """

    __slots__ = ("__weakref__", "args", "depends", "detail", "op")

    def __init__(self, op: str, args: tuple["Expr", ...], detail: Hashable, depends: frozenset[str]) -> None:
        self.op, self.args, self.detail, self.depends = op, args, detail, depends

    @property
    def literal(self) -> float | None:
        """The value, if it is part of the structure. A parameter's value is not."""
        return cast(float, self.detail) if self.op == "constant" else None

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("div", self, other)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __lt__(self, other: "Expr | float") -> "Expr":
        return apply("lt", self, other)

    def __le__(self, other: "Expr | float") -> "Expr":
        return apply("le", self, other)

    def __gt__(self, other: "Expr | float") -> "Expr":
        return apply("lt", other, self)

    def __ge__(self, other: "Expr | float") -> "Expr":
        return apply("le", other, self)


_known: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_lock = threading.Lock()


def node(op: str, *args: Expr, detail: Hashable = None, depends: Iterable[str] = ()) -> Expr:
    """The one node with these parts, as they are."""
    key = (op, *map(id, args), type(detail), detail)
    with _lock:
        if (found := _known.get(key)) is None:
            varying = frozenset(depends).union(*(arg.depends for arg in args))
            found = _known[key] = Expr(op, args, detail, varying)
    return found


def constant(value: float) -> Expr:
    return node("constant", detail=float(value) + 0.0)


def parameter(name: str) -> Expr:
    """A number that the structure does not depend on, so that a sweep over it compiles once."""
    return node("parameter", detail=name)


def variable(name: str) -> Expr:
    """x, y, z, t or density."""
    return node("variable", detail=name, depends=[name])


def array(name: str, offset: tuple[int, ...]) -> Expr:
    """The value that the upload `name` has at the site x + offset."""
    return node("array", detail=(name, offset), depends=AXES[: len(offset)])


ZERO, ONE = constant(0), constant(1)
TIME, DENSITY = variable("t"), variable("density")


def _sum(a: Expr, b: Expr, sign: int) -> Expr:
    if b.op == "neg":
        return _sum(a, b.args[0], -sign)
    if b is ZERO:
        return a
    if a is ZERO:
        return b if sign > 0 else -b
    if a.op == "neg":
        return node("sub", b, a.args[0]) if sign > 0 else -node("add", a.args[0], b)
    return node("add" if sign > 0 else "sub", a, b)


def _product(a: Expr, b: Expr) -> Expr:
    for one, other in ((a, b), (b, a)):
        if one.literal in (1, -1):
            return other if one is ONE else -other
        if one.op == "neg":
            return -(one.args[0] * other)
    return node("mul", a, b)


def apply(op: str, *operands: Expr | float) -> Expr:
    """One of `OPERATIONS`. Constants are folded, zeros and ones drop out, and signs move outwards."""
    args = tuple(operand if isinstance(operand, Expr) else constant(operand) for operand in operands)
    if op == "mul" and ZERO in args:
        return ZERO
    if all(arg.op == "constant" for arg in args) and op not in HASHING:
        with np.errstate(all="ignore"):
            return constant(float(OPERATIONS[op](*(np.float64(arg.literal) for arg in args))))
    first = args[0]
    if op in ("add", "sub"):
        return _sum(first, args[1], 1 if op == "add" else -1)
    if op == "mul":
        return _product(*args)
    if first.op == "neg" and op in ("neg", "cos", "sin"):
        inner = first.args[0]
        return inner if op == "neg" else apply(op, inner) if op == "cos" else -apply(op, inner)
    if op == "where" and (first.literal is not None or args[1] is args[2]):
        return args[2] if first is ZERO else args[1]
    return node(op, *args)


def where(condition: Expr, a: Expr | float, b: Expr | float) -> Expr:
    return apply("where", condition, a, b)


def negation(condition: Expr) -> Expr:
    return apply("eq", condition, 0)


def in_order(roots: Iterable[Expr], stop: Callable[[Expr], bool] = lambda _: False) -> Iterator[Expr]:
    """Each node once, after its arguments. Those of a node at which it should `stop` are left out."""
    seen: set[Expr] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        current, ready = pending.pop()
        if ready:
            yield current
        elif current not in seen:
            seen.add(current)
            pending.append((current, True))
            pending += [] if stop(current) else [(arg, False) for arg in reversed(current.args)]


def rewritten(root: Expr, chosen: Callable[[Expr], bool], replacement: Callable[[Expr], Expr]) -> Expr:
    """`root`, with a replacement for each of the largest parts that are `chosen`."""
    new: dict[Expr, Expr] = {}
    for part in in_order([root], chosen):
        if chosen(part):
            new[part] = replacement(part)
        else:
            new[part] = apply(part.op, *(new[arg] for arg in part.args)) if part.args else part
    return new[root]
