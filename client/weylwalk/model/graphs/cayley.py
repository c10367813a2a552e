"""Walks on the Cayley graph of a group: ψ_g ← Σ_h A_h ψ_(g·h). See docs/theory.md, "Groups and graphs"."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, TypeAdapter, model_validator

from weylwalk.errors import InputError
from weylwalk.model import coins, unitary
from weylwalk.model.fields import Frozen, Matrix, Whole, listed
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.groups import Element, Generator, Group, Word, inverted, word_text
from weylwalk.model.graphs.named import MAX_MODULUS, GroupName, named_group
from weylwalk.model.messages import brief
from weylwalk.model.walks import MAX_HOPS

_PERMUTATION, _MATRIX = TypeAdapter(tuple[Whole, ...]), TypeAdapter(tuple[tuple[Whole, ...], ...])


def _generator(value: object) -> Generator:
    if not isinstance(items := listed(value), list | tuple) or not items:
        raise ValueError(f"must be a matrix of integers or a permutation, found {brief(value)}")
    items = list(map(listed, items))
    return (_MATRIX if isinstance(items[0], list | tuple) else _PERMUTATION).validate_python(items)


Generators = Annotated[
    dict[
        Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,31}$")],
        Annotated[Generator, PlainValidator(_generator), PlainSerializer(lambda given: given)],
    ],
    Field(min_length=1, max_length=MAX_HOPS),
]


class WordHop(Frozen):
    """The term matrix · ψ_(g·word)."""

    word: Annotated[str, Field(max_length=2000)]
    matrix: Annotated[Matrix, AfterValidator(coins.square)]


Pairs = list[tuple[Word, list[tuple[int, int]]]]


def _pairs(group: Group, left: Sequence[Word], right: Sequence[Word]) -> Pairs:
    """The pairs (i, j) that give each product left[i]·right[j], with a word. The identity is first."""
    found = defaultdict[Element, list[tuple[int, int]]](list)
    for (i, g), (j, h) in product(enumerate(map(group.element, left)), enumerate(map(group.element, right))):
        found[group.times(g, h)].append((i, j))
    return [(left[pairs[0][0]] + right[pairs[0][1]], pairs) for pairs in found.values()]


def _worst_condition(conditions: tuple[Pairs, Pairs], matrices: np.ndarray) -> tuple[float, str]:
    """Equation (22): the largest error of any unitarity condition, and which one that is."""
    adjoints, errors = matrices.conj().transpose(0, 2, 1), []
    sums = (
        ("Σ A_h·A_k† over h·k^-1 = g", matrices, adjoints),
        ("Σ A_h†·A_k over h^-1·k = g", adjoints, matrices),
    )
    for products, (name, left, right) in zip(conditions, sums, strict=True):
        for n, (word, pairs) in enumerate(products):
            with np.errstate(all="ignore"):
                total = sum(left[i] @ right[j] for i, j in pairs) - (n == 0) * np.eye(len(matrices[0]))
                errors.append((float(np.nan_to_num(np.abs(total).max(), nan=np.inf)), name, word, n))
    error, name, word, n = max(errors, key=lambda entry: entry[0])
    element = f"g = {word_text(word)[:200]}" if n else "g = 1, the identity"
    return error, f"at {element}, {name} differs from {int(n == 0)} by {error:.3g}"


class Cayley(Frozen):
    """A walk on a group: a named `group`, with its `size`, or one with these `generators`."""

    kind: Literal["cayley"] = "cayley"
    hops: Annotated[tuple[WordHop, ...], Field(min_length=1, max_length=MAX_HOPS)]
    generators: Generators | None = None
    modulus: Annotated[Whole, Field(ge=2, le=MAX_MODULUS)] | None = None
    group: GroupName | None = None
    size: Whole | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            hops: Sequence[Mapping[str, ArrayLike]],
            generators: Mapping[str, ArrayLike] | None = None,
            modulus: int | None = None,
            group: GroupName | None = None,
            size: int | None = None,
        ) -> None: ...

    @cached_property
    def algebra(self) -> Group:
        return (
            named_group(self.group, self.size)
            if self.group
            else Group.of(self.generators or {}, self.modulus)
        )

    @cached_property
    def words(self) -> list[Word]:
        words = []
        for n, hop in enumerate(self.hops):
            with blaming(f"hops[{n}].word"):
                words.append(word := self.algebra.word(hop.word))
                self.algebra.element(word)
        return words

    @property
    def matrices(self) -> np.ndarray:
        return np.array([hop.matrix for hop in self.hops])

    @property
    def components(self) -> int:
        return len(self.hops[0].matrix)

    @property
    def moves(self) -> tuple[Element, ...]:
        """The h⁻¹ of each hop: A_h takes the amplitude at g to g·h⁻¹."""
        return tuple(self.algebra.element(inverted(word)) for word in self.words)

    def element(self, word: object) -> Element:
        if not isinstance(word, str):
            raise InputError(f'must be a word in the generators, such as "a b^-1"; found {brief(word)}')
        return self.algebra.element(self.algebra.word(word))

    def _check_group(self) -> None:
        if (self.group is None) == (self.generators is None):
            raise InputError('give either generators, or a named group such as group = "dihedral"')
        if self.group and self.modulus:
            raise InputError("modulus goes with generators; a named group takes a size")
        if self.generators and self.size is not None:
            raise InputError("size goes with a named group; generators take a modulus")
        if len({len(hop.matrix) for hop in self.hops}) > 1:
            raise InputError("all hops must have the same size of matrix")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_group()
        group, words = self.algebra, self.words
        inverses = list(map(inverted, words))
        with blaming("a product of two hops"):
            worst = partial(
                _worst_condition, (_pairs(group, words, inverses), _pairs(group, inverses, words))
            )
        if (nearest := unitary.repaired(self.matrices, lambda own: worst(own)[0], "walk")) is not None:
            hops = zip(self.hops, nearest.tolist(), strict=True)
            self.__dict__["hops"] = tuple(WordHop(word=hop.word, matrix=matrix) for hop, matrix in hops)
        error, where = worst(self.matrices)
        if not error <= unitary.TOLERANCE:
            hint = "; give its entries to 16 digits" if error < 1e-2 else ""
            raise InputError(f"the walk is not unitary on this group: {where}{hint}")
        return self
