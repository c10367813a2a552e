"""Groups of integer matrices or of permutations, and words in their generators. All of it is exact."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.messages import brief, suggestion

LIMIT = 2**62
"""No entry of an element may reach this in size."""
MAX_MATRIX = 8
MAX_POINTS = 64
MAX_FACTORS = 256

Element = tuple[int, ...]
"""A matrix row by row, or a permutation."""
Generator = tuple[int, ...] | tuple[tuple[int, ...], ...]
Word = tuple[tuple[str, int], ...]
"""A product of powers of generators."""

_FACTOR = re.compile(r"([A-Za-z]\w*)(?:\^([-+]?\d{1,15}))?", re.ASCII)
_TYPESET = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")


def inverted(word: Word) -> Word:
    return tuple((name, -power) for name, power in reversed(word))


def word_text(word: Word) -> str:
    """With neighbouring powers of one generator merged."""
    merged: list[tuple[str, int]] = []
    for name, power in word:
        if merged and merged[-1][0] == name:
            power += merged.pop()[1]
        merged += [(name, power)] * bool(power)
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in merged) or "1"


def _adjugate(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """det·inverse and det, by Gauss–Jordan elimination in fractions."""
    n, determinant = len(matrix), Fraction(1)
    rows = np.hstack([matrix, np.eye(n, dtype=int).astype(object)]) * Fraction(1)
    for column in range(n):
        pivot = next((row for row in range(column, n) if rows[row, column]), None)
        if pivot is None:
            return matrix, 0
        rows[[column, pivot]] = rows[[pivot, column]]
        determinant *= rows[column, column] * (1 if pivot == column else -1)
        unit = rows[column] / rows[column, column]
        rows -= np.outer(rows[:, column], unit)
        rows[column] = unit
    return np.frompyfunc(int, 1, 1)(rows[:, n:] * determinant), int(determinant)


@dataclass(frozen=True)
class Group:
    """Of n × n matrices, modulo `modulus` unless that is 0; or of permutations of n points.

    Permutations multiply as functions do: (g·h)[i] = g[h[i]].
    """

    generators: tuple[tuple[str, Element], ...]
    n: int
    permutes: bool
    modulus: int

    @classmethod
    def of(cls, generators: Mapping[str, Generator], modulus: int | None) -> "Group":
        first = next(iter(generators.values()))
        n, permutes = len(first), not isinstance(first[0], tuple)
        if n > (most := MAX_POINTS if permutes else MAX_MATRIX):
            raise InputError(f"the generators have the size {n}; the limit is {most}")
        if permutes and modulus:
            raise InputError("modulus is for matrices, and the generators are permutations")
        elements = []
        for name, given in generators.items():
            if len(given) != n or isinstance(given[0], tuple) == permutes:
                raise InputError(f"generators.{name} is not of the same kind and size as the first generator")
            if not permutes and any(np.size(row) != n for row in given):
                raise InputError(f"generators.{name} is not a square matrix")
            flat = np.ravel(given).tolist()
            if permutes and sorted(flat) != list(range(n)):
                raise InputError(
                    f"generators.{name} is not a permutation: it must hold each of 0 to {n - 1} once, "
                    f"found {brief(flat)}"
                )
            elements.append((name, tuple(x % modulus if modulus else x for x in flat)))
        group = cls(tuple(elements), n, permutes, modulus or 0)
        for name, _ in elements:
            group.element(((name, -1),))
        return group

    @property
    def finite(self) -> bool:
        """Whether that is certain."""
        return self.permutes or bool(self.modulus)

    @cached_property
    def identity(self) -> Element:
        return tuple(range(self.n) if self.permutes else np.eye(self.n, dtype=int).ravel().tolist())

    def _matrix(self, g: Element) -> np.ndarray:
        return np.array(g, object).reshape(self.n, self.n)

    def _entries(self, matrix: np.ndarray) -> Element:
        entries = tuple((matrix % self.modulus if self.modulus else matrix).ravel().tolist())
        if max(map(abs, entries)) >= LIMIT:
            raise InputError("an entry of its matrix passes 2^62: give a modulus")
        return entries

    def times(self, g: Element, h: Element) -> Element:
        return tuple(g[i] for i in h) if self.permutes else self._entries(self._matrix(g) @ self._matrix(h))

    def _inverse(self, name: str, g: Element) -> Element:
        if self.permutes:
            return tuple(np.argsort(g).tolist())
        adjugate, determinant = _adjugate(self._matrix(g))
        if math.gcd(determinant, self.modulus) != 1:
            need = f"prime to the modulus {self.modulus}" if self.modulus else "1 or -1"
            raise InputError(
                f"generators.{name} has no inverse: its determinant is {determinant}, and must be {need}"
            )
        return self._entries(adjugate * (pow(determinant, -1, self.modulus) if self.modulus else determinant))

    @cached_property
    def _letters(self) -> dict[tuple[str, bool], Element]:
        """Each generator, and with True its inverse."""
        own = {(name, False): g for name, g in self.generators}
        return own | {(name, True): self._inverse(name, g) for name, g in self.generators}

    def _power(self, name: str, power: int) -> Element:
        result = self.identity
        for bit in f"{abs(power):b}":
            result = self.times(result, result)
            result = self.times(result, self._letters[name, power < 0]) if bit == "1" else result
        return result

    def element(self, word: Word) -> Element:
        return reduce(self.times, (self._power(*factor) for factor in word), self.identity)

    def word(self, text: str) -> Word:
        """From such as "b^-1 a", "a*b^2" or "ab". The identity is "1", "e" or nothing."""
        plain = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", r"^\g<0> ", text).translate(_TYPESET).replace("**", "^")
        plain = re.sub(r"\s*\^\s*(?:[({]\s*([-+]?\d+)\s*[)}]|([-+]?\d+))", r"^\1\2 ", plain)
        names, word = [name for name, _ in self.generators], list[tuple[str, int]]()
        for part in re.findall(r"[^\s*·]+", plain):
            if part in ("1", "e") and part not in names:
                continue
            if not (found := _FACTOR.fullmatch(part)):
                raise InputError(f'{brief(text)} is not a word such as "b^-1 a^2"')
            *before, last = [found[1]] if found[1] in names or set(found[1]) - set(names) else list(found[1])
            if last not in names:
                raise InputError(f"unknown generator {brief(last)}; {suggestion(last, names)}")
            word += [*((letter, 1) for letter in before), (last, int(found[2] or 1))]
        if len(word) > MAX_FACTORS:
            raise InputError(f"the word has {len(word)} factors; the limit is {MAX_FACTORS}")
        return tuple(word)
