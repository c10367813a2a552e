"""Walks as data: one step is ψ_x(t+1) = Σ_h A_h ψ_{x+h}(t), so A_h moves amplitude by −h."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from weylwalk.model import unitary
from weylwalk.model.fields import AS_SIGN, Frozen, Matrix, Real, Site, Whole, by_kind, listed
from weylwalk.model.messages import suggestion

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MAX_COMPONENTS = 16
MAX_HOPS = 64
MAX_ENTRIES = 512
MAX_REACH = 16

Chirality = Annotated[Literal["+", "-"], AS_SIGN]
Hops = dict[tuple[int, ...], np.ndarray]


@dataclass(frozen=True)
class Stencil:
    """The hops (H, d) and matrices (H, C, C) of a walk.

    `pattern` marks the entries that can be non-zero for any value of the walk's parameters. Kernels are
    specialised on it alone, so a sweep over mass or coin compiles once.
    """

    hops: np.ndarray
    matrices: np.ndarray
    pattern: np.ndarray

    @classmethod
    def of(cls, hops: Hops, generic: Hops | None = None) -> Self:
        pattern = np.array(list((generic or hops).values())) != 0
        return cls(np.array(list(hops), dtype=np.int64), np.array(list(hops.values()), complex), pattern)

    def symbol(self, k: np.ndarray) -> np.ndarray:
        """W(k) = Σ_h e^{ik·h} A_h, for momenta of shape (..., d)."""
        return np.tensordot(np.exp(1j * (k @ self.hops.T)), self.matrices, axes=1)

    def defect(self) -> float:
        """The largest entry of W†W − 1, in position space."""
        sums: Hops = {(0,) * self.hops.shape[1]: -np.eye(self.matrices.shape[1])}
        for (g, left), (h, right) in product(zip(self.hops, self.matrices, strict=True), repeat=2):
            sums[tuple(h - g)] = sums.get(tuple(h - g), 0) + left.conj().T @ right
        return float(np.abs(np.array(list(sums.values()))).max())

    def defect_with(self, matrices: np.ndarray) -> float:
        return replace(self, matrices=matrices).defect()


class _Walk(Frozen):
    def _build(self) -> Stencil:
        raise NotImplementedError

    @property
    def stencil(self) -> Stencil:
        return _stencil(self)

    @property
    def components(self) -> int:
        return int(self.stencil.matrices.shape[1])

    @property
    def axes(self) -> int:
        """The number of space dimensions."""
        return int(self.stencil.hops.shape[1])

    @property
    def body_centred(self) -> bool:
        """Whether sites must have coordinates that are all even or all odd."""
        return isinstance(self, Weyl | Dirac) and self.axes > 1

    def _require_unitary(self, what: str) -> None:
        with np.errstate(all="ignore"):
            defect = self.stencil.defect()
        if not defect <= unitary.TOLERANCE:
            hint = "; give its entries to 16 digits" if defect < 1e-2 else ""
            raise ValueError(
                f"the {what} is not unitary: the defect max|W†W − 1| is {defect:.3g}, "
                f"and at most {unitary.TOLERANCE:g} is allowed{hint}"
            )


@lru_cache(maxsize=64)
def _stencil(walk: _Walk) -> Stencil:
    return walk._build()


def _weyl_hops(dimension: int, chirality: str) -> Hops:
    """Expand a product of e^{ikσ} = e^{ik}(1 + σ)/2 + e^{−ik}(1 − σ)/2 over the axes."""
    if dimension == 1:
        return {(1,): np.eye(1)}
    generators = [PAULI[0], PAULI[1]] if dimension == 2 else [PAULI[0], -PAULI[1], PAULI[2]]
    hops = {}
    for hop in product((1, -1), repeat=dimension):
        matrix = np.eye(2, dtype=complex)
        for direction, generator in zip(hop, generators, strict=True):
            matrix = matrix @ (np.eye(2) + direction * generator) / 2
        hops[hop] = matrix if chirality == "+" else matrix.conj()
    return hops


class Weyl(_Walk):
    kind: Literal["weyl"] = "weyl"
    chirality: Chirality = "+"
    dimension: Annotated[Whole, Field(ge=2, le=3)] = 3

    @property
    def sign(self) -> int:
        return 1 if self.chirality == "+" else -1

    def _build(self) -> Stencil:
        return Stencil.of(_weyl_hops(self.dimension, self.chirality))


class Dirac(_Walk):
    """D(k) = [[n·W(k), i·m], [i·m, n·W(k)†]] with n = √(1 − m²)."""

    kind: Literal["dirac"] = "dirac"
    mass: Annotated[Real, Field(ge=0, le=1)]
    chirality: Chirality = "+"
    dimension: Annotated[Whole, Field(ge=1, le=3)] = 3

    def _hops(self, mass: float) -> Hops:
        weyl = _weyl_hops(self.dimension, self.chirality)
        n = math.sqrt((1 - mass) * (1 + mass))
        size = 1 if self.dimension == 1 else 2
        hops: Hops = {(0,) * self.dimension: 1j * mass * np.kron(PAULI[0], np.eye(size))}
        for hop, matrix in weyl.items():
            back = tuple(-h for h in hop)
            hops[hop] = hops.get(hop, 0) + n * np.kron(np.diag([1, 0]), matrix)
            hops[back] = hops.get(back, 0) + n * np.kron(np.diag([0, 1]), matrix.conj().T)
        return hops

    def _build(self) -> Stencil:
        return Stencil.of(self._hops(self.mass), self._hops(0.5))


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(listed(row), list | tuple) for row in value)


def _square(matrix: Matrix) -> Matrix:
    size = len(matrix)
    if not 1 <= size <= MAX_COMPONENTS or any(len(row) != size for row in matrix):
        lengths = [len(row) for row in matrix[: MAX_COMPONENTS + 1]]
        raise ValueError(f"a matrix must be square, of size 1 to {MAX_COMPONENTS}; found rows {lengths}")
    return matrix


def _coin(value: Any) -> Any:
    names = ("hadamard", "grover", "fourier")
    if isinstance(value, str):
        if value not in names:
            raise ValueError(f"unknown coin {value!r}; {suggestion(value, names)}")
        return value
    rows = listed(value)
    if isinstance(rows, list | tuple) and any(_is_matrix(listed(row)) for row in rows):
        raise ValueError(
            "must be one matrix, found a list of them; a coined walk has the same coin at each step"
        )
    coin = _square(TypeAdapter(Matrix).validate_python(rows))
    only = Stencil.of({(0,): np.array(coin)})
    nearest = unitary.repaired(only.matrices, only.defect_with, "coin")
    return coin if nearest is None else nearest[0].tolist()


class Coined(_Walk):
    """The coin, then the shift. Components are ordered +x, −x, +y, −y, +z, −z."""

    kind: Literal["coined"] = "coined"
    dimension: Annotated[Whole, Field(ge=1, le=3)] = 1
    coin: Annotated[str | Matrix, BeforeValidator(_coin)] = "hadamard"
    shift: Literal["moving", "flip-flop"] = "moving"

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = 2 * self.dimension
        if self.coin == "hadamard" and size == 6:
            raise ValueError('there is no 6 × 6 Hadamard coin; use "grover", "fourier" or a matrix')
        if not isinstance(self.coin, str) and len(self.coin) != size:
            found = len(self.coin)
            raise ValueError(
                f"dimension = {self.dimension} needs a {size} × {size} coin, found {found} × {found}"
            )
        self._require_unitary("coin")
        return self

    def _matrix(self) -> np.ndarray:
        size = 2 * self.dimension
        if self.coin == "hadamard":
            signs = np.array([[1, 1], [1, -1]])
            return signs * math.sqrt(0.5) if size == 2 else np.kron(signs, signs) / 2
        if self.coin == "grover":
            return np.full((size, size), 2 / size) - np.eye(size)
        if self.coin == "fourier":
            return np.exp(2j * np.pi * (np.outer(range(size), range(size)) % size) / size) / math.sqrt(size)
        return np.array(self.coin)

    def _hops(self, coin: np.ndarray) -> Hops:
        hops = {}
        for direction, row in enumerate(coin):
            hop = [0] * self.dimension
            hop[direction // 2] = 1 if direction % 2 else -1
            matrix = np.zeros(coin.shape, complex)
            matrix[direction ^ (self.shift == "flip-flop")] = row
            hops[tuple(hop)] = matrix
        return hops

    def _build(self) -> Stencil:
        coin = self._matrix()
        return Stencil.of(self._hops(coin), self._hops(np.ones(coin.shape)))


class Hop(Frozen):
    h: Site
    matrix: Matrix

    @model_validator(mode="after")
    def _check(self) -> Self:
        _square(self.matrix)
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
    kind: Literal["custom"] = "custom"
    hops: Annotated[tuple[Hop, ...], AfterValidator(_checked_hops)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (entries := int(self.stencil.pattern.sum())) > MAX_ENTRIES:
            raise ValueError(f"the matrices have {entries} non-zero entries; the limit is {MAX_ENTRIES}")
        self._require_unitary("walk")
        return self

    def _build(self) -> Stencil:
        return Stencil.of({hop.h: np.array(hop.matrix) for hop in self.hops})


Walk = Annotated[
    Weyl | Dirac | Coined | Custom,
    BeforeValidator(by_kind({"weyl": Weyl, "dirac": Dirac, "coined": Coined, "custom": Custom}, "weyl")),
]
