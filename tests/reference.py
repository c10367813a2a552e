"""Plain references that share no code with the product: the paper's matrices, and sums over sites."""

import json
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
PROPAGATORS = json.loads((DATA / "propagator.json").read_text())["cases"]
HIPERWALK = json.loads((DATA / "hiperwalk.json").read_text())
SX, SY, SZ = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.array([[1, 0], [0, -1]])


def paper_hops(chirality):
    zeta = (1 + (1j if chirality == "+" else -1j)) / 4
    pairs = {
        (1, 1, 1): ([[1, 0], [1, 0]], [[0, -1], [0, 1]]),
        (1, -1, -1): ([[0, 1], [0, 1]], [[1, 0], [-1, 0]]),
        (-1, 1, -1): ([[0, -1], [0, 1]], [[1, 0], [1, 0]]),
        (-1, -1, 1): ([[1, 0], [-1, 0]], [[0, 1], [0, 1]]),
    }
    hops = {}
    for h, (forward, backward) in pairs.items():
        hops[h] = zeta.conjugate() * np.array(forward)
        hops[tuple(-x for x in h)] = zeta * np.array(backward)
    return hops


def hops_of(walk):
    kind, d, chirality = walk.get("kind", "weyl"), walk.get("dimension", 3), walk.get("chirality", "+")
    if kind == "custom":
        return {tuple(hop["h"]): np.array(hop["matrix"]) for hop in walk["hops"]}
    if kind == "coined":
        n, h2 = 2 * d, np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        named = {
            "hadamard": reduce(np.kron, [h2] * d),
            "grover": 2 / n - np.eye(n),
            "fourier": np.fft.ifft(np.eye(n), norm="ortho"),
        }
        coin = named[walk["coin"]] if isinstance(walk["coin"], str) else np.array(walk["coin"])
        hops = {}
        for axis, back in product(range(d), (0, 1)):
            move, out = (
                np.eye(d, dtype=int)[axis] * (1 - 2 * back),
                1 - back if walk.get("shift") == "flip-flop" else back,
            )
            hops[tuple(-move)] = np.outer(np.eye(n)[2 * axis + out], coin[2 * axis + back])
        return hops
    sy = SY if chirality == "+" else -SY
    plane = {(a, b): (np.eye(2) + a * SX) @ (np.eye(2) + b * sy) / 4 for a in (1, -1) for b in (1, -1)}
    weyl = {3: paper_hops(chirality), 2: plane, 1: {(1,): np.eye(1), (-1,): np.zeros((1, 1))}}[d]
    if kind == "weyl":
        return weyl
    m, zero = walk["mass"], np.zeros_like(weyl[(1,) * d])
    hops = {
        h: np.sqrt(1 - m * m) * np.block([[a, zero], [zero, weyl[tuple(-x for x in h)].conj().T]])
        for h, a in weyl.items()
    }
    return hops | {(0,) * d: 1j * m * np.kron(SX, np.eye(len(zero)))}


def axes_of(period):
    return np.meshgrid(*(np.arange(p) - p // 2 for p in period), indexing="ij")


def dense(state, period):
    """(component, x, y, z) at unit spacing over [−period/2, period/2)."""
    positions, amplitudes = state.sites()
    array = np.zeros((state.components, *period), complex)
    np.add.at(array, (slice(None), *((positions + np.array(period) // 2) % period).T), amplitudes.T)
    return array


def roll_steps(psi, hops, t, after=lambda psi: psi):
    axes = tuple(range(1, psi.ndim))
    for _ in range(t):
        psi = after(sum(np.tensordot(a, np.roll(psi, [-x for x in h], axes), 1) for h, a in hops.items()))
    return psi


def walk_matrix(hops, period):
    """W = Σ_h A_h ⊗ T_h as one dense matrix."""
    return sum(
        reduce(np.kron, [a, *(np.roll(np.eye(p), x, axis=1) for x, p in zip(h, period, strict=True))])
        for h, a in hops.items()
    )


def random_sites(rng, extent, components, body_centred=True, parities=(0, 1)):
    sites = np.array(list(product(*(range(-(n // 2), n - n // 2) for n in extent))))
    if body_centred:
        sites = sites[(sites % 2 == sites[:, :1] % 2).all(axis=1) & np.isin(sites[:, 0] % 2, parities)]
    values = rng.normal(size=(len(sites), components, 2)) @ [1, 1j]
    return sites, values / np.linalg.norm(values)


def random_unitary(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n, 2)) @ [1, 1j])[0]
