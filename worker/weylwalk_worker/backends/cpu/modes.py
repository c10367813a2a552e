"""Kernels of the spectral method. All of them work out W(k)^t in double precision."""

from typing import Any

import numpy as np

from weylwalk_worker.backends.cpu.simd import fma, kernel, load, splat, sqrt, store

BATCH = 64


@kernel
def _weyl_row(out: Any, cx: float, sx: float, cy: float, sy: float, z: Any, t: int, sign: int) -> None:
    """out[0:4] = (cos tω, sin tω · n/|n|) for z = (cos k_z, sin k_z), whose rows are padded to 16.

    e^{itω} is (d + i|n|)^t, by squaring. That is as accurate as t·atan2(|n|, d), and it vectorises.
    """
    cc, ss = splat(cx * cy, 0.0), splat(sign * sx * sy, 0.0)
    sc, cs = splat(sx * cy, 0.0), splat(sign * cx * sy, 0.0)
    one, tiny = splat(1, 0.0), splat(1e-300, 0.0)
    source, target, gap = np.int64(z.ctypes.data), np.int64(out.ctypes.data), out.strides[0]
    size = z.strides[0]
    for at in range(0, size, 64):
        cz, sz = load(source + at, 0.0), load(source + size + at, 0.0)
        d, nx, ny, nz = cc * cz - ss * sz, fma(sc, cz, cs * sz), sc * sz - cs * cz, fma(cc, sz, ss * cz)
        # With the tiny term, |n| = 0 gives 0 · finite instead of 0/0.
        length = sqrt(fma(nx, nx, fma(ny, ny, fma(nz, nz, tiny))))
        for n, value in enumerate((one, nx, ny, nz, splat(0, 0.0), d, length)):
            store(target + n * gap + at, value)
    for bit in range(_bits(t) - 1, -1, -1):
        for at in range(target, target + size, 64):
            re, im = load(at, 0.0), load(at + 4 * gap, 0.0)
            re, im = re * re - im * im, (re + re) * im
            if t >> bit & 1:
                d, length = load(at + 5 * gap, 0.0), load(at + 6 * gap, 0.0)
                re, im = re * d - im * length, fma(re, length, im * d)
            store(at, re)
            store(at + 4 * gap, im)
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
    out: Any,
    source: Any,
    x: Any,
    y: Any,
    z: Any,
    px: Any,
    py: Any,
    pz: Any,
    t: int,
    sign: int,
    start: int,
    stop: int,
) -> None:
    w = np.empty((7, z.shape[1]))
    for row in range(start, stop):
        i, j = divmod(row, out.shape[2])
        _weyl_row(w, x[0, i], x[1, i], y[0, j], y[1, j], z, t, sign)
        pxy = px[i] * py[j]
        for k in range(out.shape[3]):
            p = pxy * pz[k]
            u, v = source[0, i, j, k] * p, source[1, i, j, k] * p
            a, b = complex(w[0, k], w[3, k]), complex(w[2, k], w[1, k])
            out[0, i, j, k] = a * u + b * v
            out[1, i, j, k] = a.conjugate() * v - b.conjugate() * u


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


@kernel
def _product(out: Any, a: Any, b: Any) -> None:
    """out = a·b, for batches of complex matrices (re or im, row, column, mode)."""
    out[:] = 0
    for r in range(a.shape[1]):
        for c in range(b.shape[2]):
            re, im = out[0, r, c], out[1, r, c]
            for n in range(a.shape[2]):
                a_re, a_im, b_re, b_im = a[0, r, n], a[1, r, n], b[0, n, c], b[1, n, c]
                for m in range(out.shape[3]):
                    re[m] += a_re[m] * b_re[m] - a_im[m] * b_im[m]
                for m in range(out.shape[3]):
                    im[m] += a_re[m] * b_im[m] + a_im[m] * b_re[m]


@kernel
def walk_modes(array: Any, matrices: Any, ex: Any, ey: Any, ez: Any, t: int, start: int, stop: int) -> None:
    """Apply W(k)^t, by squaring, to the modes start..stop. ex[h, i] is e^{i·k_x·h_x}."""
    size, _, ny, nz = array.shape
    w, w_next = np.zeros((2, size, size, BATCH)), np.zeros((2, size, size, BATCH))
    v, v_next = np.zeros((2, size, 1, BATCH)), np.zeros((2, size, 1, BATCH))
    waves, where = np.zeros((len(matrices), BATCH), np.complex128), np.zeros((3, BATCH), np.int64)
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        for m in range(count):
            row, k = divmod(first + m, nz)
            i, j = divmod(row, ny)
            where[0, m], where[1, m], where[2, m] = i, j, k
            for h in range(len(matrices)):
                waves[h, m] = ex[h, i] * ey[h, j] * ez[h, k]
            for c in range(size):
                v[0, c, 0, m], v[1, c, 0, m] = array[c, i, j, k].real, array[c, i, j, k].imag
        w[:] = 0
        for (h, r, c), entry in np.ndenumerate(matrices):
            if entry != 0:
                for m in range(BATCH):
                    w[0, r, c, m] += (entry * waves[h, m]).real
                    w[1, r, c, m] += (entry * waves[h, m]).imag
        for bit in range(_bits(t)):
            if bit:
                _product(w_next, w, w)
                w, w_next = w_next, w
            if t >> bit & 1:
                _product(v_next, w, v)
                v, v_next = v_next, v
        for m in range(count):
            for c in range(size):
                array[c, where[0, m], where[1, m], where[2, m]] = complex(v[0, c, 0, m], v[1, c, 0, m])
