"""Observables of states that have lost nearly all their probability, or all of it."""

import numpy as np
import pytest

import weylwalk as ww
from weylwalk.errors import WeylwalkWarning
from weylwalk_worker import evolve as in_process

NORMALISED = ("mean", "covariance", "spin", "entropy", "participation_ratio")
HADAMARD = [ww.Coin("hadamard"), ww.Shift([1, -1])]
HALVING = ww.Layers([*HADAMARD, ww.Absorb(0.5)])


def hadamard_density(t):
    """Of the walk with no loss, from the spinor (1, 0) at the origin, on the sites −t to t."""
    psi = np.zeros((2, 2 * t + 1))
    psi[0, t] = 1
    for _ in range(t):
        psi = np.array([np.roll(psi[0] + psi[1], 1), np.roll(psi[0] - psi[1], -1)]) / np.sqrt(2)
    return (psi**2).sum(axis=0)


def variance(density):
    x = np.arange(len(density))
    return density @ x**2 - (density @ x) ** 2


@pytest.mark.parametrize("ensemble", [None, {"realisations": 2}], ids=["alone", "ensemble"])
def test_the_participation_ratio_holds_where_squared_densities_would_underflow(evolve, ensemble):
    series = evolve(ww.point(), walk=HALVING, t=960, observe_every=253, ensemble=ensemble).observe(mean=True)
    for t in (506, 759, 960):
        density = hadamard_density(t)
        assert float(series["participation_ratio"].sel(t=t)) == pytest.approx(1 / (density**2).sum(), 1e-11)
        assert series["covariance"].sel(t=t).item() == pytest.approx(variance(density), 1e-11)


@pytest.mark.parametrize(
    ("precision", "last_good", "t", "tolerance"), [("single", 204, 246, 1e-4), ("double", 970, 1100, 1e-11)]
)
def test_a_state_that_has_underflowed_gives_nan_and_a_warning(precision, last_good, t, tolerance):
    result = in_process(ww.point(), walk=HALVING, t=t, observe_every=2, precision=precision)
    with pytest.warns(WeylwalkWarning, match=f"at t = {last_good + 2} the state has underflowed"):
        series = result.observe()
    found = series["covariance"].sel(t=last_good).item()
    assert found == pytest.approx(variance(hadamard_density(last_good)), tolerance)

    with pytest.warns(WeylwalkWarning, match=f"at t = {t} .* underflowed"):
        stored = ww.observe(result)
    for name in NORMALISED:
        assert np.isfinite(series[name].sel(t=slice(0, last_good))).all(), name
        assert np.isnan(series[name].sel(t=slice(last_good + 1, t))).all(), name
        assert np.isnan(stored[name]).all(), name


def test_the_snapshots_of_a_result_give_one_warning():
    result = in_process(ww.point(), walk=HALVING, t=300, snapshots=[100, 250], precision="single")
    with pytest.warns(WeylwalkWarning, match="at t = 250") as caught:
        series = result.observe(snapshots=True)
    assert len(caught) == 1
    assert np.isnan(series["entropy"]).values.tolist() == [False, True, True]


def test_members_with_nothing_left_have_no_entropy_to_average():
    walk = ww.Layers([*HADAMARD, ww.Absorb("random() < 0.5")])
    result = in_process(ww.point(), walk=walk, t=2, seed=1, ensemble={"realisations": 4})
    with pytest.warns(WeylwalkWarning, match="by t = 2 the state of some members .* absorbed"):
        members = result.observe().sel(t=2)
    with pytest.warns(WeylwalkWarning):
        averages = result.observe(mean=True).sel(t=2)

    empty = members["norm"].values == 0
    assert 0 < empty.sum() < 4
    for name in NORMALISED:
        assert np.isnan(members[name].values[empty]).all(), name
        assert np.isfinite(members[name].values[~empty]).all(), name
        assert np.isnan(averages[name]).all(), name
    assert float(averages["norm"]) == pytest.approx(1 - empty.mean())
    assert np.isfinite(result.observe(t=0, mean=True)["entropy"]).all()
