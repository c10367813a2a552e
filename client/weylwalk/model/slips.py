"""Warnings about formulas that are valid, but probably do not say what was meant."""

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

from weylwalk.errors import InputError, warn
from weylwalk.model.fields import NAMED_TABLES
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import AXES, in_order
from weylwalk.model.formulas.hashing import STREAM
from weylwalk.model.formulas.parser import names_in, syntax_tree, value_of
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.messages import brief
from weylwalk.model.numerals import parse_complex
from weylwalk.model.parameters import Names

_TEXT_KEYS = ("name", "kind", "path", "edges", "marked", "word")
"""Their strings are not formulas."""
_COMMON_PHASE = re.compile(r"walk\.layers\[\d+\]\.phase|potential(\[\d+\])?\.phi")
_COIN_CONDITION = re.compile(r"walk\.layers\[\d+\]\.where")
_READ_AS_NUMERAL = re.compile(r"(initial\.spinor|walk\.coin|walk\.hops\[\d+\]\.matrix)\[.*")
"""In these keys, 2*J is an imaginary number before it is a formula. A formula state's spinor is not one."""
_LETTER_IN_NUMBER = re.compile(r"(?<![\w.])(?P<digits>[\d.]+)(?P<letter>[eEdD](?=[+-][1-9])|[jJI]\b)")


def _strings(key: str, value: object) -> Iterator[tuple[str, str]]:
    """Each string in a job's table that may be a formula, with its full key."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, Mapping):
        for name, item in value.items():
            if name not in _TEXT_KEYS or key in NAMED_TABLES:
                yield from _strings(f"{key}.{name}" if key else name, item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _strings(f"{key}[{index}]", item)


def _is_coordinate(part: ast.AST) -> bool:
    return isinstance(part, ast.Name) and part.id in (*AXES, "t")


def _is_condition(part: ast.AST) -> bool:
    is_true_or_false = isinstance(part, ast.Constant) and isinstance(part.value, bool)
    return is_true_or_false or isinstance(part, ast.Compare | ast.BoolOp | ast.Not)


def _spelling(part: ast.AST) -> str:
    return brief(ast.unparse(part))[1:-1]


class _Reviewer:
    """Finds the likely slips in the formulas of one job, whose parameters are `names`."""

    def __init__(self, names: Names, starts_from_formulas: bool) -> None:
        self._names = names
        self._parameters = names.parameters or {}
        self._starts_from_formulas = starts_from_formulas

    @cached_property
    def _scope(self) -> Scope:
        return self._names.scope(len(AXES))

    def _constant(self, part: ast.AST) -> float | None:
        """The number that a part of a formula is at every site and time, if there is one."""
        value = value_of(part, self._scope.names)
        return None if value.depends else float(evaluate([value.re], self._scope.numbers)[0])

    def _limits_as_arguments(self, call: ast.Call) -> Iterator[str]:
        """Such as random(0, 2*pi). Whole numbers after a coordinate are labels, as in random(x, 1, 2)."""
        name = ast.unparse(call.func)
        if name not in ("random", "normal") or len(call.args) < 2:
            return
        *labels, first, second = call.args
        a = self._constant(first)
        b = self._constant(second)
        if a is None or b is None or (labels and a.is_integer() and b.is_integer()):
            return
        if name == "normal":
            yield (
                f"the arguments of {_spelling(call)} are not a mean and a width: they only say which number "
                "is drawn. For another at each site, write mean + width*normal(x)"
            )
        elif a < b:
            yield (
                f"the arguments of {_spelling(call)} are not limits: they only say which number in [0, 1) is "
                "drawn. For another at each site, write low + (high - low)*random(x)"
            )

    def _is_bare_number(self, part: ast.AST) -> bool:
        """Whether it is a number and no condition. A parameter that is 0 or 1 may well be a switch."""
        if any(map(_is_condition, ast.walk(part))) or (number := self._constant(part)) is None:
            return False
        return number not in (0, 1) or not names_in(ast.unparse(part))

    def _lacks_comparison(self, operation: ast.BoolOp) -> bool:
        """Such as x == 0 or 5, x and y == 0, or (0 or 5). But x > 0 and 0.3 is a way to write a step."""
        for left, right in pairwise(operation.values):
            if isinstance(left, ast.Compare):
                lists_values = isinstance(operation.op, ast.Or) or isinstance(left.ops[-1], ast.NotEq)
                if lists_values and self._is_bare_number(right):
                    return True
            elif _is_coordinate(left) and isinstance(right, ast.Compare):
                return True
        return all(map(self._is_bare_number, operation.values))

    def _parameters_in_numbers(self, key: str, text: str) -> Iterator[str]:
        """Such as 2E-1 or 2J, with a parameter of that letter."""
        is_numeral = parse_complex(text) is not None
        for found in _LETTER_IN_NUMBER.finditer(text):
            digits = found["digits"]
            letter = found["letter"]
            # Nobody writes 1e for e, and a complex number from Python reaches here as a numeral with a j.
            is_usual = (letter == "e" and digits == "1") or (letter == "j" and is_numeral)
            if letter in self._parameters and not is_usual:
                yield (
                    f"in {brief(text)}, the {letter} is part of a number, and not the parameter {letter}; "
                    f"for that, write {digits[:30]}*{letter}"
                )
        is_formula_state = self._starts_from_formulas and key.startswith("initial")
        if is_numeral and _READ_AS_NUMERAL.fullmatch(key) and not is_formula_state:
            for name in names_in(text) & self._parameters.keys():
                yield (
                    f"in {brief(text)}, {name} is the imaginary unit, and not the parameter {name}; "
                    "give the parameter another name"
                )

    def _is_one_random_number(self, tree: ast.AST) -> bool:
        value = value_of(tree, self._scope.names)
        return not value.depends and STREAM in in_order([value.re])

    def slips(self, key: str, text: str) -> list[str]:
        """What to warn of in the formula `text`, which the job has under `key`."""
        tree = syntax_tree(text)
        found = list(self._parameters_in_numbers(key, text))
        for part in ast.walk(tree):
            if isinstance(part, ast.Call):
                found += self._limits_as_arguments(part)
            elif isinstance(part, ast.BoolOp) and self._lacks_comparison(part):
                found.append(
                    f"in {_spelling(part)}, a bare number is true wherever it is not 0; "
                    "write each comparison in full, as in x == 0 or x == 5"
                )
        if not found and _COMMON_PHASE.fullmatch(key) and self._is_one_random_number(tree):
            found.append(
                f"{brief(text)} is one number for all sites, and such a phase changes no probability; "
                "for disorder, write random(x) or random(x, t)"
            )
        if not found and _COIN_CONDITION.fullmatch(key) and self._is_bare_number(tree):
            sites = "every site" if self._constant(tree) else "no site"
            found.append(
                f"{brief(text)} is a number and not a condition, so the coin acts at {sites}; "
                f'for one site, write "x == {_spelling(tree)}"'
            )
        return found


def _formulas(table: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    """The strings of a job, and the conditions of its coins even if they are given as numbers."""
    yield from _strings("", table)
    walk = table.get("walk")
    for index, layer in enumerate(walk.get("layers", ()) if isinstance(walk, Mapping) else ()):
        condition = layer.get("where")
        if isinstance(condition, int | float):
            yield f"walk.layers[{index}].where", f"{condition:g}"


def warn_of_slips(table: Mapping[str, object], names: Names) -> None:
    """`table` holds the keys of a valid job as plain data, with its formulas as they were written."""
    initial = table.get("initial")
    reviewer = _Reviewer(names, isinstance(initial, Mapping) and initial.get("kind") == "formula")
    for key, text in _formulas(table):
        slips = []
        with suppress(InputError):  # It is a word, such as the name of a coin, and no formula.
            slips = reviewer.slips(key, text)
        for slip in dict.fromkeys(slips):
            warn(f"{key}: {slip}")
