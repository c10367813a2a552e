"""Every method, on every back end, against the paper's eight matrices and outside values."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from reference import HIPERWALK, PROPAGATORS, dense, paper_hops, random_sites, roll_steps, walk_matrix
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.backends.cpu.stepping import tiling
from weylwalk_worker.methods import point, spectral

METHODS = ["step", "spectral", "pathsum"]
CPU = CpuBackend()


def random_state(extent, seed=0, **options):
    return ww.from_sites(*random_sites(np.random.default_rng(seed), extent, 2, **options))


def check(result, start, chirality, box, tolerance=1e-13):
    psi, t = dense(start, box), 0
    for time in result.times:
        psi, t = roll_steps(psi, paper_hops(chirality), time - t), time
        assert np.abs(dense(result.snapshot(t), box) - psi).max() < tolerance


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chirality", "+-")
@pytest.mark.parametrize("period", [None, (2, 2, 2), (2, 4, 6), (12, 2, 10), (18, 16, 22)])
def test_random_states(evolve, method, chirality, period):
    start = random_state(period or (5, 3, 4))
    keys = {"walk": {"chirality": chirality}, "lattice": {"period": period}}
    result = evolve(start, t=13, snapshots=[0, 1, 6], method=method, **keys)
    assert result.times == [0, 1, 6, 13]
    check(result, start, chirality, period or (34, 34, 34))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("period", [None, (8, 6, 20)])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-13), ("single", 1e-6)])
def test_points_in_both_precisions(evolve, method, period, precision, tolerance):
    source = ww.point((1, -3, 5), [3, "4i"])
    result = evolve(
        source, t=9, snapshots=[0, 4], method=method, precision=precision, lattice={"period": period}
    )
    assert result.snapshot().sites()[1].dtype == {"double": np.complex128, "single": np.complex64}[precision]
    check(result, ww.from_sites([[1, -3, 5]], [[0.6, 0.8j]]), "+", period or (32, 32, 32), tolerance)


@pytest.mark.parametrize("period", [None, (128, 100, 52)])
def test_threads_tiles_and_sweeps_change_no_bit(evolve_on, monkeypatch, period):
    start, keys = (
        random_state(period or (60, 40, 40), parities=[1]),
        {"t": 27, "method": "step", "lattice": {"period": period}},
    )
    plain = evolve_on(CpuBackend(1), start, snapshot_every=1, **keys).snapshot().sites()[1]
    monkeypatch.setattr(tiling, "LINE_BYTES", 20_000)
    monkeypatch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1)
    assert np.array_equal(evolve_on(CpuBackend(3), start, **keys).snapshot().sites()[1], plain)
    assert (
        np.abs(evolve_on(CPU, start, **keys | {"method": "spectral"}).snapshot().sites()[1] - plain).max()
        < 1e-15
    )


@pytest.mark.parametrize("method", ["step", "spectral"])
@pytest.mark.parametrize("case", HIPERWALK["weyl"], ids=lambda case: case["t"])
def test_values_from_hiperwalk(evolve, method, case):
    values = ww.observe(evolve(ww.point(spinor=case["spinor"]), t=case["t"], method=method).snapshot())
    assert values["return_probability"] == pytest.approx(case["p_origin"], rel=1e-11, abs=0)
    assert values["mean"][2] == pytest.approx(case["mean_z"], rel=0, abs=5e-8)


def matrix_of(case):
    return np.array(case["propagator"]) @ [1, 1j]


@pytest.mark.parametrize("method", ["step", "spectral"])
@pytest.mark.parametrize(
    "case", [case for case in PROPAGATORS if case["t"] <= 200], ids=lambda case: case["t"]
)
def test_exact_propagators(evolve_on, method, case):
    for column, spinor in enumerate(np.eye(2)):
        result = evolve_on(
            CPU, ww.point(spinor=spinor), t=case["t"], method=method, walk={"chirality": case["chirality"]}
        )
        assert np.abs(result.snapshot().at(case["at"]) - matrix_of(case)[:, column]).max() < 1e-13


def test_a_plane_at_t_1000(evolve_on):
    case = PROPAGATORS[-1]
    keys = {"walk": {"chirality": case["chirality"]}, "region": {"z": [case["at"][2]] * 2}}
    state = evolve_on(CPU, ww.point(spinor=[0.6, 0.8j]), t=1000, **keys).snapshot()
    assert state.size == 1001**2
    assert np.abs(state.at(case["at"]) - matrix_of(case) @ [0.6, 0.8j]).max() < 1e-13


def test_the_norm_holds_for_10000_steps(evolve):
    result = evolve(random_state((8, 12, 10)), t=10_000, method="step", lattice={"period": (8, 12, 10)})
    assert abs(result.snapshot().norm() - 1) < 1e-11


@pytest.mark.parametrize("period", [(2, 2, 6), (8, 12, 10), (36, 40, 6)])
def test_a_small_torus_swept_many_times_at_once_changes_no_bit(evolve_on, monkeypatch, period):
    start, keys = random_state(period), {"t": 1001, "method": "step", "lattice": {"period": period}}
    at_once = evolve_on(CPU, start, snapshots=[77], **keys).snapshot().sites()[1]
    monkeypatch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1e-9)
    assert np.array_equal(at_once, evolve_on(CPU, start, **keys).snapshot().sites()[1])


def test_single_precision_neither_overflows_nor_fades(evolve):
    result = evolve(ww.point(), t=3001, method="step", precision="single", lattice={"period": (8, 8, 12)})
    assert abs(result.snapshot().norm() - 1) < 1e-4


@given(
    seed=st.integers(0, 1000),
    chirality=st.sampled_from("+-"),
    period=st.none() | st.tuples(*[st.sampled_from([2, 4, 6, 8, 10])] * 3),
    times=st.tuples(st.integers(0, 9), st.integers(0, 9)),
    methods=st.permutations(METHODS),
)
def test_methods_agree_and_compose(evolve, seed, chirality, period, times, methods):
    start, keys = (
        random_state(period or (3, 4, 5), seed),
        {"walk": {"chirality": chirality}, "lattice": {"period": period}},
    )
    half = evolve(start, t=times[0], method=methods[0], **keys).snapshot()
    two = evolve(half, t=times[1], method=methods[1], **keys).snapshot()
    one = evolve(start, t=sum(times), method=methods[2], **keys).snapshot()
    assert np.abs(dense(two, period or (44,) * 3) - dense(one, period or (44,) * 3)).max() < 1e-12


def test_pathsum_equals_step_at_t_128(evolve_on):
    first, second = (
        evolve_on(CPU, random_state((5, 5, 7), parities=[0]), t=128, method=m).snapshot()
        for m in ("step", "pathsum")
    )
    assert np.abs(first.sites()[1] - second.sites()[1]).max() < 1e-13


def test_a_million_steps_against_a_high_precision_power(evolve):
    period = (2, 6, 10)
    start = random_state(period)
    sites = np.flatnonzero(dense(start, period))
    with mpmath.workdps(40):
        power = mpmath.matrix(walk_matrix(paper_hops("+"), period)[np.ix_(sites, sites)]) ** 2
        even = [i for i, site in enumerate(sites) if site % 2]
        power = mpmath.matrix([[power[i, j] for j in even] for i in even]) ** 500_000
        expected = np.array(
            (power * mpmath.matrix(dense(start, period).ravel()[sites[even]])).tolist(), complex
        ).ravel()
    found = dense(evolve(start, t=10**6, method="spectral", lattice={"period": period}).snapshot(), period)
    assert np.abs(found.ravel()[sites[even]] - expected).max() < 1e-8


REGIONS = [
    {"z": [2, 2]},
    {"x": [-4, -4]},
    {"x": [0, 0], "y": [2, 2]},
    {"x": [-3, 2], "y": [1, 5], "z": [-6, -1]},
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("region", REGIONS, ids=str)
@pytest.mark.parametrize("period", [None, (12, 14, 16)])
@pytest.mark.parametrize("tight", [False, True])
def test_a_region_is_that_part_of_the_whole(evolve, monkeypatch, method, region, period, tight):
    for module in (spectral, point) if tight else ():
        monkeypatch.setattr(module, "SMALL_BYTES", 64)
        monkeypatch.setattr(module, "SLAB_BYTES", 64)
    for start in (ww.point(spinor=[1, 2j]), random_state((4, 5, 3))):
        keys = {"t": 10, "snapshots": [6], "lattice": {"period": period}}
        whole, part = (
            evolve(start, method="step", **keys),
            evolve(start, method=method, region=region, **keys),
        )
        for t in (6, 10):
            expected, found = (
                whole.snapshot(t).crop(part.snapshot(t).window).sites(),
                part.snapshot(t).sites(),
            )
            assert len(found[0]) and np.array_equal(found[0], expected[0])
            assert np.abs(found[1] - expected[1]).max() < 1e-13


def test_a_large_spectrum_is_shared_by_halves(evolve, monkeypatch):
    monkeypatch.setattr(spectral, "SMALL_BYTES", 64)
    keys = {"t": 9, "observe_every": 3, "lattice": {"period": (20, 8, 8)}}
    monkeypatch.setattr("weylwalk_worker.methods.evolver._SLAB_SITES", 32)
    first, second = (
        evolve(random_state((20, 8, 8)), method=method, **keys).observe() for method in ("step", "spectral")
    )
    assert np.abs(first["covariance"] - second["covariance"]).max() < 1e-11


@pytest.mark.parametrize("walk", [{}, {"chirality": "-"}, {"dimension": 2}, {"kind": "dirac", "mass": 0.4}])
@pytest.mark.parametrize("band", "+-")
def test_a_plane_wave_in_a_band_only_turns(evolve, walk, band):
    period = (8, 12, 16)[: walk.get("dimension", 3)]
    k, s = 2 * np.pi / np.array(period), -1 if walk.get("chirality") == "-" else 1
    d = np.cos(k).prod() - s * np.sin(k).prod() * (len(k) == 3)
    omega = np.arccos(d * np.sqrt(1 - walk.get("mass", 0) ** 2)) * (1 if band == "+" else -1)
    result = evolve(
        ww.plane_wave(k.round(4), band=band), t=6, snapshots=[0], walk=walk, lattice={"period": period}
    )
    assert ww.overlap(result.snapshot(0), result.snapshot(6)) == pytest.approx(np.exp(-6j * omega), abs=1e-13)


def test_a_gaussian_is_the_stated_function(evolve):
    state = evolve(
        ww.gaussian([3, 4, 5], center=[2, 0, -4], k0=[0.1, 0.2, 0.3], spinor=[1, 1j], cutoff=8), t=0
    ).snapshot()
    x, psi = state.sites()
    expected = np.exp(-(((x - [2, 0, -4]) / [6, 8, 10]) ** 2).sum(axis=1) + 1j * x @ [0.1, 0.2, 0.3])[
        :, None
    ] * [1, 1j]
    assert np.abs(psi - expected / np.linalg.norm(expected)).max() < 1e-15
    assert np.diag(ww.observe(state)["covariance"]) == pytest.approx([9, 16, 25], rel=1e-3)
