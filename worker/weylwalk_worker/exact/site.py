"""R_ab at single sites, in O(t²) operations per prime and with no table.

This is equation (14) of docs/theory.md. With N = K₁ if a′ = 0 and t − K₁ if a′ = 1, both halves of the sum
over a′ have one form,

    Σ_p ± Kr(t, K₁ + K₂ − 2j, K₃) Σ_n u(n) · Kr(N, n, p) · Kr(t − 1 − N, n − [a ≠ a′], K₂ − p − b),

with j = p for a′ = 0 and j = K₂ − p for a′ = 1. The kernel `site_sums` does the sum over n. It takes the
three rows n = 0 as `starts` (prime, 3, p), and per n the two u and the recurrences' two coefficients as
`weights` (prime, n, 4). It returns (prime, 2·[a ≠ a′] + b, p).
"""

from collections.abc import Callable, Sequence

import numpy as np

from weylwalk.model.coefficients import counts, in_cone
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.moduli import Factorials, Moduli


def _residues(backend: Backend, numbers: Factorials, t: int, k1: int, k2: int, k3: int) -> np.ndarray:
    """R_ab at the counts K₁, K₂ and K₃, as (prime, 2a + b), by equation (14). `nu` is its N."""
    xp, prime = backend.xp, numbers.p
    primes = xp.asarray(prime[:, 0].astype(float))
    first = xp.asarray(numbers.centred(numbers.binomial(t, np.array([k3]))))
    column = backend.to_host(backend.residues.krawtchouk(t, t + 1, range(k3, k3 + 1), primes, first))[..., 0]
    column = column.astype(np.int64) * numbers.unscale(t, np.arange(t + 1)) % prime
    r = np.zeros((len(prime), 2, 2), np.int64)
    for last_bit, nu in enumerate((k1, t - k1)):
        nv = t - 1 - nu
        lo, hi = max(0, k2 - 1 - nv), min(nu, k2)
        if nv < 0 or hi < lo:
            continue
        p, n = lo + np.arange(-(-(hi - lo + 1) // 8) * 8), np.arange(min(nu, t - nu) + 1)
        starts = [numbers.binomial(nu, p), numbers.binomial(nv, k2 - p), numbers.binomial(nv, k2 - p - 1)]
        weights = [*numbers.weights(nu, t), -n * (nu - n + 1), -n * (nv - n + 1)]
        sums = backend.residues.site_sums(
            (nu, nv, lo, k2),
            primes,
            xp.asarray(np.stack([numbers.centred(row) for row in starts], axis=1), order="C"),
            xp.asarray(np.stack([numbers.centred(row) for row in weights], axis=2), order="C"),
        )
        j = k2 - p if last_bit else p
        # Where this index leaves 0..t, the sums that it multiplies are 0.
        outer = column[:, np.clip(k1 + k2 - 2 * j, 0, t)] * (1 - 2 * (j % 2))
        totals = (backend.to_host(sums).astype(np.int64) * outer[:, None]).sum(axis=2) % prime
        r[:, last_bit] += totals[:, :2]
        r[:, 1 - last_bit] += totals[:, 2:] * [1, -1]
    return r.reshape(-1, 4)


def site_limbs(
    backend: Backend,
    t: int,
    sites: Sequence[Sequence[int]],
    progress: Callable[[float], None] = lambda done: None,
) -> np.ndarray:
    """R_ab as limbs (site, 4, limb)."""
    moduli = Moduli(backend, t)
    inside = [i for i, site in enumerate(sites) if in_cone(t, site)]
    limbs = np.zeros((len(sites), 4, moduli.limbs), np.uint16)
    if t == 0 or not inside:
        limbs[inside, :, 0] = 1
        return limbs
    y = np.zeros((len(moduli.primes), 4, len(inside)))
    batch = max(backend.width, 2 * 10**9 // t**2) if backend.name == "cpu" else 256
    for start in range(0, len(y), batch):
        chosen = slice(start, start + batch)
        numbers = Factorials(moduli.primes[chosen], t)
        for n, i in enumerate(inside):
            progress((start + len(numbers.p) * n / len(inside)) / len(y))
            r = _residues(backend, numbers, t, *counts(t, sites[i]))
            y[chosen, :, n] = numbers.centred(r * moduli.weights[chosen, None])
    limbs[inside] = moduli.rebuild(backend.xp.asarray(y))[0].transpose(1, 0, 2)
    return limbs
