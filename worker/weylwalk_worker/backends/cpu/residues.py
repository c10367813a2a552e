"""Arithmetic modulo 22-bit primes in float64, where whole numbers below 2^53 are exact.

Equations are those of docs/theory.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import Lanes, fma, kernel, load, splat, store
from weylwalk_worker.backends.cpu.threads import Threads

_ROUNDER = 1.5 * 2.0**52
"""Adding and subtracting this rounds to a whole number."""


@kernel
def centre(array: np.ndarray, primes: np.ndarray) -> None:
    for q, prime in enumerate(primes):
        row, inverse = array[q], 1 / prime
        for i in range(len(row)):
            row[i] -= prime * np.rint(row[i] * inverse)


@kernel
def krawtchouk(out: np.ndarray, n: int, start: int, primes: np.ndarray) -> None:
    """Equation (13), S_{m+1} = (n − 2p)·S_m − m(n − m + 1)·S_{m−1}, from the row m = 0."""
    slopes = n - 2.0 * (start + np.arange(out.shape[2]))
    for q, prime in enumerate(primes):
        inverse = 1 / prime
        for m in range(out.shape[1] - 1):
            before, now, after, weight = (
                out[q, max(m - 1, 0)],
                out[q, m],
                out[q, m + 1],
                float(m * (n - m + 1)),
            )
            for p in range(len(now)):
                value = slopes[p] * now[p] - weight * before[p]
                after[p] = value - prime * np.rint(value * inverse)


@kernel
def _mod(x: Lanes, inverse: Lanes, minus_prime: Lanes) -> Lanes:
    rounder = splat(_ROUNDER, 0.0)
    return fma(fma(x, inverse, rounder) - rounder, minus_prime, x)


@kernel
def site_sums(
    out: np.ndarray,
    sizes: tuple[int, ...],
    primes: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The sum over n in equation (14), for the primes start..stop; `exact.site` gives the layout.

    It takes eight values of p at a time, with all three recurrences (13) in registers.
    """
    nu, nv, p0, k2 = sizes
    lanes, zero = np.arange(8.0), splat(0, 0.0)
    for q in range(start, stop):
        inverse, minus = splat(1 / primes[q], 0.0), splat(-primes[q], 0.0)
        for i in range(0, out.shape[2], 8):
            twice = (load(lanes.ctypes.data, 0.0) + splat(p0 + i, 0.0)) * splat(2, 0.0)
            slope_u, slope_v = splat(nu, 0.0) - twice, splat(nv - 2 * k2, 0.0) + twice
            slope_w = slope_v + splat(2, 0.0)
            at, gap = simd.address(starts) + q * starts.strides[0] + 8 * i, starts.strides[1]
            u, v, w = load(at, 0.0), load(at + gap, 0.0), load(at + 2 * gap, 0.0)
            u_old = v_old = w_old = same_v = same_w = cross_v = cross_w = zero
            for n in range(weights.shape[1]):
                same = _mod(u * splat(weights[q, n, 0], 0.0), inverse, minus)
                cross = _mod(u * splat(weights[q, n, 1], 0.0), inverse, minus)
                same_v, same_w = fma(same, v, same_v), fma(same, w, same_w)
                cross_v, cross_w = fma(cross, v_old, cross_v), fma(cross, w_old, cross_w)
                back_u, back_v = splat(weights[q, n, 2], 0.0), splat(weights[q, n, 3], 0.0)
                u, u_old = _mod(fma(slope_u, u, back_u * u_old), inverse, minus), u
                v, v_old = _mod(fma(slope_v, v, back_v * v_old), inverse, minus), v
                w, w_old = _mod(fma(slope_w, w, back_v * w_old), inverse, minus), w
                if n & 1023 == 1023:
                    same_v, same_w = _mod(same_v, inverse, minus), _mod(same_w, inverse, minus)
                    cross_v, cross_w = _mod(cross_v, inverse, minus), _mod(cross_w, inverse, minus)
            at = simd.address(out) + q * out.strides[0] + 8 * i
            for n, value in enumerate((same_v, same_w, cross_v, cross_w)):
                store(at + n * out.strides[1], _mod(value, inverse, minus))
    lanes[0] = 0  # Numba frees an array after its last use by name, and the loop uses only its address.


@kernel
def _rounded(limbs: np.ndarray, exponent: int) -> float:
    """The nearest float to Σ limbs·2^(16·index − exponent), for limbs that are not yet carried."""
    carry = 0
    for i in range(len(limbs)):
        carry += limbs[i]
        limbs[i], carry = carry & 0xFFFF, carry >> 16
    negative = carry < 0
    if negative:
        carry = 1
        for i in range(len(limbs)):
            carry += limbs[i] ^ 0xFFFF
            limbs[i], carry = carry & 0xFFFF, carry >> 16
    top = len(limbs) - 1
    while top >= 0 and limbs[top] == 0:
        top -= 1
    if top < 0:
        return 0.0
    # Gather the leading 60 bits, and note whether any below them is set.
    length = 16 * top + math.frexp(float(limbs[top]))[1]
    low, bits, sticky = max(0, length - 60), 0, False
    for i in range(top, -1, -1):
        shift = 16 * i - low
        if shift >= 0:
            bits |= limbs[i] << shift
        elif shift > -16:
            bits |= limbs[i] >> -shift
            sticky |= limbs[i] & ((1 << -shift) - 1) != 0
        elif limbs[i] or sticky:
            sticky = True
            break
    drop = max(length - 53, exponent - 1074) - low
    if drop > 61:
        return 0.0
    if drop > 0:
        rest, half = bits & ((1 << drop) - 1), 1 << (drop - 1)
        bits >>= drop
        bits += rest > half or (rest == half and (sticky or bits & 1 == 1))
    return math.ldexp(float(-bits if negative else bits), low + max(drop, 0) - exponent)


@kernel
def rebuild(
    limbs: np.ndarray,
    rounded: np.ndarray,
    sums: np.ndarray,
    modulus: np.ndarray,
    exponent: int,
    start: int,
    stop: int,
) -> None:
    """The last term of equation (16), and the carries, for the sites start..stop; see `Residues.rebuild`."""
    count = len(modulus)
    r, entry = np.empty((4, count), np.int64), np.empty(count, np.int64)
    for site in range(start, stop):
        for ab in range(4):
            multiple, carry = np.rint(sums[ab, site, count]), 0
            for i in range(count):
                r[ab, i] = np.int64(sums[ab, site, i] - multiple * modulus[i])
                carry += r[ab, i]
                limbs[ab, site, i], carry = carry & 0xFFFF, carry >> 16
        for n, (a, b, sign) in enumerate(((0, 1, 1), (3, 2, -1), (1, 0, -1), (2, 3, 1))):
            for i in range(count):
                entry[i] = r[a, i] + sign * r[b, i]
            rounded[n, site] = _rounded(entry, exponent)


class CpuResidues:
    def __init__(self, threads: Threads) -> None:
        self.threads = threads

    def krawtchouk(
        self, n: int, rows: int, columns: range, primes: np.ndarray, first: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(primes), rows, len(columns)))
        out[:, 0] = first
        krawtchouk(out, n, columns.start, primes)
        return out

    def centre(self, array: np.ndarray, primes: np.ndarray) -> None:
        centre(array.reshape(len(primes), -1), primes)

    def site_sums(
        self, sizes: Sequence[int], primes: np.ndarray, starts: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(primes), 4, starts.shape[2]))
        work = out.size * weights.shape[1] / 8
        self.threads.over(len(primes), work, site_sums, out, tuple(sizes), primes, starts, weights)
        return out

    def rebuild(self, sums: np.ndarray, modulus: np.ndarray, exponent: int) -> tuple[np.ndarray, np.ndarray]:
        limbs, rounded = np.empty((4, sums.shape[1], len(modulus)), np.uint16), np.empty(sums.shape[:2])
        rebuild(limbs, rounded, sums, modulus, exponent, 0, sums.shape[1])
        return limbs, rounded
