"""Many short transforms along one axis, in place, with one line in each lane of the vectors.

SciPy's wheels use 16-byte vectors, and take about twice as long for this. They still serve every other case:
few lines, long ones, and lengths with a large prime factor.

Lines are copied into a buffer of doubles that stays in the cache, and transformed there by decimation in
frequency: equation (10) of docs/theory.md. That leaves the modes in digit-reversed order, which the copy back
undoes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import BYTES, Lanes, fma, kernel, load, load_real, splat, store, swap
from weylwalk_worker.backends.cpu.threads import Threads, like

LINES = 8
MAX_LENGTH = 4096
MIN_SIZE = 2**15
_RADICES = (4, 2, 3, 5, 7, 11, 13)
_POINT = LINES * 16


Root = tuple[Lanes, Lanes]
"""A root of 1, ready to multiply by: its real part, and its imaginary part times (−1, 1)."""


class Lines(NamedTuple):
    """At each of `starts` there are `lines` lines, `step` bytes apart, whose points are `stride` apart."""

    starts: np.ndarray
    lines: int
    step: int
    stride: int
    cell: int
    like: float


class Factors(NamedTuple):
    """The radices whose product is the length n, where each mode ends up, and the n-th roots of 1."""

    radices: np.ndarray
    order: np.ndarray
    roots: np.ndarray


@kernel
def _root(roots: int, index: int) -> Root:
    return load_real(roots, 2 * index, 0.0), load_real(roots, 2 * index + 1, 0.0) * simd.pair(-1, 1, 0.0)


@kernel
def _times(value: Lanes, root: Root) -> Lanes:
    return fma(swap(value), root[1], value * root[0])


@kernel
def _stage(buffer: int, spare: int, roots: int, n: int, length: int, radix: int) -> None:
    """Equation (10): split each run of `length` of the n points into `radix` shorter ones.

    A point is `LINES` complex numbers, and `roots` holds the n-th roots of 1.
    """
    gap, skip = length // radix * _POINT, n // length
    first, second = _root(roots, n // radix), _root(roots, 2 * (n // radix) % n)
    for p in range(length // radix):
        w1, w2 = _root(roots, p * skip), _root(roots, 2 * p * skip)
        w3 = w4 = w2
        if radix > 3:
            w3, w4 = _root(roots, 3 * p * skip), _root(roots, 4 * p * skip)
        for run in range(buffer + p * _POINT, buffer + n * _POINT, length * _POINT):
            for at in range(run, run + _POINT, BYTES):
                a, b = load(at, 0.0), load(at + gap, 0.0)
                if radix == 4:
                    c, d = load(at + 2 * gap, 0.0), load(at + 3 * gap, 0.0)
                    turned = swap(b - d) * first[1]
                    store(at, (a + c) + (b + d))
                    store(at + gap, _times((a - c) + turned, w1))
                    store(at + 2 * gap, _times((a + c) - (b + d), w2))
                    store(at + 3 * gap, _times((a - c) - turned, w3))
                elif radix == 2:
                    store(at, a + b)
                    store(at + gap, _times(a - b, w1))
                elif radix == 3:
                    c = load(at + 2 * gap, 0.0)
                    even, odd = fma(b + c, splat(-0.5, 0.0), a), swap(b - c) * first[1]
                    store(at, a + (b + c))
                    store(at + gap, _times(even + odd, w1))
                    store(at + 2 * gap, _times(even - odd, w2))
                elif radix == 5:
                    c, d, e = load(at + 2 * gap, 0.0), load(at + 3 * gap, 0.0), load(at + 4 * gap, 0.0)
                    outer, inner = swap(b - e), swap(c - d)
                    store(at, a + (b + e) + (c + d))
                    even = fma(b + e, first[0], fma(c + d, second[0], a))
                    odd = fma(outer, first[1], inner * second[1])
                    store(at + gap, _times(even + odd, w1))
                    store(at + 4 * gap, _times(even - odd, w4))
                    even = fma(b + e, second[0], fma(c + d, first[0], a))
                    odd = outer * second[1] - inner * first[1]
                    store(at + 2 * gap, _times(even + odd, w2))
                    store(at + 3 * gap, _times(even - odd, w3))
                else:
                    _any_odd(at, gap, spare, roots, n, radix, p * skip)


@kernel
def _any_odd(at: int, gap: int, spare: int, roots: int, n: int, radix: int, twiddle: int) -> None:
    """One butterfly of any odd radix, on points `gap` apart. Outputs k and radix − k share their sums."""
    total = a = load(at, 0.0)
    part = n // radix
    for j in range(1, radix // 2 + 1):
        b, c = load(at + j * gap, 0.0), load(at + (radix - j) * gap, 0.0)
        total = total + (b + c)
        store(spare + j * BYTES, b + c)
        store(spare + (radix - j) * BYTES, swap(b - c))
    store(at, total)
    for k in range(1, radix // 2 + 1):
        even, odd, index = a, splat(0, 0.0), 0
        for j in range(1, radix // 2 + 1):
            index += k * part
            index -= n if index >= n else 0
            re, im = _root(roots, index)
            even = fma(load(spare + j * BYTES, 0.0), re, even)
            odd = fma(load(spare + (radix - j) * BYTES, 0.0), im, odd)
        store(at + k * gap, _times(even + odd, _root(roots, k * twiddle)))
        store(at + (radix - k) * gap, _times(even - odd, _root(roots, (radix - k) * twiddle)))


@kernel
def _take(to: int, at: int, step: int, lines: int, cell: int, like: float) -> None:
    """One point of each line. Spare lanes get 0, or repeat the last line."""
    if step == cell:
        store(to, simd.load_first_wide(at, 2 * lines, like))
        store(to + BYTES, simd.load_first_wide(at + 4 * cell, 2 * lines - 8, like))
    else:
        for q in range(LINES):
            simd.move_complex(to + 16 * q, at + min(q, lines - 1) * step, 0.0, like)


@kernel
def _put(to: int, at: int, step: int, lines: int, cell: int, like: float) -> None:
    """The reverse of `_take`."""
    if step == cell:
        simd.store_first_narrow(to, load(at, 0.0), 2 * lines, like)
        simd.store_first_narrow(to + 4 * cell, load(at + BYTES, 0.0), 2 * lines - 8, like)
    else:
        for q in range(LINES):
            simd.move_complex(to + min(q, lines - 1) * step, at + 16 * q, like, 0.0)


@kernel
def _transform(where: Lines, factors: Factors, start: int, stop: int) -> None:
    """Transform the batches start..stop, each of `LINES` neighbouring lines."""
    (starts, count, step, stride, cell, like), (radices, order, roots) = where, factors
    n, groups = len(order), -(-count // LINES)
    memory = np.zeros(n * _POINT + 16 * BYTES, np.uint8)
    buffer = (simd.address(memory) + BYTES - 1) // BYTES * BYTES
    for batch in range(start, stop):
        line = batch % groups * LINES
        base, lines = starts[batch // groups] + line * step, min(LINES, count - line)
        for i in range(n):
            _take(buffer + i * _POINT, base + i * stride, step, lines, cell, like)
        length = n
        for radix in radices:
            _stage(buffer, buffer + n * _POINT, simd.address(roots), n, length, radix)
            length //= radix
        for i in range(n):
            at = base + i * stride
            # Along whichever way memory is contiguous, this fetches the next batch.
            ahead = at + LINES * step + BYTES - 1 if step < stride else at + (LINES + i % 4 * 2) * step
            simd.prefetch(ahead)
            simd.prefetch(ahead + (BYTES if step < stride else step))
            _put(at, buffer + order[i] * _POINT, step, lines, cell, like)
    memory[0] = 0  # Numba frees an array after its last mention, and the loop knows only its address.


@lru_cache(maxsize=64)
def _plan(n: int, inverse: bool) -> Factors | None:
    """None if n has a large prime factor."""
    radices: list[int] = []
    for radix in _RADICES:
        while n % (radix * math.prod(radices)) == 0:
            radices.append(radix)
    if math.prod(radices) != n:
        return None
    # Whole quarter turns are taken out of each angle first, so that the roots are right to the last bit.
    quarters, rest = np.divmod(4 * np.arange(n) + n // 2, n)
    roots = np.exp(0.5j * np.pi * (rest - n // 2) / n) * np.array([1, 1j, -1, -1j])[quarters % 4]
    return Factors(
        np.array(radices), np.arange(n).reshape(radices).T.ravel(), roots if inverse else roots.conj()
    )


def transform(threads: Threads, array: np.ndarray, axis: int, inverse: bool) -> None:
    """X_m = Σ_j x_j·e^{∓2πi·jm/n} along `axis`, with + if `inverse`. In place, with no normalisation."""
    n, others = array.shape[axis], [a for a in range(array.ndim) if a != axis]
    across = next((a for a in reversed(others) if array.shape[a] >= LINES // 2), None)
    plan = _plan(n, inverse) if n <= MAX_LENGTH and array.size >= MIN_SIZE else None
    if plan is None or across is None:
        import scipy.fft

        function, norm = (scipy.fft.ifft, "forward") if inverse else (scipy.fft.fft, "backward")
        workers = len(threads.split(threads.count, array.size))
        result = function(array, axis=axis, norm=norm, overwrite_x=True, workers=workers)
        if result.ctypes.data != array.ctypes.data:
            array[...] = result
        return
    starts = np.array([array.ctypes.data])
    for a in others:
        if a != across:
            starts = np.add.outer(starts, array.strides[a] * np.arange(array.shape[a])).ravel()
    count = array.shape[across]
    lines = Lines(
        starts, count, array.strides[across], array.strides[axis], array.itemsize, like(array.dtype)
    )
    threads.over(len(starts) * -(-count // LINES), array.size, _transform, lines, plan)
