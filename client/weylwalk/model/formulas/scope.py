"""The names that the formulas of one job share."""

import cmath
import keyword
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from weylwalk.errors import InputError
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import AXES, ZERO, Expr, array, in_order, parameter, variable
from weylwalk.model.formulas.hashing import REALISATION, STREAM
from weylwalk.model.formulas.parser import RESERVED, names_in, parse, syntax_tree, value_of
from weylwalk.model.formulas.values import Value
from weylwalk.model.messages import brief

MAX_OPERATIONS = 5000
"""In the formulas of a job, with the parameters that they use written out."""

Definition = complex | str | None
"""A number, a formula, or None for a value at each site."""


def require_name(name: str) -> str:
    """The name of a parameter, as Python's parser spells it."""
    name = unicodedata.normalize("NFKC", name)
    if not name.isidentifier() or len(name) > 64:
        raise InputError(
            f"{brief(name)} cannot be used in a formula: a name has up to 64 letters, digits or _"
        )
    if keyword.iskeyword(name) or name in RESERVED:
        raise InputError(f"{name!r} already has a meaning in formulas: choose another name")
    return name


def require_distinct_names(table: object) -> object:
    """A table by parameters' names, if Python's parser reads no two of them as one, as it does ϕ and φ."""
    spellings: dict[str, str] = {}
    for name in map(str, table) if isinstance(table, Mapping) else ():
        first = spellings.setdefault(unicodedata.normalize("NFKC", name), name)
        if first != name:
            raise InputError(
                f"{brief(first)} and {brief(name)} are one name in formulas, since they differ only in the "
                "form of a letter: give one of them another name"
            )
    return table


def named_leaf(name: str) -> Expr:
    """Where the number that `[parameters]` gives this name enters a formula."""
    return parameter(f"parameters.{name}")


@contextmanager
def blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


class Scope:
    """`numbers` holds the value of each `parameter` leaf, so graphs do not change when only numbers do.

    In an ensemble they are the first member's, and the leaves in `varying` have others in other members.
    """

    def __init__(
        self,
        dimension: int = 3,
        parameters: Mapping[str, Definition] = {},
        seed: int = 0,
        realisation: int = 0,
        varying: Iterable[Expr] = (),
    ) -> None:
        self.dimension, self.varying = dimension, frozenset(varying)
        self.numbers: dict[Hashable, float] = {STREAM.detail: -1 - seed, REALISATION.detail: realisation}
        self.names = {name: Value(variable(name)) for name in (*AXES[:dimension], "t", "density")}
        uses = {}
        for name, definition in parameters.items():
            with blaming(f"parameters.{name}"):
                uses[name] = (
                    sorted(names_in(definition) & {*parameters}) if isinstance(definition, str) else []
                )
        try:
            for name in TopologicalSorter(uses).static_order():
                self.names[name] = self._defined(name, parameters[name])
        except CycleError as error:
            raise InputError(f"parameters are defined by each other: {' → '.join(error.args[1])}") from None

    def _defined(self, name: str, definition: Definition) -> Value:
        key = f"parameters.{name}"
        if definition is None:
            return Value(array(key, (0,) * self.dimension))
        value = self.formula(key, definition)
        if value.depends or self.varies(value.re, value.im):
            assert isinstance(definition, str)
            signed = value_of(syntax_tree(definition), self.names, signs_zeros=True)
            return replace(value, with_signed_zeros=signed)
        if not cmath.isfinite(number := self.constant(value)):
            raise InputError(f"{key}: {brief(definition)} is not a finite number")
        real = self.number(key, number.real)
        imaginary = self.number(f"{key}.im", number.imag) if number.imag else ZERO
        return Value(real, imaginary, declared_complex=value.is_complex)

    def number(self, key: str, value: float) -> Expr:
        self.numbers[key] = value
        return parameter(key)

    def varies(self, *formulas: Expr) -> bool:
        """Whether any of them differs between the members of an ensemble."""
        return bool(self.varying) and not self.varying.isdisjoint(in_order(formulas))

    def constant(self, value: Value) -> complex:
        """The number that a value stands for, if it depends on nothing."""
        if self.varies(value.re, value.im):
            raise InputError(
                "this key takes one value for all the members of an ensemble: "
                "vary it with [sweep], or write that part of the job as formulas"
            )
        return complex(*map(float, evaluate([value.re, value.im], self.numbers)))

    def formula(self, key: str, given: complex | str, without: tuple[str, ...] = ()) -> Value:
        """The value of the job's `key`, which may not depend on the variables in `without`."""
        if not isinstance(given, str):
            return Value.of(given)
        with blaming(key):
            value = parse(given, self.names)
            if barred := sorted(value.depends & {*without}):
                raise InputError(f"{barred[0]} has no meaning here")
            if sum(1 for _ in in_order([value.re, value.im])) > MAX_OPERATIONS:
                raise InputError(f"the formula takes more than {MAX_OPERATIONS} operations")
        return value


CURRENT: ContextVar[Scope] = ContextVar("scope")
"""While a job is being read: its parameters, which any of its numbers may be written with."""


@contextmanager
def reading_with(scope: Scope) -> Iterator[None]:
    token = CURRENT.set(scope)
    try:
        yield
    finally:
        CURRENT.reset(token)


def varies_by_member(text: str) -> bool:
    """Whether it is one number in each member of the ensemble that is being read, but not the same one."""
    with suppress(InputError):
        if (scope := CURRENT.get(None)) and scope.varying:
            value = parse(text, scope.names)
            return not value.depends and scope.varies(value.re, value.im)
    return False


def constant_formula(text: str) -> complex:
    scope = CURRENT.get(None)
    value = parse(text, scope.names if scope else {})
    if value.depends:
        raise InputError(
            f"{brief(text)} must be one number, but depends on {', '.join(sorted(value.depends))}"
        )
    if scope is None and value.literal is None:
        raise InputError("a random number needs a job's seed: give this key as part of a job's table")
    return (scope or Scope()).constant(value)
