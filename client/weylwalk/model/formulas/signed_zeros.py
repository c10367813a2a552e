"""Arithmetic that gives a zero the sign that it has in Python.

`graph.apply` drops zeros and moves signs outwards, which changes no value but may turn +0 into −0. That
matters only on a branch cut: atan2(+0, −1) is π, and atan2(−0, −1) is −π. So the arguments of functions with
a cut are built from these operations, and everything else from the cheaper ones.
"""

import math

from weylwalk.model.formulas import values
from weylwalk.model.formulas.graph import ZERO, Expr, apply, where
from weylwalk.model.formulas.values import Value


def _sum(a: Expr, b: Expr, sign: int) -> Expr:
    """a + sign·b, as a fused multiply-add, which is exact here and which nothing rearranges."""
    return apply("fma", b, sign, a)


def _product(a: Expr, b: Expr) -> Expr:
    """a·b. A product with 0 would be dropped, so that ±0 comes from a division by infinity."""
    if a is ZERO:
        return b / math.inf
    if b is ZERO:
        return a / math.inf
    return a * b


def add(a: Value, b: Value) -> Value:
    """a + b."""
    return Value(_sum(a.re, b.re, 1), _sum(a.im, b.im, 1))


def subtract(a: Value, b: Value) -> Value:
    """a − b."""
    return Value(_sum(a.re, b.re, -1), _sum(a.im, b.im, -1))


def multiply(a: Value, b: Value) -> Value:
    """a·b."""
    if a.is_real and b.is_real:
        return a * b
    real = _sum(_product(a.re, b.re), _product(a.im, b.im), -1)
    imaginary = _sum(_product(a.re, b.im), _product(a.im, b.re), 1)
    return Value(real, imaginary)


def remainder(a: Expr, b: Expr) -> Expr:
    """a % b, which has the sign of b even if it is zero."""
    size = apply("abs", values.remainder(a, b))
    return where(b < 0, -size, size)


def quotient(a: Expr, b: Expr) -> Expr:
    """a // b, which has the sign of a/b even if a is zero."""
    return where(a, values.quotient(a, b), a / b)
