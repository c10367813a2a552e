"""A state on a torus against the same state on the infinite lattice."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
import weylwalk_worker
from reference import random_sites, random_unitary
from weylwalk.store.snapshot import read_state

COINED = {"kind": "coined"}


def dirac(mass, dimension=1):
    return {"kind": "dirac", "dimension": dimension, "mass": mass}


def assert_same_moments(wrapped, free, period, tolerance=1e-9):
    """In the series that the worker recorded, and in the snapshots."""
    half = np.array(period) / 2
    for found in (wrapped.observe(), wrapped.observe(snapshots=True)):
        expected = free.observe().sel(t=found["t"])
        assert np.abs(((found["mean"] - expected["mean"]).values + half) % period - half).max() < tolerance
        assert np.abs(found["covariance"] - expected["covariance"]).max() < tolerance


@pytest.mark.parametrize("period", [15, 16])
@pytest.mark.parametrize("method", ["step", "spectral"])
def test_two_fronts_with_nothing_between_them(evolve, period, method):
    keys = {"walk": dirac(0), "lattice": {"period": [period]}, "method": method}
    result = evolve(ww.point(spinor=[1, 1]), t=7, observe_every=1, snapshot_every=1, **keys)
    for found in (result.observe(), result.observe(snapshots=True)):
        assert found["covariance"].values.ravel() == pytest.approx(np.arange(8) ** 2, abs=1e-12)
        assert np.abs(found["mean"]).max() < 1e-12


def test_a_packet_that_splits_in_two(evolve):
    values = ww.observe(evolve(ww.gaussian(3), t=100, walk=COINED, lattice={"period": [256]}).snapshot())
    assert (values["mean"][0], values["covariance"][0, 0]) == pytest.approx((49.0, 2534), abs=0.5)


@pytest.mark.parametrize("start", [ww.gaussian(3), ww.gaussian(3, center=[31], spinor=[0, 1])], ids=str)
def test_a_packet_keeps_its_width_all_the_way_round(start):
    keys = {"t": 150, "observe_every": 1, "snapshot_every": 8, "walk": dirac(0)}
    wrapped = weylwalk_worker.evolve(start, lattice={"period": [64]}, **keys)
    assert_same_moments(
        wrapped, weylwalk_worker.evolve(start.model_copy(update={"cutoff": 10}), **keys), [64]
    )


@pytest.mark.parametrize("roll", [0, 9, 30, 32])
def test_an_array_of_the_whole_torus_may_hold_its_packet_anywhere(roll):
    packet = np.exp(-(np.arange(-32, 32) ** 2) / 16) * np.ones((2, 1))
    packet /= np.linalg.norm(packet)
    keys = {"t": 16, "observe_every": 2, "walk": dirac(0)}
    wrapped = weylwalk_worker.evolve(
        ww.from_array(np.roll(packet, roll, axis=1), [-32], 1), lattice={"period": [64]}, **keys
    )
    assert_same_moments(wrapped, weylwalk_worker.evolve(ww.from_array(packet, [roll - 32], 1), **keys), [64])


def random_walk(rng, dimension):
    """The walk, its number of components, and whether it lives on the body-centred lattice."""
    kind = rng.choice(["dirac", "weyl" if dimension > 1 else "dirac", "coined" if dimension < 3 else "weyl"])
    if kind == "coined":
        coin = random_unitary(rng, 2 * dimension) if rng.random() < 0.7 else np.eye(2 * dimension)
        return {"kind": "coined", "dimension": dimension, "coin": coin}, 2 * dimension, False
    if kind == "weyl":
        return {"dimension": dimension}, 2, True
    return dirac(rng.choice([0, rng.random()]), dimension), min(4, 2 * dimension), dimension > 1


@given(seed=st.integers(0, 10**6), dimension=st.integers(1, 3), point=st.booleans(), t=st.integers(1, 9))
def test_random_sources_up_to_the_last_step_before_they_meet(seed, dimension, point, t):
    rng = np.random.default_rng(seed)
    walk, components, centred = random_walk(rng, dimension)
    extent, offset = rng.integers(1, 1 + (1 if point else 5), dimension), 2 * rng.integers(-20, 20, dimension)
    sites, values = random_sites(rng, extent, components, centred)
    start = ww.point(offset, values[0]) if point else ww.from_sites(sites + offset, values)
    period = extent + 2 * t + rng.integers(0, 3, dimension)
    period += period % 2 * centred
    keys = {"t": t, "observe_every": 1, "walk": walk, "method": "spectral"}
    wrapped = weylwalk_worker.evolve(start, lattice={"period": period}, **keys)
    assert_same_moments(wrapped, weylwalk_worker.evolve(start, **keys), period)


@given(seed=st.integers(0, 10**6), dimension=st.integers(1, 2), t=st.integers(1, 60))
def test_random_packets_whose_tails_fill_the_torus(seed, dimension, t):
    rng = np.random.default_rng(seed)
    walk, components, _ = random_walk(rng, dimension)
    sigma, period = rng.uniform(1.5, 4), [2 * (t + 32)] * dimension
    packet = {
        "center": 2 * rng.integers(-90, 90, dimension),
        "k0": rng.uniform(-1, 1, dimension),
        "spinor": random_unitary(rng, components)[0],
    }
    keys = {"t": t, "observe_every": 7, "walk": walk, "method": "spectral"}
    wrapped = weylwalk_worker.evolve(ww.gaussian(sigma, **packet), lattice={"period": period}, **keys)
    free = weylwalk_worker.evolve(ww.gaussian(sigma, cutoff=14, **packet), **keys)
    assert_same_moments(wrapped, free, period, 1e-8)


def test_a_snapshot_of_the_first_release_gets_its_source_from_the_job(shared, tmp_path, monkeypatch):
    job = shared.client.submit(ww.point(spinor=[1, 1]), t=7, walk=dirac(0), lattice={"period": [16]})
    assert ww.read_state(
        shared.store / "jobs" / job.result().record["id"] / "e1/snapshots/t000007.zarr"
    ).reach
    monkeypatch.setattr(
        "weylwalk.results.result.read_state", lambda group: replace(read_state(group), reach=None)
    )
    assert ww.observe(job.result().snapshot())["covariance"][0, 0] == pytest.approx(49)


@pytest.mark.parametrize(("walk", "period"), [(COINED, [8]), (COINED, [7]), ({}, [4, 6, 30])], ids=str)
def test_a_state_wrapped_onto_a_torus_is_the_state_that_evolved_there(walk, period):
    free, wrapped = (
        weylwalk_worker.evolve(ww.point(), t=10, walk=walk, lattice={"period": p}).snapshot()
        for p in (None, period)
    )
    assert (ww.overlap(free, wrapped), ww.overlap(wrapped, free)) == pytest.approx((1, 1), abs=1e-14)


@pytest.mark.parametrize("period", [63, 64])
@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_a_packet_across_the_edge_stays_whole_in_files_and_on_other_lattices(tmp_path, suffix, period):
    def moments(state):
        values = ww.observe(state)
        return pytest.approx((values["mean"][0], values["covariance"][0, 0]), abs=1e-6)

    keys, path = {"t": 0, "walk": dirac(0.3)}, tmp_path / f"s.{suffix}"
    state = weylwalk_worker.evolve(ww.gaussian(2, center=[31]), lattice={"period": [period]}, **keys)
    ww.export(state, path)
    assert ww.read_state(path).period == (period,) and moments(ww.read_state(path)) == (31, 4)
    assert np.allclose(ww.momentum_distribution(ww.read_state(path)), ww.momentum_distribution(state))
    assert moments(weylwalk_worker.evolve(path, lattice={"period": [period]}, **keys)) == (31, 4)
    for start in (state, path):
        for other in (None, [200]):
            with pytest.warns(UserWarning, match=rf"lies on a torus of period \[{period}\]"):
                assert moments(weylwalk_worker.evolve(start, lattice={"period": other}, **keys)) == (31, 4)
    with pytest.warns(UserWarning, match="cut open"):
        assert moments(ww.read_state(path, period=100)) == (31, 4)


def test_a_csv_has_no_comment_unless_the_state_straddles_the_edge(tmp_path):
    state = weylwalk_worker.evolve(ww.point(spinor=[1, 1]), t=5, walk=dirac(0), lattice={"period": [16]})
    ww.export(state, tmp_path / "s.csv")
    assert "#" not in (tmp_path / "s.csv").read_text()
    for period in (None, 16):
        assert ww.observe(ww.read_state(tmp_path / "s.csv", period=period))["covariance"] == pytest.approx(25)
