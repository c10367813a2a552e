"""The closed form on a GPU: the arguments of residues.cu."""

from collections.abc import Sequence

import numpy as np

from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.launcher import Launcher
from weylwalk_worker.backends.cuda.sources import source


class CudaResidues:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self.xp = launcher, launcher.xp

    def krawtchouk(self, n: int, rows: int, columns: range, primes: Array, first: Array) -> Array:
        out = self.xp.empty((len(primes), rows, len(columns)))
        out[:, 0] = first
        self._launcher.launch(
            source("residues"), "krawtchouk", out[:, 0].size, out, primes, *out.shape, int(n), columns.start
        )
        return out

    def centre(self, array: Array, primes: Array) -> None:
        self._launcher.launch(
            source("residues"), "centre", array.size, array, primes, len(primes), array.size // len(primes)
        )

    def site_sums(self, sizes: Sequence[int], primes: Array, starts: Array, weights: Array) -> Array:
        out = self.xp.empty((len(primes), 4, starts.shape[2]))
        shape = (len(primes), starts.shape[2], weights.shape[1])
        self._launcher.launch(
            source("residues"), "site_sums", out.size // 4, out, primes, starts, weights, *shape, *sizes
        )
        return out

    def rebuild(self, sums: Array, modulus: Array, exponent: int) -> tuple[Array, Array]:
        sites, count = sums.shape[1], len(modulus)
        limbs, rounded = self.xp.empty((4, sites, count), np.uint16), self.xp.empty((4, sites))
        self._launcher.launch(
            source("residues"), "rebuild", 4 * sites, limbs, rounded, sums, modulus, sites, count, exponent
        )
        return limbs, rounded
