"""What the table [ensemble] accepts, how it is cut into parts, and what it refuses."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from processes import cli, job_file
from weylwalk.analysis.averages import Average
from weylwalk.client.prepare import prepare
from weylwalk.model.lattice import slab_shape, tiles
from weylwalk.model.outputs import Outputs
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.ensembles.division import MAX_PARTS, Division
from weylwalk_worker.methods.planner import make_plan

JOB = {
    "t": 100,
    "observe_every": 1,
    "walk": {"kind": "coined"},
    "initial": {"kind": "point"},
    "parameters": {"W": 1},
    "potential": {"kind": "disorder", "strength": "W"},
}


def spec(ensemble, **keys):
    return prepare(JOB | keys, {"ensemble": ensemble})[0]


def named(name):
    return {"ensemble": {"over": {name: [1, 2]}}, "parameters": {"W": 1, name: 1}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ensemble": {"realisations": 0}}, "ensemble.realisations"),
        ({"ensemble": {"realizations": 5}}, "realisations"),
        ({"ensemble": {"over": {"w": [1]}}}, r"ensemble.over.w is not a key of \[parameters\].*W"),
        ({"ensemble": {"over": {"W": []}}}, "needs 1 to 100000 values"),
        ({"ensemble": {"over": {"W": [1, 2, 1]}}}, "the value 1 is given twice"),
        ({"ensemble": {"over": {"W": [1, -2, 3]}}}, "W = -2.*strength"),
        ({"ensemble": {"keep": "all"}}, "ensemble.keep"),
        ({"ensemble": {}, "realisation": 2}, "not both"),
        ({"ensemble": {}, "potential": [], "method": "spectral"}, "the members of an ensemble step"),
        ({"ensemble": {"over": {"W": [1, 2]}}, "t": "10*W"}, r"one value for all the members.*\[sweep\]"),
        (named("norm"), "ensemble.over.norm: .*rename"),
        (named("mean_x"), "ensemble.over.mean_x: .*rename"),
        ({"ensemble": {}, "measure": {"norm_error": "x"}}, "two variables named 'norm_error'"),
        ({"ensemble": {"realisations": 10**9 + 1}}, "the limit is 1000000000: give fewer"),
        ({"ensemble": {"realisations": 10**8}}, 'the limit is 80 GB: set ensemble.keep = "mean"'),
        ({"ensemble": {}, "t": 10**9, "observe_every": None}, r"the limit is 2e\+08: .*\[region\]"),
        (
            {"ensemble": {"over": {"W": {"from": 0, "to": 1, "count": 10**5}}, "keep": "mean"}, "t": 10**5},
            "the averages at 100000 points would take .*fewer points",
        ),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(ww.InputError, match=message):
        prepare(JOB | keys, {})


def test_a_mean_needs_no_more_room_for_more_members():
    plans = [make_plan(spec({"realisations": 10**n, "keep": "mean"}), Resources(2, 2**33)) for n in (8, 9)]
    assert plans[1].seconds == pytest.approx(10 * plans[0].seconds)
    assert plans[1].memory == plans[0].memory < 1e9 and plans[1].disk == pytest.approx(
        plans[0].disk, rel=0.01
    )
    assert plans[1].disk < 1e8


@pytest.mark.parametrize(
    "ensemble", [{"realisations": 10**7}, {"over": {"W": list(range(5000))}, "realisations": 99}]
)
def test_parts_are_many_but_not_too_many(ensemble):
    assert 64 <= Division(spec(ensemble)).parts <= 2 * MAX_PARTS


def test_large_members_still_spread_over_workers():
    assert Division(spec({"realisations": 100}, walk={}, t=300, observe_every=None)).parts >= 50


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 700))
def test_slabs_hold_consecutive_cells(shape, size):
    numbers, tile = np.arange(math.prod(shape)).reshape(shape), slab_shape(shape, size)
    assert math.prod(tile) <= size
    assert np.array_equal(
        np.concatenate([numbers[cells].ravel() for cells in tiles(shape, tile)]), numbers.ravel()
    )


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.sampled_from([0, 1e9]))
def test_averages_add_up_with_no_cancellation(counts, offset):
    samples = offset + np.random.default_rng(counts).normal(size=(2, sum(counts), 3))
    first, *others = map(Average.of, np.split(samples, np.cumsum(counts[:-1]), axis=1))
    total, exact = sum(others, first), samples - offset
    assert total.mean - offset == pytest.approx(exact.mean(axis=1), abs=1e-6 if offset else 1e-14)
    assert total.error == pytest.approx(
        exact.std(axis=1, ddof=1) / sum(counts) ** 0.5, abs=1e-6 if offset else 1e-14
    )


def test_plan(tmp_path):
    path = job_file(tmp_path, **JOB, ensemble={"realisations": 10**4}, device="cpu")
    report = cli("plan", path).stdout
    assert "members 10000, in " in report and "roughly" in report and "MB of" in report
    assert "lead_z" in cli("plan", path, "--source").stdout
    path = job_file(tmp_path, **JOB, ensemble={"realisations": 2}, device="gpu")
    assert "flock_steps" in cli("plan", path, "--source").stdout


def test_a_seed_that_the_disorder_would_ignore_is_warned_of():
    with pytest.warns(ww.errors.WeylwalkWarning, match="set potential.seed"):
        spec({"realisations": 3}, seed=2)
    assert spec({"realisations": 3}, seed=2, potential=JOB["potential"] | {"seed": 0}).seed == 2


@pytest.mark.parametrize("seed", range(5))
def test_the_size_of_a_distribution_is_known_without_listing_its_sites(seed):
    """Listing them for every snapshot would hold up a submission for seconds."""
    rng = np.random.default_rng(seed)
    sites = np.unique(rng.integers(-9, 9, (3, 2)), axis=0)
    start = ww.from_sites(sites, np.full((len(sites), 4), (4 * len(sites)) ** -0.5))
    keys = {"t": 4, "snapshot_every": 1, "walk": ww.Coined(dimension=2), "ensemble": {"realisations": 2}}
    outputs = Outputs(prepare(start, keys)[0])
    for t, variable in outputs.distributions.items():
        assert variable.shape == tuple(map(len, outputs.coordinates(t).values()))
