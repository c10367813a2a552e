"""Kernels of the spectral method for the Weyl walk. All of them work out W(k)^t in double precision.

Equations are those of docs/theory.md.
"""

from typing import NamedTuple

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import Lanes, fma, kernel, load, splat, sqrt, store, swap, times
from weylwalk_worker.backends.cpu.strided import Strided

Pair = tuple[Lanes, Lanes]
"""Eight complex numbers: their real parts, and their imaginary parts."""


class Power(NamedTuple):
    """W(k)^t of the chirality `sign`. Each of x, y and z is (cos k, sin k), with rows padded to 8."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    t: int
    sign: int


Axes = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def _squared(value: Pair) -> Pair:
    re, im = value
    return (re + im) * (re - im), (re + re) * im


@kernel
def _turned(value: Pair, at: int, gap: int) -> Pair:
    """Times d + i|n|, which are the rows 5 and 6 of the work array at `at`."""
    (re, im), d, length = value, load(at + 5 * gap, 0.0), load(at + 6 * gap, 0.0)
    return re * d - im * length, fma(re, length, im * d)


@kernel
def _weyl_row(out: np.ndarray, power: Power, i: int, j: int, z: np.ndarray) -> None:
    """Equation (6) for the modes (i, j, every z): out[0:4] = (cos tω, sin tω · n/|n|). `out` has seven rows.

    e^{itω} is (d + i|n|)^t, by squaring. That is as accurate as t·atan2(|n|, d), and it vectorises.
    """
    cx, sx, cy, sy, t, sign = power.x[0, i], power.x[1, i], power.y[0, j], power.y[1, j], power.t, power.sign
    cc, ss = splat(cx * cy, 0.0), splat(sign * sx * sy, 0.0)
    sc, cs = splat(sx * cy, 0.0), splat(sign * cx * sy, 0.0)
    one, tiny = splat(1, 0.0), splat(1e-300, 0.0)
    source, target, gap = simd.address(z), simd.address(out), out.strides[0]
    size = z.strides[0]
    for at in range(0, size, 64):
        cz, sz = load(source + at, 0.0), load(source + size + at, 0.0)
        d, nx, ny, nz = cc * cz - ss * sz, fma(sc, cz, cs * sz), sc * sz - cs * cz, fma(cc, sz, ss * cz)
        # With the tiny term, |n| = 0 gives 0 · finite instead of 0/0.
        length = sqrt(fma(nx, nx, fma(ny, ny, fma(nz, nz, tiny))))
        for n, value in enumerate((one, nx, ny, nz, splat(0, 0.0), d, length)):
            store(target + n * gap + at, value)
    top = _bits(t) - 1
    for at in range(target, target + size, 192):
        # Three vectors at a time hide the latency. Past the end of the row, the last one is done again.
        at_b, at_c = min(at + 64, target + size - 64), min(at + 128, target + size - 64)
        a = b = c = (one, splat(0, 0.0))
        for bit in range(top, -1, -1):
            a, b, c = _squared(a), _squared(b), _squared(c)
            if t >> bit & 1:
                a, b, c = _turned(a, at, gap), _turned(b, at_b, gap), _turned(c, at_c, gap)
        for place, (re, im) in ((at, a), (at_b, b), (at_c, c)):
            store(place, re)
            store(place + 4 * gap, im)
    for at in range(target, target + size, 64):
        re, im = load(at, 0.0), load(at + 4 * gap, 0.0)
        scale = one
        for _ in range(3):
            # The modulus is within t·ε of 1, so Newton's method restores it at once.
            scale = scale * fma(fma(re, re, im * im) * scale * scale, splat(-0.5, 0.0), splat(1.5, 0.0))
        store(at, re * scale)
        ratio = im * scale / load(at + 6 * gap, 0.0)
        for n in range(1, 4):
            store(at + n * gap, load(at + n * gap, 0.0) * ratio)


@kernel
def _bits(t: int) -> int:
    bits = 0
    while t >> bits:
        bits += 1
    return bits


@kernel
def weyl_modes(out: Strided, source: Strided, power: Power, phases: Axes, start: int, stop: int) -> None:
    """out = Π phases · W(k)^t · source, on the rows start..stop of (x, y). The phases along z are padded."""
    (px, py, pz), like = phases, out.like
    w, signs = np.empty((7, power.z.shape[1])), simd.pair(-1, 1, 0.0)
    for row in range(start, stop):
        i, j = divmod(row, out.ny)
        _weyl_row(w, power, i, j, power.z)
        across = px[i] * py[j]
        pxy, gap = simd.pair(across.real, across.imag, 0.0), w.strides[0]
        for k in range(0, out.nz, 4):
            taken = source.address + i * source.x_step + j * source.y_step + k * source.z_step
            put, count = out.address + i * out.x_step + j * out.y_step + k * out.z_step, 2 * (out.nz - k)
            simd.prefetch(taken + source.y_step)
            simd.prefetch(taken + source.y_step + source.component_step)
            p = times(load(simd.address(pz) + 16 * k, 0.0), pxy, signs)
            u = times(simd.load_first_wide(taken, count, like), p, signs)
            v = times(simd.load_first_wide(taken + source.component_step, count, like), p, signs)
            at = simd.address(w) + 8 * k
            d, nx = simd.load_doubled(at), simd.load_doubled(at + gap)
            ny, nz = simd.load_doubled(at + 2 * gap), simd.load_doubled(at + 3 * gap)
            upper = fma(swap(fma(nz, u, nx * v)), signs, fma(d, u, ny * v))
            lower = fma(swap(nx * u - nz * v), signs, d * v - ny * u)
            simd.store_first_narrow(put, upper, count, like)
            simd.store_first_narrow(put + out.component_step, lower, count, like)


@kernel
def octant_modes(out: np.ndarray, power: Power, start: int, stop: int) -> None:
    """The eight parts f_p(k) of equation (9), as (p, x, y, z), on the rows start..stop of (x, y).

    Each of the four real functions of W^t splits in two: its even and its odd half in k_z.
    """
    up, down, mirrored = np.empty((7, power.z.shape[1])), np.empty((7, power.z.shape[1])), power.z.copy()
    mirrored[1] *= -1
    for row in range(start, stop):
        i, j = divmod(row, out.shape[2])
        _weyl_row(up, power, i, j, power.z)
        _weyl_row(down, power, i, j, mirrored)
        for n, (even, odd) in enumerate(((0, 7), (4, 3), (2, 5), (6, 1))):
            for k in range(out.shape[3]):
                out[even, i, j, k] = 0.5 * (up[n, k] + down[n, k])
            for k in range(out.shape[3]):
                out[odd, i, j, k] = 0.5 * (up[n, k] - down[n, k])


@kernel
def unfold(
    out: np.ndarray, parts: np.ndarray, spinors: np.ndarray, cells: Axes, signs: Axes, start: int, stop: int
) -> None:
    """The sum over p in equation (9), on the rows start..stop of (x, y); see `Spectra.unfold`."""
    (cx, cy, cz), (sx, sy, sz) = cells, signs
    first, count = cz.min(), cz.max() + 1 - cz.min()
    sums = np.empty((4, count))
    for row in range(start, stop):
        i, j = divmod(row, out.shape[2])
        for c in range(2):
            sums[:] = 0
            for p in range(8):
                weight = spinors[p, c] * (sx[i] if p & 4 else 1.0) * (sy[j] if p & 2 else 1.0)
                values, re, im = (
                    parts[p, cx[i], cy[j]][first : first + count],
                    sums[2 * (p & 1)],
                    sums[2 * (p & 1) + 1],
                )
                for k in range(count):
                    re[k] += weight.real * values[k]
                    im[k] += weight.imag * values[k]
            for k in range(out.shape[3]):
                at = np.uint64(cz[k] - first)
                out[c, i, j, k] = complex(
                    sums[0, at] + sz[k] * sums[2, at], sums[1, at] + sz[k] * sums[3, at]
                )
