"""The four kinds of layer that a user builds a walk from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, TypeAdapter

from weylwalk.errors import InputError
from weylwalk.model import coins
from weylwalk.model.dynamics import rules
from weylwalk.model.dynamics.lowering import Lowering
from weylwalk.model.dynamics.operations import Damp, Entries, Loss, Mix, Operation, Turn
from weylwalk.model.fields import (
    Entry,
    Frozen,
    Site,
    Term,
    Terms,
    Whole,
    fold_keys,
    require_length,
    spelled,
)
from weylwalk.model.formulas.graph import Expr, apply, negation, where
from weylwalk.model.formulas.scope import Scope, blaming
from weylwalk.model.formulas.values import Value, choose
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.series import SeriesName

_ENTRIES = TypeAdapter(tuple[tuple[Entry, ...], ...])
CoinEntries = str | tuple[tuple[complex | str, ...], ...]
"""A name, or a matrix of numbers and formulas."""


def coin_of(entries: TypeAdapter, value: object) -> object:
    if isinstance(coin := coins.name_or_rows(value), str):
        return coin
    matrix = coins.square(entries.validate_python(coin))
    numbers = tuple(tuple(entry for entry in row if not isinstance(entry, str)) for row in matrix)
    return coins.repaired(numbers) if numbers == matrix else matrix


def _entries_as_text(coin: object) -> object:
    rows = coin if isinstance(coin, tuple) else ()
    return [list(map(spelled, row)) for row in rows] or coin


AS_TEXT = PlainSerializer(_entries_as_text)


def _with_last_digits_repaired(matrix: Entries, scope: Scope) -> Entries:
    """A coin whose formulas are all constant is repaired as one of numbers is. Any other stays as it is."""
    entries = [entry for row in matrix for entry in row]
    if any(entry.depends or scope.varies(entry.re, entry.im) for entry in entries):
        return matrix
    numbers = tuple(tuple(map(scope.constant, row)) for row in matrix)
    repaired = coins.repaired(numbers)
    return matrix if repaired == numbers else Mix.of((), np.array(repaired)).matrix


def coin_entries(
    key: str, coin: CoinEntries, angle: float | str | None, size: int, lowering: Lowering
) -> tuple[Entries, rules.Rules]:
    if isinstance(coin, str):
        if angle is not None:
            return coins.rotation(coin, f"{key}.angle", angle, lowering)
        return Mix.of((), coins.named(coin, size)).matrix, ()
    scope, demands = lowering.scope, list[rules.Rule]()
    keys = [[f"{key}.coin[{r}][{c}]" for c in range(size)] for r in range(size)]
    matrix = tuple(tuple(map(scope.formula, *row)) for row in zip(keys, coin, strict=True))
    for r, c in np.ndindex(size, size):
        demands += rules.finite(keys[r][c], matrix[r][c], scope)
    still_open = rules.still_open((*demands, *rules.unitary(f"{key}.coin", matrix)), scope)
    return _with_last_digits_repaired(matrix, scope), still_open


def for_each_component(
    key: str, terms: Terms, components: int, lower: Callable[[str, float | str], tuple[Expr, rules.Rules]]
) -> tuple[tuple[Expr, ...], rules.Rules]:
    """Lower one formula for all the components, or one for each."""
    if not isinstance(terms, tuple):
        value, demands = lower(key, terms)
        return (value,) * components, demands
    require_length(key, terms, components, "component")
    lowered = [lower(f"{key}[{c}]", term) for c, term in enumerate(terms)]
    return tuple(value for value, _ in lowered), tuple(rule for _, more in lowered for rule in more)


class Coin(Frozen):
    """ψ(x) ← C ψ(x), for the components `on` (all) at the sites `where` (all).

    `coin` is a name, or a matrix of numbers and formulas. A rotation has an `angle`.
    """

    coin: Annotated[CoinEntries, PlainValidator(partial(coin_of, _ENTRIES)), AS_TEXT]
    angle: Term | None = None
    on: Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None
    where: Term | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            coin: str | ArrayLike | Sequence[Sequence[complex | str]],
            angle: float | str | None = None,
            *,
            on: Sequence[int] | None = None,
            where: str | None = None,
        ) -> None: ...

    def _mixed(self, components: int) -> tuple[int, ...]:
        on = self.on or tuple(range(components))
        if len({*on}) < len(on) or not 0 <= min(on) <= max(on) < components:
            raise InputError(
                f"on must list different components from 0 to {components - 1}, found {list(on)}"
            )
        coins.require_fit(self.coin, self.angle, len(on))
        if not isinstance(self.coin, str) and (size := len(self.coin)) != len(on):
            raise InputError(f"the coin is {size} × {size}, and has {len(on)} components to mix; see `on`")
        return on

    def operations(self, key: str, components: int, lowering: Lowering) -> list[Operation]:
        with blaming(key):
            on = self._mixed(components)
        matrix, demands = coin_entries(key, self.coin, self.angle, len(on), lowering)
        if self.where is None:
            return [Mix(on, matrix, demands)]
        inside, more = lowering.real(f"{key}.where", self.where)
        matrix = tuple(
            tuple(choose(inside, entry, Value.of(r == c)) for c, entry in enumerate(row))
            for r, row in enumerate(matrix)
        )
        demands = tuple(replace(rule, broken=where(negation(inside), 0, rule.broken)) for rule in demands)
        return [Mix(on, matrix, more + demands)]


class Shift(Frozen):
    """ψ_c(x + d) ← ψ_c(x), with one displacement d for each component."""

    shift: Annotated[tuple[Site, ...], Field(min_length=1, max_length=coins.MAX_COMPONENTS)]

    if TYPE_CHECKING:

        def __init__(self, shift: ArrayLike) -> None: ...

    def operations(self, key: str, components: int, lowering: Lowering) -> list[Operation]:
        require_length(f"{key}.shift", self.shift, components, "component")
        for c, displacement in enumerate(self.shift):
            require_length(f"{key}.shift[{c}]", displacement, lowering.scope.dimension, "axis")
        return lowering.shift(self.shift)


class Phase(Frozen):
    """ψ ← e^{−iφ} ψ, with one formula φ, or one for each component."""

    phase: Terms

    if TYPE_CHECKING:

        def __init__(self, phase: float | str | Sequence[float | str]) -> None: ...

    def operations(self, key: str, components: int, lowering: Lowering) -> list[Operation]:
        return [Turn(*for_each_component(f"{key}.phase", self.phase, components, lowering.real))]


class Absorb(Frozen):
    """Removes this share of the probability, 0 to 1: one formula, or one for each component.

    The series counts it as `absorbed`, and under `name` too if there is one.
    """

    absorb: Terms
    name: SeriesName | None = None

    if TYPE_CHECKING:

        def __init__(self, absorb: float | str | Sequence[float | str], name: str | None = None) -> None: ...

    def operations(self, key: str, components: int, lowering: Lowering) -> list[Operation]:
        shares, demands = for_each_component(
            f"{key}.absorb", self.absorb, components, partial(lowering.bounded, low=0)
        )
        losses = tuple((Loss(share, apply("sqrt", where(share < 1, 1 - share, 0))),) for share in shares)
        return [Damp(losses, self.name or "", demands)]


_KINDS: dict[str, type[Frozen]] = {"coin": Coin, "shift": Shift, "phase": Phase, "absorb": Absorb}


def _layer(table: object) -> object:
    """A layer's kind is the one key of the four that it has."""
    if isinstance(table, tuple(_KINDS.values())):
        return table
    if not isinstance(table, Mapping):
        raise ValueError(f'must be a table such as {{coin = "hadamard"}}, found {brief(table)}')
    keys = fold_keys(table)
    if len(kinds := [name for name in _KINDS if name in keys]) > 1:
        raise ValueError(f"a layer does one thing: give {kinds[0]} and {kinds[1]} a layer each")
    if not kinds:
        raise ValueError(f"the kind of layer is missing; {suggestion(next(iter(keys), ''), _KINDS)}")
    return _KINDS[kinds[0]].model_validate(table)


Layer = Annotated[Coin | Shift | Phase | Absorb, BeforeValidator(_layer)]
