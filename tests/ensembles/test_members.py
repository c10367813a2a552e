"""Each member of an ensemble against a job of its own, and against a plain NumPy loop."""

from itertools import product

import numpy as np
import pytest
import xarray

import weylwalk as ww
from layered import random_job
from tiers import exhaustive
from weylwalk_worker import evolve as in_process
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.methods.ensembles import division, tours

LINE = {"walk": {"kind": "coined", "dimension": 1}, "initial": {"kind": "point", "spinor": [1, "i"]}}
NOISY = LINE | {"parameters": {"W": 1}, "potential": {"kind": "formula", "phi": "W*random(x, t)"}}


def require_members(evolve, job, over, realisations, tolerance=1e-12):
    """Singles run on the CPU, whichever device has the ensemble."""
    result = evolve(job, ensemble={"over": over, "realisations": realisations})
    series, averages = result.observe(), result.observe(mean=True)
    assert series["norm"].dims == (*over, "realisation", "t")
    for values in product(*over.values()):
        point = dict(zip(over, values, strict=True))
        keys = {"parameters": job.get("parameters", {}) | point, "device": "cpu", "method": "step"}
        singles = [in_process(job, realisation=r, **keys) for r in range(realisations)]
        whole = {key: value for key, value in job.items() if key != "region"}
        observed = (in_process(whole, realisation=r, **keys) for r in range(realisations))
        expected = xarray.concat(
            [one.observe() for one in (observed if "region" in job else singles)], "realisation"
        )
        assert list(series.data_vars) == list(expected.data_vars)
        for name, own in expected.items():
            close = {"rtol": 0, "atol": tolerance * max(1, np.nanmax(np.abs(own))), "err_msg": name}
            np.testing.assert_allclose(series[name].sel(point), own, **close)
            np.testing.assert_allclose(averages[name].sel(point), own.values.mean(axis=0), **close)
        for t in result.times:
            found, each = result.distribution(t).sel(point), [single.distribution(t) for single in singles]
            assert all(found[axis].equals(found[axis].copy(data=each[0][axis])) for axis in each[0].dims)
            np.testing.assert_allclose(found, np.mean(each, axis=0), rtol=0, atol=tolerance)
            if realisations > 1:
                error = np.std(each, axis=0, ddof=1) / np.sqrt(realisations)
                np.testing.assert_allclose(found["standard_error"], error, rtol=0, atol=tolerance)
    return result


@pytest.mark.parametrize("seed", [0, 4, 5, 8, 13, *exhaustive(1, 2, 3, 6, 7, 9, 10, 11, 12)])
def test_random_layers(evolve, backend, seed):
    if backend.name == "gpu" and seed not in (0, 4, 5, 8, 13):
        pytest.skip("five cases cover each dimension and lattice, and compiling more takes long")
    job = random_job(seed)[0] | {"snapshots": [1], "observe_every": 1}
    result = require_members(evolve, job, {"g": [0.4, -1.1]}, 3, 1e-11)
    loop = random_job(seed, g=-1.1, realisation=2)[1]
    loop.run(job["walk"]["layers"], job["t"])
    far = result.observe()["Far"].sel(g=-1.1, realisation=2, t=job["t"])
    assert float(far) == pytest.approx((loop.value("x**2 + t*V") * loop.density).sum(), abs=1e-10)


DISORDER = {"parameters": {"W": 1}, "potential": {"kind": "disorder", "strength": "W"}}
DIRAC = {"kind": "dirac", "dimension": 1, "mass": "W/4"}
CASES = {
    "disorder": LINE | DISORDER | {"t": 70, "observe_every": 9},
    "no series": NOISY | {"t": 21, "snapshots": [0, 8], "region": {"x": [-3, 40]}},
    "an empty window": NOISY | {"t": 21, "snapshots": [2], "region": {"x": [9, 12]}},
    "no step": NOISY | {"t": 0},
    "round a torus": NOISY | {"t": 45, "observe_every": 1, "lattice": {"period": [22]}},
    "round an odd torus": NOISY | {"t": 45, "observe_every": 4, "lattice": {"period": [21]}},
    "absorber": NOISY | {"t": 60, "absorber": {"x": [-14, 19], "width": 5}, "nonlinearity": "W"},
    "Weyl": DISORDER | {"t": 5, "initial": {"kind": "point", "at": [1, 3, -5], "spinor": ["W", 1]}},
    "a band": DISORDER
    | {"t": 9, "walk": DIRAC, "initial": {"kind": "gaussian", "sigma": 3, "k0": ["W"], "band": "+"}},
    "a random start": NOISY
    | {"t": 9, "initial": {"kind": "formula", "x": [-3, 4], "spinor": ["random(x)", "W"]}},
    "a random start on a torus": NOISY
    | {"t": 9, "lattice": {"period": [14]}, "initial": {"kind": "formula", "spinor": ["random(x)", "W"]}},
}


@pytest.mark.filterwarnings("ignore:the region x = 9..12 holds no site")
@pytest.mark.parametrize("name", CASES)
def test_kinds_of_job(evolve, name):
    require_members(evolve, CASES[name], {"W": [0.5, 3]}, 3)


def test_single_precision(evolve):
    require_members(evolve, CASES["disorder"] | {"precision": "single"}, {}, 19, 2e-5)


def test_two_parameters_and_one_realisation(evolve):
    layers = [ww.Coin("rotation", "a"), ww.Shift([[1], [0]]), ww.Coin("rotation", "θ"), ww.Shift([[0], [-1]])]
    job = LINE | {"t": 8, "walk": ww.Layers(layers), "parameters": {"a": 0, "θ": 0}}
    result = require_members(evolve, job, {"θ": [0.1, 0.7, 2], "a": [1, -1]}, 1)
    assert np.isnan(result.distribution()["standard_error"]).all()


@pytest.mark.parametrize("name", ["disorder", "round a torus", "absorber"])
def test_short_legs_and_small_parts(evolve, monkeypatch, name):
    monkeypatch.setattr(tours, "MAX_STEPS", 5)
    monkeypatch.setattr(tours, "MAX_LOOKS", 3)
    monkeypatch.setattr(division.Division, "block", 2)
    monkeypatch.setattr(division.Division, "tile", (1, 3))
    require_members(evolve, CASES[name], {"W": [0.5, 3]}, 5)


@pytest.mark.parametrize("name", ["no series", "absorber"])
def test_large_members_go_one_at_a_time(evolve, monkeypatch, name):
    monkeypatch.setattr(division, "FLOCK_BYTES", 0)
    require_members(evolve, CASES[name], {"W": [0.5, 3]}, 2)


def test_threads_change_no_bit(evolve_on, monkeypatch):
    monkeypatch.setattr(division, "PART_SECONDS", 0.002)
    monkeypatch.setattr(division, "BLOCK_SECONDS", 0.0005)
    job = CASES["disorder"] | {"ensemble": {"realisations": 500, "over": {"W": [1, 2]}}}
    one, three = (evolve_on(CpuBackend(threads), job) for threads in (1, 3))
    assert [item["checksum"] for item in one.record["items"]] == [
        i["checksum"] for i in three.record["items"]
    ]


def test_realisation_0_is_the_plain_job_and_others_differ():
    job = CASES["disorder"]
    series = in_process(job, ensemble={"realisations": 3}).observe()["mean"].values[:, -1, 0]
    assert series[0] == pytest.approx(float(in_process(job).observe()["mean"][-1, 0]), abs=1e-12)
    assert np.abs(np.diff(series)).min() > 1e-3


FAULTS = {
    "sqrt(abs(W - 2) - 0.5)": r"W = 2, realisation = 0: .*phi",
    "1/(x - 2*W + 100*(W != 2))": r"W = 2, realisation = 0: .*must be finite, found inf at x = 4",
    "1/(t - 5 + 100*(W != 2))": r"W = 2, realisation = 0: .*must be finite, found inf at t = 5",
    "1/(x*t - 4 + 1000*(W != 2))": r"W = 2, realisation = 0: .*must be finite, found inf at x = ",
    "(W == 2)*density*1e200*(x + 1e200)": r"W = 2, realisation = 0: the state is no longer finite",
}


@pytest.mark.parametrize("phi", FAULTS)
def test_a_fault_names_its_member(evolve, phi):
    job = NOISY | {"t": 12, "potential": {"kind": "formula", "phi": phi}}
    with pytest.raises(ww.InputError, match=FAULTS[phi]):
        evolve(job, ensemble={"realisations": 2, "over": {"W": [1, 2, 3]}})


@pytest.mark.parametrize(
    "initial",
    [
        {"kind": "point", "spinor": ["W - 2", 0]},
        {"kind": "formula", "x": [0, 3], "spinor": ["(W - 2)*x", 0]},
        {"kind": "gaussian", "sigma": 2, "spinor": ["W - 2", 0]},
    ],
    ids=lambda initial: initial["kind"],
)
def test_a_member_that_cannot_start(initial):
    with pytest.raises(ww.InputError, match=r"W = 2, realisation = 0: .*zero"):
        in_process(NOISY, t=3, initial=initial, ensemble={"over": {"W": [1, 2, 3]}})
