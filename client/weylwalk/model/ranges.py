"""Evenly spaced values, as a sweep or an ensemble may give them: {from, to, count} or {from, to, step}."""

from collections.abc import Mapping
from fractions import Fraction

from pydantic import TypeAdapter, ValidationError

from weylwalk.errors import InputError
from weylwalk.model.fields import Real, first_problem, fold_keys
from weylwalk.model.messages import brief

_NUMBERS = TypeAdapter(dict[str, Real])
_ROUNDING = Fraction(1, 10**9)
"""A last step that falls short of `to`, or passes it, by less than this share of a step has reached it."""


def is_range(value: object) -> bool:
    return isinstance(value, Mapping) and bool({"from", "to"} & fold_keys(value).keys())


def _count(keys: Mapping[str, Fraction]) -> tuple[int, Fraction]:
    """The number of values, and the step between them."""
    length = keys["to"] - keys["from"]
    if "count" in keys:
        if (count := keys["count"]).denominator != 1 or count < 1 + bool(length):
            raise InputError(
                f"count must be a whole number, at least {1 + bool(length)}, found {float(count):g}"
            )
        return int(count), length / max(1, int(count) - 1)
    if not (step := keys["step"]) or length / step < 0:
        raise InputError(
            f"step = {float(step):g} does not lead from {float(keys['from']):g} to {float(keys['to']):g}"
        )
    steps = int(length / step + _ROUNDING)
    return steps + 1, length / steps if steps and abs(length / step - steps) < _ROUNDING else step


def expanded(table: Mapping[str, object], most: int) -> list[float]:
    """Both ends are included. The arithmetic is decimal, so that the third step of 0.1 gives just 0.3."""
    given = fold_keys(table)
    if given.keys() not in ({"from", "to", "count"}, {"from", "to", "step"}):
        raise InputError(f"a range has from, to, and either count or step; found {brief(list(given))}")
    try:
        keys = {name: Fraction(repr(number)) for name, number in _NUMBERS.validate_python(given).items()}
    except ValidationError as error:
        raise InputError(first_problem(error)) from None
    count, step = _count(keys)
    if count > most:
        raise InputError(f"the range has {brief(count)} values; the limit is {most}")
    whole = (
        keys["from"].denominator == step.denominator == 1 and max(abs(keys["from"]), abs(keys["to"])) < 2**53
    )
    return [(int if whole else float)(keys["from"] + n * step) for n in range(count)]
