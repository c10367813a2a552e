"""The exact propagator of the other walks of the family at single sites, in Python's integers.

Equations are those of docs/theory.md. The sums cancel heavily, and nothing is rounded.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from weylwalk.model.family import ClosedWalk, FamilyAmplitude
from weylwalk.model.walks import Weyl

Gaussian = tuple[int, int]
Site = tuple[int, ...]


def _krawtchouk(j: int, x: int) -> Iterator[int]:
    """Kr(j, l, (j − x)/2) for l = 0 to j."""
    before, now = 0, math.comb(j, (j - x) // 2)
    for sines in range(j + 1):
        yield now
        before, now = now, (x * now - sines * before) // max(1, j - sines)


def _power_in_3d(j: int, h: Site, sign: int) -> Gaussian:
    """8^j times the coefficient of e^(ik·h) in d^j, by equation (18)."""
    parts, binomial = [0, 0, 0, 0], 1
    for sines, (a, b, c) in enumerate(zip(*(_krawtchouk(j, x) for x in h), strict=True)):
        parts[-sign * sines % 4] += binomial * a * (b * c)
        binomial = binomial * (j - sines) // (sines + 1)
    return parts[0] - parts[2], parts[1] - parts[3]


def _chebyshev(walk: ClosedWalk, pulse: Callable[[], None], m: int, h: Site) -> Gaussian:
    """Ĝ_m(h) of equation (19). Each term comes from the one before, by small factors alone."""
    least, (_, p, q) = max(map(abs, h)), walk.integers
    if least > m or any((x + m) % 2 for x in h):
        return 0, 0
    q <<= 2 * (walk.dimension - 1)
    plain, r = h if walk.dimension < 3 else (), (m - least) // 2
    term = (-q) ** r * p ** (least // 2) * math.comb(m - r, r)
    term *= math.prod(math.comb(least, (least - x) // 2) for x in plain)
    re = im = 0
    for j in range(least, m + 1, 2):
        pulse()
        if plain:
            re += term
        else:
            a, b = _power_in_3d(j, h, 1 if walk.chirality == "+" else -1)
            re, im = re + term * a, im + term * b
        up = -p * r * (m - r + 1) * ((j + 1) * (j + 2)) ** len(plain)
        down = q * (j + 1) * (j + 2) * math.prod(((j + 2) ** 2 - x * x) // 4 for x in plain)
        term, r = term * up // down, r - 1
    return re, im


def _hops(walk: ClosedWalk) -> Iterator[tuple[Site, np.ndarray]]:
    """Those of diag(W, W†), or of W alone, times 2^dimension: matrices of small Gaussian integers."""
    if walk.dimension == 1:
        hops, matrices = np.array([[1]]), np.ones((1, 1, 1), complex)
    else:
        stencil = Weyl.parse({"chirality": walk.chirality, "dimension": walk.dimension}).stencil()
        hops, matrices = stencil.hops, stencil.matrices
    for hop, matrix in zip(hops, matrices * 2**walk.dimension, strict=True):
        if walk.kind == "weyl":
            yield tuple(hop.tolist()), matrix
        else:
            yield tuple(hop.tolist()), np.kron([[1, 0], [0, 0]], matrix)
            yield tuple((-hop).tolist()), np.kron([[0, 0], [0, 1]], matrix.conj().T)


def _numerators(walk: ClosedWalk, t: int, at: Site, pulse: Callable[[], None]) -> tuple[Gaussian, ...]:
    (mu, p, q), d, identity = walk.integers, walk.dimension, np.eye(walk.size, dtype=complex)
    g, h = cache(partial(_chebyshev, walk, pulse)), tuple(-x for x in at)
    terms = [
        (matrix, p ** ((t - 1) % 2), g(t - 1, tuple(x - step for x, step in zip(h, hop, strict=True))))
        for hop, matrix in _hops(walk)
    ]
    terms += [(identity, -q << 2 * d - 1, g(t - 2, h))]
    terms += [(1j * np.roll(identity, walk.size // 2, axis=0), mu << d, g(t - 1, h))] if mu else []
    terms = terms if t else [(identity, 2, (not any(at), 0))]
    total = np.zeros((2, walk.size**2), object)
    for matrix, factor, (re, im) in terms:
        a, b = (np.rint(part.ravel()).astype(int).astype(object) for part in (matrix.real, matrix.imag))
        total += np.array([a * re - b * im, a * im + b * re]) * factor
    return tuple(zip(*total.tolist(), strict=True))


def family_amplitudes(
    walk: ClosedWalk, t: int, sites: Sequence[Site], progress: Callable[[float], None] = lambda done: None
) -> list[FamilyAmplitude]:
    return [
        FamilyAmplitude(walk, t, at, _numerators(walk, t, at, partial(progress, n / len(sites))))
        for n, at in enumerate(sites)
    ]
