"""Coins: by name, as rotations, or as matrices."""

import math
from typing import TypeVar

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model import unitary
from weylwalk.model.dynamics.lowering import Lowering
from weylwalk.model.dynamics.operations import Entries
from weylwalk.model.dynamics.rules import Rules
from weylwalk.model.dynamics.stencil import Stencil
from weylwalk.model.fields import listed
from weylwalk.model.formulas.values import Value, turn
from weylwalk.model.messages import brief, suggestion

T = TypeVar("T")

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MAX_COMPONENTS = 16

ROTATIONS = {"rotation": (PAULI[1], 1.0), "rx": (PAULI[0], 0.5), "ry": (PAULI[1], 0.5), "rz": (PAULI[2], 0.5)}
"""For (σ, f), the coin is e^{−i·f·angle·σ}."""
NAMES = ("hadamard", "grover", "fourier", "identity", *ROTATIONS)


def square(matrix: tuple[tuple[T, ...], ...]) -> tuple[tuple[T, ...], ...]:
    size = len(matrix)
    if not 1 <= size <= MAX_COMPONENTS or any(len(row) != size for row in matrix):
        lengths = [len(row) for row in matrix[: MAX_COMPONENTS + 1]]
        raise ValueError(f"a matrix must be square, of size 1 to {MAX_COMPONENTS}; found rows {lengths}")
    return matrix


def _is_matrix(value: object) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(listed(row), list | tuple) for row in value)


def name_or_rows(value: object) -> object:
    """A coin's name, checked; or its rows, as lists."""
    if isinstance(value, str):
        if value not in NAMES:
            raise ValueError(f"unknown coin {brief(value)}; {suggestion(value, NAMES)}")
        return value
    rows = listed(value)
    if isinstance(rows, list | tuple) and any(_is_matrix(listed(row)) for row in rows):
        raise ValueError(
            "must be one matrix, found a list of them; a coined walk has the same coin at each step, "
            'and with kind = "layers" each coin can have a `where`, such as "t % 2 == 0"'
        )
    return rows


def repaired(coin: tuple[tuple[complex, ...], ...]) -> tuple[tuple[complex, ...], ...]:
    """A matrix of numbers, made unitary if it was only typed to too few digits."""
    only = Stencil.of({(0,): np.array(coin)})
    nearest = unitary.repaired(only.matrices, only.defect_with, "coin")
    return coin if nearest is None else tuple(map(tuple, nearest[0].tolist()))


def require_fit(coin: str | tuple[object, ...], angle: float | str | None, size: int) -> None:
    """That a coin can mix `size` components, and has an angle if and only if it is a rotation."""
    if (coin in ROTATIONS) != (angle is not None):
        names = ", ".join(f'"{name}"' for name in ROTATIONS)
        raise InputError(
            f'coin = "{coin}" needs an angle' if angle is None else f"only {names} take an angle"
        )
    if coin in ROTATIONS and size != 2:
        raise InputError(f'coin = "{coin}" mixes 2 components, not {size}; a coin layer picks them with `on`')
    if coin == "hadamard" and size & (size - 1):
        raise InputError(f'there is no {size} × {size} Hadamard coin; use "grover", "fourier" or a matrix')


def named(name: str, size: int) -> np.ndarray:
    if name == "hadamard":
        signs = (-1.0) ** np.bitwise_count(np.arange(size)[:, None] & np.arange(size))
        return signs * math.sqrt(1 / size)
    if name == "grover":
        return np.full((size, size), 2 / size) - np.eye(size)
    if name == "fourier":
        roots = np.exp(2j * np.pi * (np.outer(range(size), range(size)) % size) / size)
        # Those on the axes are made exact, so that they cost no product.
        return np.where(np.abs(roots - roots.round()) < 1e-15, roots.round(), roots) / math.sqrt(size)
    return np.eye(size)


def rotation(name: str, key: str, angle: float | str, lowering: Lowering) -> tuple[Entries, Rules]:
    """cos(f·angle) − i·sin(f·angle)·σ, which is unitary for any real angle."""
    pauli, factor = ROTATIONS[name]
    value, rules = lowering.real(key, angle)
    phase = turn(factor * value)
    entries = tuple(
        tuple(Value(phase.re * (r == c)) + Value.of(-1j * pauli[r, c]) * Value(phase.im) for c in range(2))
        for r in range(2)
    )
    return entries, rules
