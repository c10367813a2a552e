"""The kinds of walk. Each is a short function that returns operations; see docs/theory.md, "Layers"."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

from weylwalk.errors import InputError
from weylwalk.model import coins, unitary
from weylwalk.model.coins import MAX_COMPONENTS, PAULI
from weylwalk.model.dynamics.lowering import Lowering
from weylwalk.model.dynamics.operations import Entries, Mix, Move, Operation, Superpose, is_uniform
from weylwalk.model.dynamics.stencil import Stencil
from weylwalk.model.fields import AS_SIGN, Frozen, Matrix, Site, Term, VaryingComplex, Whole, by_kind
from weylwalk.model.formulas.graph import ZERO, apply, where
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.formulas.values import Value
from weylwalk.model.layers import (
    AS_TEXT,
    Absorb,
    Coin,
    CoinEntries,
    Layer,
    Phase,
    Shift,
    coin_entries,
    coin_of,
)

MAX_HOPS = 64
MAX_ENTRIES = 512
MAX_REACH = 16
MAX_LAYERS = 64

Chirality = Annotated[Literal["+", "-"], AS_SIGN]
Dimension = Annotated[Whole, Field(ge=1, le=3)]


class _Walk(Frozen):
    @property
    def axes(self) -> int:
        """The number of space dimensions."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of components."""
        raise NotImplementedError

    def operations(self, lowering: Lowering) -> list[Operation]:
        """One step."""
        raise NotImplementedError

    @property
    def body_centred(self) -> bool:
        """Whether sites must have coordinates that are all even or all odd."""
        return False

    def stencil(self, scope: Scope | None = None) -> Stencil:
        """The hops of the walk by itself, with the parameters of `scope`."""
        scope = scope or Scope(self.axes)
        if not is_uniform(operations := self.operations(Lowering(scope))):
            raise InputError(
                "the walk has no bands, since it absorbs, or is not the same at every site and time"
            )
        return Stencil.expanded(operations, self.size, scope)


def _require_unitary(stencil: Stencil, what: str) -> None:
    with np.errstate(all="ignore"):
        defect = stencil.defect()
    if not defect <= unitary.TOLERANCE:
        hint = "; give its entries to 16 digits" if defect < 1e-2 else ""
        raise ValueError(
            f"the {what} is not unitary: the defect max|W†W − 1| is {defect:.3g}, "
            f"and at most {unitary.TOLERANCE:g} is allowed{hint}"
        )


@lru_cache
def _change_of_basis(axis: int, sign: int, on: tuple[int, ...]) -> tuple[Mix, Mix]:
    """Into the eigenvectors of sign·σ_axis, for x or y, and back. They are not normalised, and so exact."""
    lower = 1j * sign if axis else 1
    vectors = np.array([[1, 1], [lower, -lower]])
    return Mix.of(on, vectors.conj().T / 2), Mix.of(on, vectors)


class _Relativistic(_Walk):
    if TYPE_CHECKING:
        chirality: Chirality
        dimension: int

    @property
    def axes(self) -> int:
        return self.dimension

    @property
    def sign(self) -> int:
        return 1 if self.chirality == "+" else -1

    @property
    def body_centred(self) -> bool:
        return self.dimension > 1

    def _weyl(self, lowering: Lowering, on: tuple[int, ...], *, adjoint: bool = False) -> list[Operation]:
        """W = Π e^{i·k_a·σ_a} on some components. Each factor is V · shift(−e_a, +e_a) · V⁻¹."""
        operations: list[Operation] = []
        for axis in range(self.dimension)[:: 1 if adjoint else -1]:
            moves = np.zeros((self.size, self.dimension), int)
            moves[on, axis] = np.multiply([-1, 1][: len(on)], -1 if adjoint else 1)
            shift = lowering.shift(list(map(tuple, moves.tolist())))
            if axis == 2 or self.dimension == 1:
                operations += shift
            else:
                into, back = _change_of_basis(axis, self.sign if self.dimension == 2 else -self.sign, on)
                operations += [into, *shift, back]
        return operations


class Weyl(_Relativistic):
    """The Weyl walk in 3+1 or 2+1 dimensions, on the body-centred lattice."""

    kind: Literal["weyl"] = "weyl"
    chirality: Chirality = "+"
    dimension: Annotated[Whole, Field(ge=2, le=3)] = 3

    if TYPE_CHECKING:

        def __init__(self, chirality: Literal["+", "-"] = "+", dimension: int = 3) -> None: ...

    @property
    def size(self) -> int:
        return 2

    def operations(self, lowering: Lowering) -> list[Operation]:
        return self._weyl(lowering, (0, 1))


_MASS: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=-1, le=1)])


def _mass(mass: float | str) -> float | str:
    return mass if isinstance(mass, str) else _MASS.validate_python(mass)


class Dirac(_Relativistic):
    """D(k) = [[n·W(k), i·m], [i·m, n·W(k)†]] with n = √(1 − m²). The mass m may be a formula."""

    kind: Literal["dirac"] = "dirac"
    mass: Annotated[Term, AfterValidator(_mass)]
    chirality: Chirality = "+"
    dimension: Dimension = 3

    if TYPE_CHECKING:

        def __init__(
            self, mass: float | str, chirality: Literal["+", "-"] = "+", dimension: int = 3
        ) -> None: ...

    @property
    def size(self) -> int:
        return 2 if self.dimension == 1 else 4

    def _blocks(self, diagonal: Value, across: Value) -> Entries:
        by_distance = {0: diagonal, self.size // 2: across}
        every = range(self.size)
        return tuple(tuple(by_distance.get(abs(r - c), Value(ZERO)) for c in every) for r in every)

    def operations(self, lowering: Lowering) -> list[Operation]:
        mass, rules = lowering.bounded("walk.mass", self.mass, low=-1, without=("density",))
        square = (1 - mass) * (1 + mass)
        n, im, zero = Value(apply("sqrt", where(square > 0, square, 0))), Value(ZERO, mass), Value(ZERO)
        every, half = tuple(range(self.size)), self.size // 2
        upper, lower = self._weyl(lowering, every[:half]), self._weyl(lowering, every[half:], adjoint=True)
        # Across a torus's seam, a vector potential need not give a hop and its reverse opposite phases.
        if mass.depends or (lowering.periodic and lowering.vector_potential):
            return [*lower, Mix(every, self._blocks(n, im), rules), *upper]
        # Here W·m·W† is m. As a sum, the step reaches one site and not two, and its far tails stay exact.
        resting, moving = Mix(every, self._blocks(zero, im)), Mix(every, self._blocks(n, zero))
        return [Superpose(((resting,), (*upper, *lower, moving)), rules)]


_ENTRIES = TypeAdapter(tuple[tuple[VaryingComplex, ...], ...])


class Coined(_Walk):
    """The coin, then the shift. Components are ordered +x, −x, +y, −y, +z, −z."""

    kind: Literal["coined"] = "coined"
    dimension: Dimension = 1
    coin: Annotated[CoinEntries, PlainValidator(partial(coin_of, _ENTRIES)), AS_TEXT] = "hadamard"
    shift: Literal["moving", "flip-flop"] = "moving"
    angle: Term | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            dimension: int = 1,
            coin: str | ArrayLike = "hadamard",
            shift: Literal["moving", "flip-flop"] = "moving",
            angle: float | str | None = None,
        ) -> None: ...

    @property
    def axes(self) -> int:
        return self.dimension

    @property
    def size(self) -> int:
        return 2 * self.dimension

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = self.size
        coins.require_fit(self.coin, self.angle, size)
        if not isinstance(self.coin, str):
            if (found := len(self.coin)) != size:
                raise ValueError(
                    f"dimension = {self.dimension} needs a {size} × {size} coin, found {found} × {found}"
                )
            if not any(isinstance(entry, str) for row in self.coin for entry in row):
                _require_unitary(Stencil.of({(0,): np.array(self.coin)}), "coin")
        return self

    def operations(self, lowering: Lowering) -> list[Operation]:
        every = tuple(range(self.size))
        coin = Mix(every, *coin_entries("walk", self.coin, self.angle, self.size, lowering))
        moves = np.kron(np.eye(self.dimension, dtype=int), [[1], [-1]]).tolist()
        reversal = [Mix.of(every, np.kron(np.eye(self.dimension), PAULI[0]))] * (self.shift == "flip-flop")
        return [coin, *lowering.shift(list(map(tuple, moves))), *reversal]


class Hop(Frozen):
    """The term matrix · ψ_{x+h} of a custom walk."""

    h: Site
    matrix: Matrix

    if TYPE_CHECKING:

        def __init__(self, h: Sequence[int], matrix: ArrayLike) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        coins.square(self.matrix)
        if not 1 <= len(self.h) <= 3 or max(map(abs, self.h)) > MAX_REACH:
            raise ValueError(f"h needs 1 to 3 entries of size at most {MAX_REACH}, found {list(self.h)}")
        return self


def _checked_hops(hops: tuple[Hop, ...]) -> tuple[Hop, ...]:
    if not 1 <= len(hops) <= MAX_HOPS:
        raise ValueError(f"needs 1 to {MAX_HOPS} entries, found {len(hops)}")
    if len({(len(hop.h), len(hop.matrix)) for hop in hops}) > 1:
        raise ValueError("all hops must have the same length of h and the same size of matrix")
    steps = [hop.h for hop in hops]
    if repeated := [h for h in steps if steps.count(h) > 1]:
        raise ValueError(f"the hop h = {list(repeated[0])} is given twice")
    stencil = Stencil.of({hop.h: np.array(hop.matrix) for hop in hops})
    nearest = unitary.repaired(stencil.matrices, stencil.defect_with, "walk")
    if nearest is None:
        return hops
    return tuple(Hop(h=h, matrix=matrix) for h, matrix in zip(steps, nearest.tolist(), strict=True))


class Custom(_Walk):
    """ψ_x ← Σ_h A_h ψ_{x+h}, so A_h moves amplitude by −h."""

    kind: Literal["custom"] = "custom"
    hops: Annotated[tuple[Hop, ...], AfterValidator(_checked_hops)]

    if TYPE_CHECKING:

        def __init__(self, hops: Sequence[Hop | Mapping[str, object]]) -> None: ...

    @property
    def axes(self) -> int:
        return len(self.hops[0].h)

    @property
    def size(self) -> int:
        return len(self.hops[0].matrix)

    @model_validator(mode="after")
    def _check(self) -> Self:
        stencil = Stencil.of({hop.h: np.array(hop.matrix) for hop in self.hops})
        if (entries := np.count_nonzero(stencil.matrices)) > MAX_ENTRIES:
            raise ValueError(f"the matrices have {entries} non-zero entries; the limit is {MAX_ENTRIES}")
        _require_unitary(stencil, "walk")
        return self

    def operations(self, lowering: Lowering) -> list[Operation]:
        if lowering.vector_potential:
            raise InputError(
                'vector_potential needs the shifts of a walk: write a custom one as kind = "layers"'
            )
        branches = (
            (Move((tuple(-x for x in hop.h),) * self.size), Mix.of(range(self.size), np.array(hop.matrix)))
            for hop in self.hops
        )
        return [Superpose(tuple(branches))]


class Layers(_Walk):
    """The layers in turn, once per step. `dimension` and `components` are by default those of a shift."""

    kind: Literal["layers"] = "layers"
    layers: Annotated[tuple[Layer, ...], Field(min_length=1, max_length=MAX_LAYERS)]
    dimension: Dimension | None = None
    components: Annotated[Whole, Field(ge=1, le=MAX_COMPONENTS)] | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            layers: Sequence[Coin | Shift | Phase | Absorb | Mapping[str, object]],
            dimension: int | None = None,
            components: int | None = None,
        ) -> None: ...

    @property
    def _shifts(self) -> list[tuple[tuple[int, ...], ...]]:
        return [layer.shift for layer in self.layers if isinstance(layer, Shift)]

    @property
    def axes(self) -> int:
        return self.dimension or len(self._shifts[0][0])

    @property
    def size(self) -> int:
        return self.components or len(self._shifts[0])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self._shifts and not (self.dimension and self.components):
            raise ValueError("a walk with no shift needs its dimension and components")
        if not 1 <= self.axes <= 3:
            raise ValueError(f"a displacement needs 1 to 3 entries, found {self.axes}")
        for axis in range(self.axes):
            longest = (
                max((abs(d[axis]) for d in shift if axis < len(d)), default=0) for shift in self._shifts
            )
            if (reach := sum(longest)) > MAX_REACH:
                raise ValueError(
                    f"the shifts add up to {reach} along {'xyz'[axis]}; the limit is {MAX_REACH}"
                )
        return self

    def operations(self, lowering: Lowering) -> list[Operation]:
        return [
            operation
            for index, layer in enumerate(self.layers)
            for operation in layer.operations(f"walk.layers[{index}]", self.size, lowering)
        ]


_KINDS: dict[str, type[Frozen]] = {
    "weyl": Weyl,
    "dirac": Dirac,
    "coined": Coined,
    "custom": Custom,
    "layers": Layers,
}
_as_walk = by_kind(_KINDS, "weyl", others=("graph", "cayley"))
Walk = Annotated[Weyl | Dirac | Coined | Custom | Layers, BeforeValidator(_as_walk)]
