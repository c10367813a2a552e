"""The whole family of walks and on-site terms, against one dense matrix each."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import weylwalk as ww
from reference import (
    HIPERWALK,
    axes_of,
    dense,
    hops_of,
    random_sites,
    random_unitary,
    roll_steps,
    walk_matrix,
)
from tiers import exhaustive
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.backends.cpu.stepping import compiling, tiling

WALKS = {
    "weyl3": ({}, (4, 6, 4)),
    "weyl2": ({"dimension": 2}, (6, 10)),
    "weyl2-": ({"dimension": 2, "chirality": "-"}, (2, 4)),
    "dirac1": ({"kind": "dirac", "dimension": 1, "mass": 0.3}, (22,)),
    "dirac2": ({"kind": "dirac", "dimension": 2, "mass": 0.6}, (4, 12)),
    "dirac3": ({"kind": "dirac", "mass": 0.2, "chirality": "-"}, (4, 2, 6)),
    "hadamard": ({"kind": "coined", "dimension": 1, "coin": "hadamard"}, (7,)),
    "hadamard2": ({"kind": "coined", "dimension": 2, "coin": "hadamard"}, (1, 9)),
    "grover": ({"kind": "coined", "dimension": 2, "coin": "grover", "shift": "flip-flop"}, (5, 6)),
    "fourier": ({"kind": "coined", "dimension": 3, "coin": "fourier"}, (4, 3, 4)),
    "coin": ({"kind": "coined", "dimension": 1, "coin": [[0.6, 0.8j], [0.8j, 0.6]]}, (10,)),
}


def start_for(walk, extent, seed=0):
    size = len(next(iter(hops_of(walk).values())))
    centred = walk.get("kind", "weyl") in ("weyl", "dirac") and len(extent) > 1
    return ww.from_sites(*random_sites(np.random.default_rng(seed), extent, size, centred))


def by_matrix(start, walk, period, t, after=lambda psi: psi):
    matrix, psi = walk_matrix(hops_of(walk), period), dense(start, period)
    for _ in range(t):
        psi = after((matrix @ psi.ravel()).reshape(psi.shape))
    return psi


def test_the_reference_weyl_walk_in_the_plane_is_the_stated_product():
    from scipy.linalg import expm

    from reference import SX, SY

    symbol = sum(np.exp(1j * np.dot([0.3, 0.7], h)) * a for h, a in hops_of({"dimension": 2}).items())
    assert np.abs(symbol - expm(0.3j * SX) @ expm(0.7j * SY)).max() < 1e-15


@pytest.mark.parametrize("method", ["step", "spectral"])
@pytest.mark.parametrize("name", WALKS)
def test_free_walks(evolve, method, name):
    walk, period = WALKS[name]
    start = start_for(walk, period)
    result = evolve(start, t=9, snapshots=[0, 4], walk=walk, lattice={"period": period}, method=method)
    for t in result.times:
        assert np.abs(dense(result.snapshot(t), period) - by_matrix(start, walk, period, t)).max() < 1e-12
    d, spinor = len(period), np.arange(1, start.components + 1) * 1j ** np.arange(start.components)
    small, one = start_for(walk, (3, 4, 2)[:d]), ww.from_sites([[1] * d], [spinor / np.linalg.norm(spinor)])
    for given_as, state in ((small, small), (ww.point([1] * d, spinor), one)):
        result = evolve(given_as, t=5, snapshots=[0, 2], walk=walk, method=method)
        for t in result.times:
            expected = roll_steps(dense(state, (18,) * d), hops_of(walk), t)
            assert np.abs(dense(result.snapshot(t), (18,) * d) - expected).max() < 1e-12
        window = evolve(given_as, t=5, walk=walk, method=method, region={"x": [-2, 1]}).snapshot()
        assert np.abs(dense(window, (18,) * d)[:, 7:11] - expected[:, 7:11]).max() < 1e-12


def splitmix(seed, site):
    def mix(h):
        h = (h + 0x9E3779B97F4A7C15) % 2**64
        h = (h ^ h >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        h = (h ^ h >> 27) * 0x94D049BB133111EB % 2**64
        return h ^ h >> 31

    h = mix(seed)
    for x in site:
        h = mix(h ^ int(x) % 2**64)
    return (h >> 11) / 2**53 - 0.5


@pytest.mark.parametrize("name", [*WALKS][::2] + exhaustive(*[*WALKS][1::2]))
@pytest.mark.parametrize("torus", [True, False])
def test_all_on_site_terms_together(evolve, tmp_path, name, torus):
    walk, period = WALKS[name]
    d = len(period)
    box = period if torus else (16,) * d
    start, x = start_for(walk, period if torus else (3, 4, 2)[:d]), axes_of(box)
    sites = np.stack(x, axis=-1).reshape(-1, d)
    from_file = np.random.default_rng(1).normal(size=box)
    np.savez(tmp_path / "phi.npz", positions=sites, phi=from_file.ravel())
    gradient, axis = [0.1, -0.2, 0.3][:d], int(np.argmax(box))
    potential = [
        {"kind": "linear", "gradient": gradient},
        {"kind": "step", "height": 0.7, "axis": "xyz"[d - 1], "at": 1},
        {"kind": "disorder", "strength": 2, "seed": 7},
        {"kind": "file", "path": tmp_path / "phi.npz"},
    ]
    phi = (
        np.tensordot(gradient, x, 1)
        + 0.7 * (x[-1] >= 1)
        + from_file
        + 2 * np.reshape([splitmix(7, s) for s in sites], box)
    )
    inside = np.minimum(x[axis] + 2, 1 - x[axis])
    damping = np.select([inside < 0, inside == 0], [0, np.cos(np.pi / 4) ** 0.5], 1)

    def after(psi):
        return psi * np.exp(-1j * (phi + 9 * (np.abs(psi) ** 2).sum(axis=0))) * damping

    absorber = {"xyz"[axis]: [-2, 1], "width": 1, "strength": 0.5}
    keys = {
        "potential": potential,
        "nonlinearity": 9,
        "absorber": absorber,
        "lattice": {"period": period if torus else None},
    }
    result = evolve(start, t=5, walk=walk, observe_every=1, **keys)
    expected = (
        by_matrix(start, walk, box, 5, after)
        if torus
        else roll_steps(dense(start, box), hops_of(walk), 5, after)
    )
    assert np.abs(dense(result.snapshot(), box) - expected).max() < 1e-12
    series = result.observe()
    assert series["absorbed"][-1] > 0.05
    assert np.abs(series["norm"] + series["absorbed"] - 1).max() < 1e-12


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 2e-5)])
@pytest.mark.parametrize("term", ["potential", "nonlinearity"])
def test_single_terms(evolve, precision, tolerance, term):
    walk, period = WALKS["dirac1"]
    start = start_for(walk, period)
    keys = {term: {"kind": "linear", "gradient": [0.3]} if term == "potential" else 150}

    def after(psi):
        return psi * np.exp(
            -1j * (0.3 * axes_of(period)[0] if term == "potential" else 150 * (np.abs(psi) ** 2).sum(axis=0))
        )

    result = evolve(start, t=2, walk=walk, lattice={"period": period}, precision=precision, **keys)
    assert (
        np.abs(dense(result.snapshot(), period) - by_matrix(start, walk, period, 2, after)).max() < tolerance
    )


@pytest.mark.parametrize("name", ["dirac1", "grover", "dirac3"])
def test_threads_change_no_bit(evolve_on, monkeypatch, name):
    walk, period = WALKS[name]
    period = tuple(3 * n for n in period)
    monkeypatch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1)
    for lattice in ({}, {"period": period}):
        one, three = (
            evolve_on(CpuBackend(n), start_for(walk, period), t=7, walk=walk, lattice=lattice, method="step")
            for n in (1, 3)
        )
        assert np.array_equal(one.snapshot().sites()[1], three.snapshot().sites()[1])


LONG_HOPS = {
    "kind": "custom",
    "hops": [
        {"h": [5, 1], "matrix": [[0.6, 0.8j], [0, 0]]},
        {"h": [-2, 0], "matrix": [[0, 0], [0.8j, 0.6]]},
    ],
}


@pytest.mark.parametrize("walk", [WALKS["grover"][0], WALKS["dirac2"][0], LONG_HOPS], ids=lambda w: w["kind"])
@pytest.mark.parametrize("period", [None, (4, 6), (26, 6), (190, 10)])
def test_tiles_and_sweeps_change_no_bit(evolve_on, monkeypatch, walk, period):
    start, keys = start_for(walk, period or (9, 5)), {"t": 45, "walk": walk, "lattice": {"period": period}}
    keys |= {"nonlinearity": 3, "absorber": {"y": [-3, 2], "width": 1}}
    plain = evolve_on(CpuBackend(1), start, observe_every=45, **keys)
    monkeypatch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1)
    monkeypatch.setattr(tiling, "ROW_BYTES", 0)
    absorbed = set()
    for threads, every in ((1, 45), (3, 45), (2, 7)):
        result = evolve_on(CpuBackend(threads), start, observe_every=every, **keys)
        assert np.array_equal(result.snapshot().sites()[1], plain.snapshot().sites()[1])
        absorbed.add(float(result.observe()["absorbed"][-1]))
    assert list(absorbed) == [float(plain.observe()["absorbed"][-1])]


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), torus=st.booleans())
@pytest.mark.parametrize(("d", "size"), [(1, 3), (2, 3), (3, 2)])
def test_random_unitary_walks(evolve, seed, d, size, torus):
    """Products of coins and shifts are unitary. The shifts are drawn once, as each needs its own kernel."""
    rng, shifts, hops = np.random.default_rng(seed), np.random.default_rng(d), {(0,) * d: np.eye(size)}
    for _ in range(2):
        coin, moves, later = random_unitary(rng, size), shifts.integers(-1, 2, (size, d)), {}
        for (h, a), row in product(hops.items(), range(size)):
            key = tuple((moves[row] + h).tolist())
            later[key] = later.get(key, 0) + np.outer(np.eye(size)[row], coin[row]) @ a
        hops = later
    walk = {"kind": "custom", "hops": [{"h": h, "matrix": a} for h, a in hops.items()]}
    period = tuple(rng.integers(1, 7, d).tolist()) if torus else None
    start, box = start_for(walk, period or (3,) * d, seed), period or (24,) * d
    expected = by_matrix(start, walk, box, 5) if torus else roll_steps(dense(start, box), hops, 5)
    for method in ("step", "spectral"):
        found = evolve(start, t=5, walk=walk, lattice={"period": period}, method=method).snapshot()
        assert np.abs(dense(found, box) - expected).max() < 1e-12


@pytest.mark.parametrize("method", ["step", "spectral"])
def test_values_from_hiperwalk(evolve, method):
    for case in HIPERWALK["hadamard_line"] + HIPERWALK["grover_grid"]:
        walk = {"kind": "coined"} | (
            {"dimension": 2, "coin": "grover", "shift": case["shift"]} if "shift" in case else {}
        )
        state = evolve(ww.point(spinor=case["spinor"]), t=case["t"], walk=walk, method=method).snapshot()
        values, p = ww.observe(state), ww.marginal(state)
        found = {
            "mean": values["mean"][0],
            "sd": values["covariance"][0, 0] ** 0.5,
            "p_origin": values["return_probability"],
        }
        found |= {"p_max": float(p.max()), "p_max_at": int(p.idxmax())}
        for name in set(case) - {"spinor", "t", "shift"}:
            assert found[name] == pytest.approx(
                case[name], rel=0, abs=1e-10 if name in ("mean", "sd") else 1e-12
            )


@pytest.mark.parametrize(
    "job",
    [
        lambda v: {"walk": {"kind": "dirac", "dimension": 1, "mass": v}},
        lambda v: {"walk": {"kind": "coined", "coin": "rotation", "angle": v}},
        lambda v: {
            "walk": {
                "kind": "coined",
                "coin": [[np.cos(v + 0.1), np.sin(v + 0.1)], [np.sin(v + 0.1), -np.cos(v + 0.1)]],
            }
        },
        lambda v: {
            "walk": {"kind": "coined"},
            "potential": {"kind": "disorder", "strength": v, "seed": int(9 * v)},
        },
        lambda v: {"walk": ww.Layers([ww.Coin("rx", "a*x*t"), ww.Shift([1, 0])]), "parameters": {"a": v}},
    ],
    ids=["mass", "angle", "matrix", "disorder", "parameter"],
)
def test_a_sweep_compiles_once(evolve_on, job):
    counts = set()
    for value in (0.5, 0, 1):
        evolve_on(CpuBackend(), ww.point(), t=2, method="step", **job(value))
        counts.add(compiling.compiled.cache_info().misses)
    assert len(counts) == 1


def test_disorder_depends_on_seed_and_site_alone(evolve_on):
    def phases(**box):
        keys = {
            "walk": ww.Layers([ww.Shift([[0, 0]])]),
            "potential": {"kind": "disorder", "strength": 2, "seed": 3},
        }
        return -np.angle(
            evolve_on(CpuBackend(), ww.formula(["1"], **box), t=1, **keys).snapshot().to_xarray()[0]
        )

    large = phases(x=[-100, 99], y=[-100, 99])
    assert np.abs(phases(x=[1, 5], y=[-4, 4]) - large[101:106, 96:105]).max() < 1e-15
    assert large.var() == pytest.approx(1 / 3, rel=0.02)
    assert abs(np.mean(large[1:] * large[:-1])) < 0.01
