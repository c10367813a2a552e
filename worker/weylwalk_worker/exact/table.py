"""Tables of R_ab, one plane of constant K₁ at a time, by matrix products modulo primes.

This is equation (15) of docs/theory.md. In the notation of `site`, the sum over n is G = Uᵀ·diag(u)·V,
whatever K₂, K₃ and b are. Its antidiagonals, rearranged by m = K₁ + K₂ − 2j, then multiply the matrix Kr(t,
m, K₃). Only the octant K ≤ t/2 is computed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from weylwalk.model.coefficients import counts, fold, phase, unfold
from weylwalk.model.exact import folded_counts
from weylwalk.model.lattice import Grid
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.moduli import Factorials, Moduli


@dataclass(frozen=True)
class Plane:
    """`rounded` (4, K₂, K₃) holds Σ R_ab B_ab, scaled; `limbs` (4, K₂, K₃, limb) holds R_ab."""

    rounded: np.ndarray
    limbs: np.ndarray | None


class PlaneCache(Protocol):
    def has(self, t: int, k1: int, k2: range, k3: range, exact: bool) -> bool: ...

    def get(self, t: int, k1: int, k2: range, k3: range, exact: bool) -> Plane | None: ...

    def put(self, t: int, k1: int, k2: range, k3: range, plane: Plane) -> None: ...


@dataclass(frozen=True)
class _Rows:
    """Every second K₂ of a plane, at the places `at`. They meet only every second m, those of `m_at`."""

    at: slice
    m_at: slice
    k2: np.ndarray
    """(K₂, 1)."""
    j: np.ndarray
    """(K₂, m): (K₁ + K₂ − m)/2."""

    @classmethod
    def of(cls, t: int, k1: int, every_k2: range, start: int) -> "_Rows":
        k2 = np.array(every_k2[start::2])[:, None]
        m = np.arange((k1 + k2[0, 0]) % 2, min(t, k1 + k2[-1, 0]) + 1, 2)
        return cls(slice(start, None, 2), slice(m[0], m[-1] + 1, 2), k2, (k1 + k2 - m) // 2)

    def antidiagonals(self, last_bit: int, sizes: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """For a′ = `last_bit`: where H[a, b, K₂, m] lies in G (2, *sizes), and its sign, or 0 for none."""
        p = self.k2 - self.j if last_bit else self.j
        q = self.k2 - p - np.arange(2)[:, None, None]
        valid = (p >= 0) & (p < sizes[0]) & (q >= 0) & (q < sizes[1])
        differs = np.arange(2)[:, None, None, None]
        index = (p * sizes[1] + q) * valid + differs * sizes[0] * sizes[1]
        sign = valid * (1.0 - 2 * (self.j % 2)) * np.array([[1, 1], [1, -1]])[..., None, None]
        # So far the first axis is a ⊕ a′.
        order = -1 if last_bit else 1
        return index[::order].copy(), sign[::order].copy()


class _Batch:
    """The work that a few primes share between planes. `outer` is (prime, m, K₃): Kr(t, m, K₃), weighted."""

    def __init__(self, backend: Backend, moduli: Moduli, chosen: slice, t: int, k3: range) -> None:
        self.backend, self.chosen, self.t = backend, chosen, t
        self.numbers = numbers = Factorials(moduli.primes[chosen], t)
        self.primes = backend.xp.asarray(moduli.primes[chosen].astype(float))
        scale = numbers.unscale(t, np.arange(t + 1)) * moduli.weights[chosen, None]
        self.outer = self.scaled(self.rows(t, t + 1, k3), scale)

    def rows(self, n: int, count: int, columns: range) -> Array:
        """(prime, m, p): the first `count` rows S_m of equation (13)."""
        first = self.numbers.centred(self.numbers.binomial(n, np.array(columns)))
        return self.backend.residues.krawtchouk(
            n, count, columns, self.primes, self.backend.xp.asarray(first)
        )

    def scaled(self, rows: Array, scale: np.ndarray) -> Array:
        """Each row (prime, m, p) times its scale (prime, m)."""
        return self.centred(rows * self.backend.xp.asarray(self.numbers.centred(scale))[..., None])

    def centred(self, array: Array) -> Array:
        array = self.backend.xp.ascontiguousarray(array)
        self.backend.residues.centre(array, self.primes)
        return array

    def inner_sums(self, nu: int, sizes: tuple[int, int]) -> Array:
        """G of equation (15) for N = `nu`, as (prime, a ⊕ a′, p, q) with the last three axes flattened."""
        xp, (same, cross) = self.backend.xp, self.numbers.weights(nu, self.t)
        u = self.rows(nu, same.shape[1], range(sizes[0]))
        v = self.rows(self.t - 1 - nu, same.shape[1], range(sizes[1]))
        g = xp.empty((len(self.primes), 2, *sizes))
        g[:, 0] = xp.matmul(self.scaled(u, same).transpose(0, 2, 1), v)
        g[:, 1] = xp.matmul(self.scaled(u[:, 1:], cross[:, 1:]).transpose(0, 2, 1), v[:, :-1])
        return g.reshape(len(g), -1)

    def outer_sums(self, h: Array, rows: _Rows) -> Array:
        """Σ_m H · Kr(t, m, K₃), from H (prime, a, b, K₂, m) to (prime, 2a + b, K₂, K₃)."""
        flat = self.centred(h).reshape(len(h), 4 * len(rows.k2), -1)
        product = self.backend.xp.matmul(flat, self.outer[:, rows.m_at])
        return self.centred(product).reshape(len(h), 4, len(rows.k2), -1)


class Planes:
    """The planes of the octant that cover `grid`, from the cache where it has them."""

    def __init__(
        self,
        backend: Backend,
        t: int,
        grid: Grid,
        *,
        exact: bool = False,
        cache: PlaneCache | None = None,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        self._backend, self.t, self.grid, self._exact, self._cache, self._pulse = (
            backend,
            t,
            grid,
            exact,
            cache,
            pulse,
        )
        self.k1, self._k2, self._k3 = folded_counts(t, grid)
        self.computed = 0

    @cached_property
    def _shared(self) -> tuple[Moduli, list[_Batch]]:
        moduli = Moduli(self._backend, self.t)
        size = max(1, (2**17 if self._backend.name == "cpu" else 2**23) // (self.t // 2 + 1) ** 2)
        spans = [slice(i, i + size) for i in range(0, len(moduli.primes), size)]
        return moduli, [_Batch(self._backend, moduli, span, self.t, self._k3) for span in spans]

    def _compute(self, k1: int) -> Plane:
        """Equation (15) modulo each prime, and then equation (16)."""
        t, xp = self.t, self._backend.xp
        if t == 0:
            return Plane(
                np.eye(2).reshape(4, 1, 1), np.ones((4, 1, 1, 1), np.uint16) if self._exact else None
            )
        moduli, batches = self._shared
        y = xp.empty((len(moduli.primes), 4, len(self._k2), len(self._k3)))
        groups = [_Rows.of(t, k1, self._k2, start) for start in range(min(2, len(self._k2)))]
        halves = []
        for last_bit, nu in enumerate((k1, t - k1)):
            if nu < t:
                sizes = min(nu, self._k2[-1]) + 1, min(t - 1 - nu, self._k2[-1]) + 1
                gathers = [tuple(map(xp.asarray, rows.antidiagonals(last_bit, sizes))) for rows in groups]
                halves.append((nu, sizes, gathers))
        for batch in batches:
            self._pulse()
            h: dict[int, Array] = {}
            for nu, sizes, gathers in halves:
                g = batch.inner_sums(nu, sizes)
                for n, (index, sign) in enumerate(gathers):
                    part = xp.take(g, index, axis=1)
                    part *= sign
                    h[n] = xp.add(h[n], part, out=part) if n in h else part
            for n, rows in enumerate(groups):
                y[batch.chosen, :, rows.at] = batch.outer_sums(h[n], rows)
        limbs, rounded = moduli.rebuild(y.reshape(len(y), 4, -1))
        return Plane(rounded.reshape(y.shape[1:]), limbs.reshape(*y.shape[1:], -1) if self._exact else None)

    def cached(self, k1: int) -> bool:
        return self._cache is not None and self._cache.has(self.t, k1, self._k2, self._k3, self._exact)

    def _one(self, k1: int) -> tuple[Plane, bool]:
        if self._cache and (plane := self._cache.get(self.t, k1, self._k2, self._k3, self._exact)):
            return plane, False
        plane = self._compute(k1)
        if self._cache:
            self._cache.put(self.t, k1, self._k2, self._k3, plane)
        return plane, True

    @property
    def width(self) -> int:
        """How many planes are computed at once. Small ones would only make threads wait for the GIL."""
        return plane_width(self._backend.width, self.t, len(self._k2) * len(self._k3))

    def get(self, planes: Sequence[int]) -> Iterator[Plane]:
        for start in range(0, len(planes), self.width):
            self._pulse()
            chosen = planes[start : start + self.width]
            if not all(map(self.cached, chosen)) and self.t:
                _ = self._shared  # Built once, before threads race for it.
            for plane, fresh in self._backend.each(self._one, chosen):
                self.computed += fresh
                yield plane

    def propagator(self, plane: Plane, z: int, sign: int) -> np.ndarray:
        """(row, column, x, y) over the grid at height z, from the plane that mirrors it: equation (11)."""
        t = self.t
        k1, k2, k3 = counts(t, (self.grid.coordinates(0), self.grid.coordinates(1), z))
        values = plane.rounded.take(fold(t, k2) - self._k2.start, axis=1).take(
            fold(t, k3) - self._k3.start, axis=2
        )
        values = unfold(values, t, k1, k2, k3, summed=True) * phase(t, sign, k1 + k2[:, None] + k3)
        return values.reshape(2, 2, len(k2), len(k3))

    def propagators(self, sign: int) -> Iterator[tuple[int, np.ndarray]]:
        """Every z of the grid, with its propagator."""
        first, last = self.grid.bounds[2]
        for k1, plane in zip(self.k1, self.get(self.k1), strict=True):
            for z in sorted({2 * k1 - self.t, self.t - 2 * k1}):
                if first <= z <= last:
                    yield z, self.propagator(plane, z, sign)


def plane_bytes(t: int, sites: int) -> float:
    """The memory that computing one plane takes."""
    return sites * 4 * (t / 14 + 2) * 14 + 200 * (t / 2 + 1) ** 2 + 3e7


def plane_width(threads: int, t: int, sites: int) -> int:
    return 1 if t < 100 else max(1, min(threads, int(2e9 // plane_bytes(t, sites))))
