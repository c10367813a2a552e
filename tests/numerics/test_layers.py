"""Layered walks with formulas, against stored vectors and a plain NumPy loop."""

import json
import tomllib

import numpy as np
import pytest

import weylwalk as ww
from layered import Loop, random_job
from no_gpu.host import HostRuntime
from reference import DATA, dense
from resuming import stepped
from tiers import exhaustive
from weylwalk.client.prepare import prepare
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.backends.cpu.stepping import compiling, tiling
from weylwalk_worker.backends.cuda.backend import CudaBackend

VECTORS = json.loads((DATA / "layers.json").read_text())["cases"]


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_stored_vectors(evolve, case):
    job = tomllib.loads(case["job"])
    result, period = evolve(job), job["lattice"]["period"]
    expected = ww.from_sites(case["positions"], np.array(case["amplitudes"]) @ [1, 1j])
    assert np.abs(dense(result.snapshot(), period) - dense(expected, period)).max() < 1e-12
    if case["absorbed"]:
        assert float(result.observe()["absorbed"][-1]) == pytest.approx(case["absorbed"], rel=0, abs=1e-12)


def compare(evolve, seed, precision="double", tolerance=1e-12):
    job, loop = random_job(seed)
    result = evolve(job, precision=precision, snapshots=[1], observe_every=1)
    series, box = result.observe(), loop.psi.shape[1:]
    for t in range(job["t"] + 1):
        psi, p, row = loop.run(job["walk"]["layers"], t), loop.density, series.sel(t=t)
        if t in result.times:
            assert np.abs(dense(result.snapshot(t), box) - psi).max() < tolerance
        expected = {
            "norm": p.sum(),
            "first": (np.abs(psi[0]) ** 2).sum(),
            "Far": (loop.value("x**2 + t*V") * p).sum(),
        }
        expected |= {"return_probability": p[tuple(n // 2 for n in box)]}
        expected |= {"participation_ratio": p.sum() ** 2 / (p**2).sum()} if p.sum() > 1e-6 else {}
        expected |= {"absorbed": sum(loop.absorbed.values())} if loop.absorbed else {}
        expected |= {name: value for name, value in loop.absorbed.items() if name}
        for name, value in expected.items():
            assert float(row[name]) == pytest.approx(value, rel=10 * tolerance, abs=10 * tolerance), (name, t)


@pytest.mark.parametrize("seed", range(12))
def test_random_layers(evolve, seed):
    compare(evolve, seed)


@pytest.mark.parametrize("seed", range(12, 15))
def test_random_layers_in_single_precision(evolve, seed):
    compare(evolve, seed, "single", 1e-5)


@pytest.mark.parametrize("seed", [*range(15, 27), *exhaustive(*range(27, 60))])
def test_more_random_layers_on_the_cpu(evolve_on, monkeypatch, seed):
    """With the smallest tiles, and threads for any work at all."""
    if seed % 2:
        monkeypatch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1e-9)
        monkeypatch.setattr("weylwalk_worker.backends.cpu.stepping.tiling.ROW_BYTES", 0)
    compare(lambda job, **keys: evolve_on(CpuBackend(3), job, **keys), seed)


@pytest.mark.parametrize("size", [16, 32, 64])
def test_the_vectors_of_other_processors(evolve_on, monkeypatch, request, size):
    """LLVM splits those that this one lacks."""
    monkeypatch.setattr(compiling, "_vector_bytes", lambda: size)
    compiling.compiled.cache_clear()
    request.addfinalizer(compiling.compiled.cache_clear)
    for seed in (0, 3, 4, 8):
        compare(lambda job, **keys: evolve_on(CpuBackend(), job, **keys), seed)
        compare(lambda job, **keys: evolve_on(CpuBackend(), job, **keys), seed, "single", 1e-5)


def test_the_cut_of_a_sweep_changes_no_bit(evolve_on, monkeypatch):
    """Deep sweeps over small tiles on several threads, against one step at a time."""
    for seed in range(12):
        job, rng = random_job(seed)[0], np.random.default_rng(seed)
        d = 1 + seed % 3
        period = job["lattice"]["period"] and [
            n + int(rng.integers((900, 150, 50)[d - 1])) for n in job["lattice"]["period"]
        ]
        job |= {
            "t": (300, 41, 10)[d - 1],
            "lattice": {"period": period},
            "measure": None,
            "observe_every": 1000,
        }
        job["initial"] = (
            ww.formula(["random(x) - 0.5 + i"] * job["initial"].components) if period else job["initial"]
        )
        with monkeypatch.context() as patch:
            patch.setattr(tiling, "MAX_DEPTH", dict.fromkeys((1, 2, 3), 1))
            plain = evolve_on(CpuBackend(1), job)
        with monkeypatch.context() as patch:
            patch.setattr("weylwalk_worker.backends.cpu.threads.SITES_PER_THREAD", 1e-9)
            patch.setattr(tiling, "ROW_BYTES", 0)
            patch.setattr(tiling, "LINE_BYTES", int(rng.choice([30_000, 600_000])))
            cut = evolve_on(CpuBackend(int(rng.choice([2, 3, 5]))), job)
        assert cut.snapshot().sites()[1].tobytes() == plain.snapshot().sites()[1].tobytes(), seed
        assert np.array_equal(cut.observe().get("absorbed", 0), plain.observe().get("absorbed", 0)), seed


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7])
def test_a_resumed_job_has_the_same_bits(backend, seed):
    job, _ = random_job(seed)
    spec, inputs = prepare(job, {"t": (45, 12, 9)[seed % 3], "observe_every": 4})
    whole, first = stepped(backend, spec, inputs, [spec.t]), stepped(backend, spec, inputs, [2, 5, spec.t])
    second = stepped(backend, spec, inputs, [spec.t], first.states[5], first.absorbed[5])
    assert len({run.states[spec.t].sites()[1].tobytes() for run in (whole, first, second)}) == 1
    assert first.rows == whole.rows and second.rows == {t: row for t, row in whole.rows.items() if t > 5}


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_a_gpu_moves_a_large_state_up_in_slabs_with_wide_indices(evolve_on, monkeypatch, seed):
    monkeypatch.setattr("weylwalk_worker.backends.cuda.stepping.tiling.WHOLE_BYTES", 0)
    monkeypatch.setattr("weylwalk_worker.backends.cuda.stepping.stepper.SLAB_SITES", 1)
    monkeypatch.setattr("weylwalk_worker.backends.cuda.stepping.stepper.LARGE", 0 if seed == 4 else 2**30)
    compare(lambda job, **keys: evolve_on(CudaBackend(HostRuntime()), job, **keys), seed)


def test_a_uniform_layered_walk_jumps(evolve):
    layers = [
        ww.Coin("rx", "a"),
        ww.Shift([[1, 0], [0, -1]]),
        ww.Phase([0, "a/2"]),
        ww.Coin("hadamard"),
        ww.Shift([[0, 2], [-1, 0]]),
    ]
    keys = {
        "walk": ww.Layers(layers),
        "parameters": {"a": 0.7},
        "vector_potential": [0.2, "a"],
        "measure": {"r": "x*y + t"},
    }
    start = ww.formula(["exp(-x**2 - y**2)", "i*x"], x=[-2, 2], y=[0, 1])
    step, jump = (evolve(start, t=6, observe_every=3, method=m, **keys) for m in ("step", "spectral"))
    assert np.abs(dense(step.snapshot(), (40, 40)) - dense(jump.snapshot(), (40, 40))).max() < 1e-13
    assert float(abs(step.observe() - jump.observe()).to_dataarray().max()) < 1e-11


@pytest.mark.parametrize("mass", [0.4, "0.4 + 1e-300*x"])
@pytest.mark.parametrize("period", [None, (40, 40)])
def test_a_gradient_in_the_vector_potential_is_only_a_phase(evolve_on, mass, period):
    """A = ∇χ multiplies the state by e^{iχ}. The midpoint rule is exact for a quadratic χ."""
    keys = {"t": 6, "walk": ww.Dirac(mass, dimension=2), "lattice": {"period": period}}
    spinor, box, chi = ["1", "i*y", "0", "x"], {"x": [-2, 2], "y": [-2, 2]}, "(0.1*x*y + 0.05*x**2)"
    plain = evolve_on(CpuBackend(), ww.formula(spinor, **box), **keys).snapshot()
    start = ww.formula([f"{entry}*exp(i*{chi})" for entry in spinor], **box)
    gauged = evolve_on(CpuBackend(), start, vector_potential=["0.1*(x + y)", "0.1*x"], **keys).snapshot()
    loop = Loop((40, 40), dense(plain, (40, 40)))
    assert np.abs(dense(gauged, (40, 40)) - loop.psi * np.exp(1j * loop.value(chi))).max() < 1e-13


def test_large_angles_in_the_kernel(evolve):
    walk = ww.Layers([ww.Phase("1e3**x*(t + 1)*0.7")], dimension=1, components=1)
    x, psi = evolve(ww.formula(["1"], x=[-3, 4]), t=1, walk=walk).snapshot().sites()
    assert np.abs(psi * 8**0.5 - np.exp(-1j * (1e3**x * 0.7))).max() < 1e-15
