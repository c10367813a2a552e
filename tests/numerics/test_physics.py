"""Known physics comes out."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import weylwalk as ww
from weylwalk_worker import evolve


def frequency(t, x, guess):
    def model(t, omega, a, b, c, v):
        return a * np.cos(omega * t) + b * np.sin(omega * t) + c + v * t

    return curve_fit(model, t, x, [guess * 1.01, 1, 1, 0, 0])[0][0]


@pytest.mark.parametrize("band", "+-")
@pytest.mark.parametrize("period", [None, (160, 160, 160)])
def test_a_packet_moves_at_the_gradient_of_omega(band, period):
    def omega(k):
        return np.arccos(np.cos(k).prod() - np.sin(k).prod())

    k0 = np.array([0.6, 0.4, -0.5])
    gradient = np.array([omega(k0 + h) - omega(k0 - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    mean = (
        evolve(ww.gaussian(12, k0=k0, band=band), t=20, observe_every=20, lattice={"period": period})
        .observe()["mean"]
        .values
    )
    assert np.linalg.norm(
        (mean[1] - mean[0]) / 20 * (1 if band == "+" else -1) - gradient
    ) < 0.01 * np.linalg.norm(gradient)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_dirac_gap(dimension):
    walk, lattice = {"kind": "dirac", "mass": 0.3, "dimension": dimension}, {"period": [4] * dimension}
    result = evolve(
        ww.plane_wave([0] * dimension, band="+"),
        t=1,
        snapshots=[0],
        walk=walk,
        lattice=lattice,
        method="step",
    )
    assert ww.overlap(result.snapshot(0), result.snapshot(1)) == pytest.approx(
        np.exp(-1j * np.arcsin(0.3)), abs=1e-14
    )


def test_zitterbewegung():
    walk = {"kind": "dirac", "mass": 0.2, "dimension": 1}
    series = evolve(ww.gaussian(100, k0=[0.15], spinor=[1, 1j]), t=100, observe_every=1, walk=walk).observe()
    expected = 2 * np.arccos(np.sqrt(1 - 0.2**2) * np.cos(0.15))
    assert frequency(series["t"].values, series["mean"].values[:, 0], expected) == pytest.approx(
        expected, rel=2e-3
    )


def test_bloch_oscillation_has_the_period_two_pi_over_the_field():
    keys = {
        "walk": {"kind": "dirac", "mass": 0.7, "dimension": 1},
        "potential": {"kind": "linear", "gradient": [0.02]},
    }
    series = evolve(ww.gaussian(15, k0=[0], band="+"), t=1256, observe_every=4, **keys).observe()
    assert np.ptp(series["mean"].values) > 50
    assert frequency(series["t"].values, series["mean"].values[:, 0], 0.02) == pytest.approx(0.02, rel=2e-3)


def test_the_absorber_takes_a_packet_and_reflects_next_to_nothing():
    keys = {
        "walk": {"kind": "dirac", "mass": 0.3, "dimension": 1},
        "absorber": {"x": [-150, 150], "width": 40},
    }
    result = evolve(ww.gaussian(10, k0=[0.8], band="+"), t=300, **keys)
    series = result.observe()
    assert np.abs(series["norm"] + series["absorbed"] - 1).max() < 1e-12
    assert series["norm"][-1] < 1e-6
    assert result.snapshot().size <= 303


LINE = {"walk": {"kind": "dirac", "dimension": 1, "mass": 0.3}, "t": 3}


@pytest.mark.parametrize(("precision", "strength"), [("single", 1e9), ("single", 1e99), ("double", 1e200)])
def test_a_huge_nonlinear_phase_is_still_a_phase(evolve, precision, strength):
    state = evolve(ww.point(), nonlinearity=strength, precision=precision, **LINE).snapshot()
    assert state.norm() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("more", [{}, {"observe_every": 1}, {"region": {"x": 10**10}}], ids=str)
@pytest.mark.parametrize(
    "term",
    [
        {"potential": {"kind": "formula", "phi": "1e299*x*t"}},
        {"potential": {"kind": "linear", "gradient": 1e299}},
    ],
)
def test_a_state_that_is_not_finite_is_never_a_result(evolve, term, more):
    with pytest.raises(ww.InputError, match="no longer finite"):
        evolve(ww.point([10**10]), **LINE, **term, **more)


def test_a_state_too_faint_for_single_precision_is_refused():
    with pytest.raises(ww.InputError, match="single precision cannot carry"):
        evolve(ww.from_sites([0], [[1e-50, 0]]), precision="single", **LINE)


@pytest.mark.parametrize("far", [None, float("inf")])
def test_a_hard_wall_takes_two_over_pi(far):
    result = evolve(ww.point([1]), t=2000, walk={"kind": "coined"}, absorber={"x": [1, far], "width": 0})
    assert result.observe()["absorbed"][-1] == pytest.approx(2 / np.pi, abs=1e-6)


@pytest.mark.parametrize(
    "start",
    [ww.point([1]), ww.point([-3]), ww.gaussian(1, center=[9]), ww.from_sites([2], [[1, 0]])],
    ids=str,
)
def test_a_source_in_the_absorbing_layer_is_warned_of(start):
    with pytest.warns(UserWarning, match="absorber.*width = 0"):
        evolve(start, t=2, walk={"kind": "coined"}, absorber={"x": [1, 5000]})
