"""Exact tables of the Weyl walk in 2+1 and the Dirac walk in 1+1, modulo primes.

Each site that has no negative coordinate gets four integers, which `ClosedWalk.unfolded` makes its matrix of.
Equations are those of docs/theory.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from weylwalk.model.coefficients import entries, from_limbs
from weylwalk.model.family import ClosedWalk
from weylwalk.model.lattice import Cells, Grid, slab_shape, tiles
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.moduli import Factorials, Moduli

_BATCH_NUMBERS = 2**21
_TO_R = np.array([[1.0, 0, -1, 0], [1, 0, 1, 0], [0, -1, 0, 1], [0, 1, 0, 1]])
"""The kernel that rebuilds R rounds its `entries`. With this R, they are twice the four integers."""


@dataclass(frozen=True)
class _Batch:
    """A few primes, and the `weights` of equation (16) for them."""

    backend: Backend
    numbers: Factorials
    weights: np.ndarray

    def up(self, residues: np.ndarray) -> Array:
        return self.backend.xp.asarray(self.numbers.centred(residues), order="C")

    def centred(self, array: Array) -> Array:
        xp = self.backend.xp
        self.backend.residues.centre(
            array := xp.ascontiguousarray(array), xp.asarray(self.numbers.p[:, 0] * 1.0)
        )
        return array


def _weyl_sums(batch: _Batch, t: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """S₁ and S₂ of equation (20), as (prime, 2, x, y)."""
    numbers, xp, r = batch.numbers, batch.backend.xp, np.arange((t + 1) // 2)
    j, p = t - 2 * r, numbers.p
    inverses = batch.up(np.pad(numbers.down, ((0, 0), (0, 1))))

    def binomials(x: np.ndarray) -> Array:
        """(prime, j, x), divided by j!. The last of the inverses is 0."""
        lower = np.where(x <= j[:, None], (j[:, None] - x) // 2, t + 1)
        first, second = (xp.take(inverses, xp.asarray(n), axis=1) for n in (lower, (j[:, None] + x) // 2))
        return batch.centred(first * second)

    first = numbers.powers(-4, len(r)) * numbers.up[:, t - 1 - r] % p * numbers.down[:, r] % p
    first = first * numbers.up[:, j] % p * batch.weights % p
    left, right, sums = binomials(x), binomials(y), []
    for weights in (first, first * numbers.inverse(j) % p):
        weighted = batch.centred(left * batch.up(weights)[..., None])
        sums.append(batch.backend.to_host(batch.centred(xp.matmul(weighted.transpose(0, 2, 1), right))))
    return np.stack(sums, axis=1)


def _zernike(batch: _Batch, walk: ClosedWalk, m: int, length: int) -> np.ndarray:
    """Ĝ_m(h) as (prime, h) for h below `length`, by the recurrence (21) from h = m downwards."""
    numbers, found = batch.numbers, np.zeros((len(batch.weights), length))
    if m < 0:
        return found
    h, prime, (p, q) = np.arange(m, 1, -2), numbers.p, map(numbers.of, walk.integers[1:])
    a, b = (m - h) // 2, (m + h) // 2
    behind, ahead = (h + 1) * b * (a + 1), (h - 1) * a * (b + 1)
    reduced, each = numbers.centred, numbers.inverse(np.arange(1, m + 2))
    inverse = reduced(reduced(each[:, h] * each[:, b - 1]) * each[:, a])
    own = batch.up(reduced(reduced(h * (behind - ahead)) * p - reduced(h * (h * h - 1)) * q) * inverse)
    other = batch.up(reduced(reduced(-ahead) * (p * p % prime)) * inverse)
    rows = batch.backend.xp.zeros((len(h) + 2, len(prime)))
    rows[1], primes = batch.up(batch.weights)[:, 0], batch.backend.xp.asarray(prime[:, 0] * 1.0)
    for n in range(len(h)):
        rows[n + 2] = own[:, n] * rows[n + 1] + other[:, n] * rows[n]
        batch.backend.residues.centre(rows[n + 2].reshape(-1, 1), primes)
    rising = batch.backend.to_host(rows)[:0:-1].T
    found[:, m % 2 : m + 1 : 2] = reduced(rising * numbers.powers(walk.integers[1], len(h) + 1))
    return found


def _dirac_numbers(batch: _Batch, walk: ClosedWalk, t: int, x: np.ndarray) -> np.ndarray:
    """The four of them, as (prime, 4, x). A site has either the diagonal or the rest, by its parity."""
    (mu, p, q), numbers = map(batch.numbers.of, walk.integers), batch.numbers
    last, before = (2 * _zernike(batch, walk, m, t + 2) for m in (t - 1, t - 2))
    four, hop = np.zeros((len(p), 4, len(x)), np.float32), p ** ((t - 1) % 2)
    moved, rested = (slice((t + parity + x[0]) % 2, None, 2) for parity in range(2))
    for n, step in enumerate((1, -1)):
        four[:, n, moved] = numbers.centred(last[:, abs(x[moved] + step)] * hop - before[:, x[moved]] * q)
    four[:, 2, rested] = numbers.centred(last[:, x[rested]] * mu)
    return four


class Tabulation:
    """The table on `grid`. `progress` may raise, to stop the work."""

    def __init__(
        self, backend: Backend, walk: ClosedWalk, t: int, grid: Grid, progress: Callable[[float], None]
    ) -> None:
        self._backend, self._walk, self._t, self._grid, self._progress = backend, walk, t, grid, progress
        self._folded = walk.folded(grid)
        self._axes = [
            np.arange(cells.min(), cells.max() + 1) * spacing + t % spacing
            for cells, spacing in zip(self._folded, grid.spacing, strict=True)
        ]
        self._shape = tuple(map(len, self._axes))
        self._moduli = Moduli(backend, t, walk.scale(t, 0).denominator.bit_length() + (walk.kind == "dirac"))

    def _residues(self) -> np.ndarray:
        """(prime, ·, x, y), already weighted. They are small enough for single precision to hold exactly."""
        moduli, t, dirac = self._moduli, self._t, self._walk.kind == "dirac"
        found = np.zeros((len(moduli.primes), 4 if dirac else 2, *self._shape), np.float32)
        size = max(1, _BATCH_NUMBERS // (t + 1) // (1 if dirac else max(self._shape)))
        for (chosen,) in tiles(found.shape[:1], [size]) if t else ():
            self._progress(0.5 * chosen.start / len(found))
            batch = _Batch(self._backend, Factorials(moduli.primes[chosen], t), moduli.weights[chosen, None])
            found[chosen] = (
                _dirac_numbers(batch, self._walk, t, *self._axes)
                if dirac
                else _weyl_sums(batch, t, *self._axes)
            )
        return found

    def _four(self, residues: np.ndarray, cells: Cells) -> np.ndarray:
        """(prime, 4, x, y) in these cells. The term with j = 0 is left out of the sums, and is added here."""
        t, four, moduli = self._t, residues[:, :, *cells].astype(float, order="C"), self._moduli
        places = np.ix_(*(x[span] for x, span in zip(self._axes, cells, strict=True)))
        if self._walk.kind == "weyl":
            (x, y), first, second = places, four[:, 0], four[:, 1]
            four = np.stack([t * first, -x * first, -y * first, x * y * second], axis=1)
        if ((self._walk.kind == "weyl" and t % 2 == 0) or t == 0) and not any(x.min() for x in places):
            term = [
                2 * pow(-4, t // 2, p) * w % p
                for p, w in zip(moduli.primes.tolist(), moduli.weights.tolist(), strict=True)
            ]
            four.reshape(len(four), 4, -1)[:, : 1 if self._walk.kind == "weyl" else 2, 0] += np.c_[term]
        return four

    def _rebuilt(self) -> Iterator[tuple[Cells, np.ndarray, np.ndarray]]:
        """Some cells, the limbs of R in them, and the four numbers of the propagator there."""
        backend, moduli, residues = self._backend, self._moduli, self._residues()
        primes = backend.xp.asarray(moduli.primes * 1.0)
        for cells in tiles(self._shape, slab_shape(self._shape, _BATCH_NUMBERS // 16 // len(moduli.primes))):
            self._progress(0.5 + 0.5 * cells[0].start / self._shape[0])
            four = self._four(residues, cells)
            backend.residues.centre(r := backend.xp.asarray(_TO_R @ four.reshape(len(four), 4, -1)), primes)
            limbs, rounded = moduli.rebuild(r)
            if self._walk.kind == "dirac":
                rounded = self._rounded(limbs, self._axes[0][cells])
            yield cells, limbs.reshape(*four.shape[1:], -1), rounded.reshape(four.shape[1:])

    def _rounded(self, limbs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The Dirac walk's denominator is no power of two, and its odd sites have a root."""
        scales = [self._walk.scale(self._t, parity) for parity in range(2)]
        return np.array(
            [
                [
                    scales[site % 2].double(twice // 2) if twice else 0.0
                    for site, twice in zip(x.tolist(), row, strict=True)
                ]
                for row in entries(from_limbs(limbs, 1))
            ]
        )

    def compute(self, *, exact: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The propagator (row, column, x, y) on the grid, and if `exact` R's limbs at the folded cells."""
        four = np.empty((4, *self._shape))
        limbs = np.empty((4, *self._shape, self._moduli.limbs), np.uint16) if exact else None
        for cells, own, rounded in self._rebuilt():
            four[:, *cells] = rounded
            if limbs is not None:
                limbs[:, *cells] = own
        parts = self._walk.unfolded(
            list(four[:, *np.ix_(*(cells - cells.min() for cells in self._folded))]), self._grid
        )
        return parts[:, :, 0] + 1j * parts[:, :, 1] + 0.0, limbs
