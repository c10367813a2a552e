"""Kernels of the spectral method for the Weyl walk. All of them work out W(k)^t in double precision."""

from typing import Any

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import fma, kernel, load, splat, sqrt, store, swap, times


@kernel
def _squared(value: Any) -> Any:
    re, im = value
    return (re + im) * (re - im), (re + re) * im


@kernel
def _turned(value: Any, at: int, gap: int) -> Any:
    (re, im), d, length = value, load(at + 5 * gap, 0.0), load(at + 6 * gap, 0.0)
    return re * d - im * length, fma(re, length, im * d)


@kernel
def _weyl_row(out: Any, cx: float, sx: float, cy: float, sy: float, z: Any, t: int, sign: int) -> None:
    """out[0:4] = (cos tω, sin tω · n/|n|) for z = (cos k_z, sin k_z), whose rows are padded to 8.

    e^{itω} is (d + i|n|)^t, by squaring. That is as accurate as t·atan2(|n|, d), and it vectorises.
    """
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
def weyl_modes(
    out: Any, source: Any, shape: Any, x: Any, y: Any, z: Any, px: Any, py: Any, pz: Any, t: int, sign: int,
    like: Any, start: int, stop: int,
) -> None:  # fmt: skip
    """`out` and `source` are each an address and four strides. `pz` is padded like `z`."""
    w, signs = np.empty((7, z.shape[1])), simd.pair(-1, 1, 0.0)
    for row in range(start, stop):
        i, j = divmod(row, shape[2])
        _weyl_row(w, x[0, i], x[1, i], y[0, j], y[1, j], z, t, sign)
        across = px[i] * py[j]
        pxy, gap = simd.pair(across.real, across.imag, 0.0), w.strides[0]
        for k in range(0, shape[3], 4):
            taken = source[0] + i * source[2] + j * source[3] + k * source[4]
            put, count = out[0] + i * out[2] + j * out[3] + k * out[4], 2 * (shape[3] - k)
            simd.prefetch(taken + source[3])
            simd.prefetch(taken + source[3] + source[1])
            p = times(load(simd.address(pz) + 16 * k, 0.0), pxy, signs)
            u = times(simd.load_first_wide(taken, count, like), p, signs)
            v = times(simd.load_first_wide(taken + source[1], count, like), p, signs)
            at = simd.address(w) + 8 * k
            d, nx = simd.load_doubled(at), simd.load_doubled(at + gap)
            ny, nz = simd.load_doubled(at + 2 * gap), simd.load_doubled(at + 3 * gap)
            upper = fma(swap(fma(nz, u, nx * v)), signs, fma(d, u, ny * v))
            lower = fma(swap(nx * u - nz * v), signs, d * v - ny * u)
            simd.store_first_narrow(put, upper, count, like)
            simd.store_first_narrow(put + out[1], lower, count, like)


@kernel
def octant_modes(out: Any, x: Any, y: Any, z: Any, t: int, sign: int, start: int, stop: int) -> None:
    up, down, mirrored = np.empty((7, z.shape[1])), np.empty((7, z.shape[1])), z.copy()
    mirrored[1] *= -1
    for row in range(start, stop):
        i, j = divmod(row, out.shape[2])
        _weyl_row(up, x[0, i], x[1, i], y[0, j], y[1, j], z, t, sign)
        _weyl_row(down, x[0, i], x[1, i], y[0, j], y[1, j], mirrored, t, sign)
        for n, (even, odd) in enumerate(((0, 7), (4, 3), (2, 5), (6, 1))):
            for k in range(out.shape[3]):
                out[even, i, j, k] = 0.5 * (up[n, k] + down[n, k])
            for k in range(out.shape[3]):
                out[odd, i, j, k] = 0.5 * (up[n, k] - down[n, k])


@kernel
def unfold(
    out: Any,
    parts: Any,
    spinors: Any,
    cx: Any,
    cy: Any,
    cz: Any,
    sx: Any,
    sy: Any,
    sz: Any,
    start: int,
    stop: int,
) -> None:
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
