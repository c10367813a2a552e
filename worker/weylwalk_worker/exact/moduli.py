"""The primes for a given t, binomials modulo them, and the Chinese remainder theorem.

Equations are those of docs/theory.md.
"""

import math
from functools import cache, lru_cache

import numpy as np

from weylwalk.model.coefficients import scale_exponent
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.interface import Backend

PRIME_LIMIT = 2**22
"""Centred residues are at most 2^21, so a sum of up to 2047 products of two is exact in float64."""


@cache
def _large_primes() -> list[int]:
    start = PRIME_LIMIT - 2**16
    prime = np.ones(2**16, bool)
    for divisor in range(2, math.isqrt(PRIME_LIMIT) + 1):
        prime[-start % divisor :: divisor] = False
    return (start + np.flatnonzero(prime))[::-1].tolist()


@lru_cache(maxsize=2)
def _basis(bits: float) -> tuple[list[int], list[int], np.ndarray, np.ndarray]:
    """For equation (16): the primes, their weights, the limbs of each M/p followed by 1/p, and those of M."""
    # Three more bits than R has leave the nearest multiple of the modulus beyond doubt.
    primes, modulus = [], 1
    for prime in _large_primes():
        primes.append(prime)
        modulus *= prime
        if modulus.bit_length() > bits + 4:
            break
    count = modulus.bit_length() // 16 + 1

    def limbs(value: int) -> np.ndarray:
        return np.frombuffer(value.to_bytes(2 * count, "little"), "<u2")

    basis = np.empty((len(primes), count + 1))
    for row, prime in zip(basis, primes, strict=True):
        row[:count], row[count] = limbs(modulus // prime), 1 / prime
    return primes, [pow(modulus // p % p, -1, p) for p in primes], basis, limbs(modulus).astype(float)


class Moduli:
    """Equation (16): R = Σ_p y_p · M/p modulo M, where y_p = R · `weights`[p] modulo p.

    For the Weyl walk in 3+1, unitarity gives |R| ≤ 2^(1.5t). For another, |R| ≤ 2^bits, and that is what
    its entries are divided by when they are rounded.
    """

    def __init__(self, backend: Backend, t: int, bits: int | None = None) -> None:
        self._backend, self._exponent = backend, bits or scale_exponent(t)
        primes, weights, basis, modulus = _basis(bits or 1.5 * t)
        self.primes, self.weights = np.array(primes), np.array(weights)
        self._basis, self._modulus = backend.xp.asarray(basis), backend.xp.asarray(modulus)
        self.limbs = len(modulus)

    def rebuild(self, residues: Array) -> tuple[np.ndarray, np.ndarray]:
        """From y as (prime, 4, site): the limbs (4, site, limb) of R, and its rounded entries (4, site)."""
        backend, sites = self._backend, residues.shape[2]
        limbs, rounded = np.empty((4, sites, self.limbs), np.uint16), np.empty((4, sites))
        step = max(1, (2**15 if backend.name == "cpu" else 2**22) // self.limbs)
        for start in range(0, sites, step):
            sums = backend.xp.matmul(residues[:, :, start : start + step].transpose(1, 2, 0), self._basis)
            parts = backend.residues.rebuild(
                backend.xp.ascontiguousarray(sums), self._modulus, self._exponent
            )
            limbs[:, start : start + step], rounded[:, start : start + step] = map(backend.to_host, parts)
        return limbs, rounded


class Factorials:
    """Combinatorial numbers up to t modulo some primes, as int64 arrays whose first axis is the prime.

    `up` has the factorials, and `down` their inverses.
    """

    def __init__(self, primes: np.ndarray, t: int) -> None:
        self.p = primes[:, None]
        self.up = self._running_product(np.maximum(1, np.arange(t + 1)) * np.ones_like(self.p))
        falling = np.arange(t + 1, 0, -1) * np.ones_like(self.p)
        falling[:, 0] = [pow(int(value), -1, int(p)) for value, p in zip(self.up[:, t], primes, strict=True)]
        self.down = self._running_product(falling)[:, ::-1]

    def _running_product(self, values: np.ndarray) -> np.ndarray:
        """Within runs of about √n values, and then from run to run: two passes over them in all."""
        count, run = values.shape[1], math.isqrt(values.shape[1] - 1) + 1
        runs = np.pad(values.T, ((0, -count % run), (0, 0))).reshape(-1, run, len(values))
        for n in range(1, run):
            runs[:, n] = runs[:, n] * runs[:, n - 1] % self.p.T
        for n in range(1, len(runs)):
            runs[n] = runs[n] * runs[n - 1, -1] % self.p.T
        return np.ascontiguousarray(runs.reshape(-1, len(values))[:count].T)

    def powers(self, base: int, count: int) -> np.ndarray:
        """(prime, exponent)."""
        return self._running_product(np.where(np.arange(count), self.of(base), 1))

    def of(self, integer: int) -> np.ndarray:
        """(prime, 1), for an integer of any size."""
        return np.array([[integer % prime] for prime in self.p[:, 0].tolist()])

    def inverse(self, k: np.ndarray) -> np.ndarray:
        """(prime, k), for 1 ≤ k ≤ t."""
        return self.up[:, k - 1] * self.down[:, k] % self.p

    def binomial(self, n: int, k: np.ndarray) -> np.ndarray:
        """(prime, k), which is Kr(n, 0, k); 0 unless 0 ≤ k ≤ n."""
        valid = (k >= 0) & (k <= n)
        k = k * valid
        return (
            self.up[:, [max(n, 0)]] * self.down[:, k] % self.p * self.down[:, max(n, 0) - k] % self.p * valid
        )

    def compositions(self, total: int, parts: np.ndarray) -> np.ndarray:
        """(prime, parts): C(total, parts) of equation (12)."""
        return self.binomial(total - 1, parts - 1) + ((parts == 0) & (total == 0))

    def unscale(self, n: int, m: np.ndarray) -> np.ndarray:
        """(n − m)!/n!, which turns the kernels' rows into Krawtchouk numbers; 0 unless 0 ≤ m ≤ n."""
        valid = (m >= 0) & (m <= n)
        return self.up[:, (n - m) * valid] * self.down[:, [n]] % self.p * valid

    def weights(self, nu: int, t: int) -> tuple[np.ndarray, np.ndarray]:
        """u_aa′(n) for a = a′ and for a ≠ a′, divided by the scales of the rows that it multiplies."""
        n, nv = np.arange(min(nu, t - nu) + 1), t - 1 - nu
        common = self.compositions(nu, n) * self.unscale(nu, n) % self.p
        same = common * self.compositions(t - nu, n + 1) % self.p * self.unscale(nv, n)
        cross = common * self.compositions(t - nu, n) % self.p * self.unscale(nv, n - 1)
        return same % self.p, cross % self.p

    def centred(self, values: np.ndarray) -> np.ndarray:
        """The residues from −p/2 to p/2, as floats. The values are below 2^52 in size."""
        multiples = np.rint(values / self.p)
        multiples *= -self.p
        return np.add(multiples, values, out=multiples)
