"""The layered studies of configs/, and others that the field runs, against theory."""

import numpy as np
import pytest
import xarray
from scipy.integrate import quad

import weylwalk as ww
from processes import ROOT
from reference import dense
from weylwalk_worker import evolve

HADAMARD = [ww.Coin("hadamard"), ww.Shift([1, -1])]


def study(name, **keys):
    return evolve(ROOT / f"configs/{name}.toml", **keys)


@pytest.mark.parametrize(
    ("right", "near", "origin"), [("pi/8", 0.170550, 0.035083), ("11*pi/16", 0.006921, 0.000247)]
)
def test_a_domain_wall(right, near, origin):
    last = study("edge_state", parameters={"left": "3*pi/8", "right": right}).observe().sel(t=100)
    assert [float(last["near"]), float(last["return_probability"])] == pytest.approx(
        [near, origin], rel=0, abs=5e-7
    )


def test_the_edge_state_falls_off_as_the_bands_say():
    result = study("edge_state", t=600)
    # A smooth average over time keeps only ω = 0.
    weights = np.sin(np.pi * np.arange(601) / 600) ** 8
    bound = sum(w * dense(result.snapshot(t), (1300,)) for t, w in enumerate(weights))
    size = np.linalg.norm(bound, axis=0)
    for angle, inner, outer in ((3 * np.pi / 8, 646, 645), (np.pi / 8, 654, 655)):
        kappa = np.arccosh((1 - np.sin(np.pi / 4) * np.sin(angle)) / (np.cos(np.pi / 4) * np.cos(angle)))
        assert np.log(size[inner] / size[outer]) == pytest.approx(kappa, rel=1e-6)


def test_a_cyclotron_orbit():
    def area(omega):
        return 4 * quad(lambda k: np.arccos(min(1, np.cos(omega) / np.cos(k))), 0, omega)[0]

    # The theory is that of a weak field: its error falls in proportion to B.
    weak = {"parameters": {"B": 0.0025, "k": 0.5}, "lattice": {"period": [640, 640]}}
    series = study("cyclotron", t=1400, snapshot_every=1400, observe_every=20, **weak).observe()
    # The orbit is nearest its centre along the axes, and farthest along the diagonals. A width σ adds σ²/2r.
    nearest, farthest = 0.5 / 0.0025, np.sqrt(2) * np.arccos(np.sqrt(np.cos(0.5))) / 0.0025
    radius = series["radius"].values - 1 / 0.0025 / (2 * nearest)
    assert [radius.min(), radius.max()] == pytest.approx([nearest, farthest], abs=0.5)
    angle = np.unwrap(np.angle(series["mean"].values @ [1, 1j]))
    period = (area(0.5001) - area(0.4999)) / 0.0002 / 0.0025
    assert np.interp(2 * np.pi, np.abs(angle - angle[0]), series["t"]) == pytest.approx(period, rel=0.01)


def test_a_wall_takes_two_over_pi():
    series = study("absorbing", t=4000, observe_every=4000).observe()
    assert float(series["wall"][-1]) == pytest.approx(2 / np.pi, rel=0, abs=1e-7)


def test_two_walls_are_counted_apart():
    walk = ww.Layers([*HADAMARD, ww.Absorb("x == 0", "left"), ww.Absorb("x == 4", "right")])
    last = evolve(ww.point([1]), t=200, walk=walk).observe().isel(t=-1)
    assert [float(last[name]) for name in ("left", "right", "absorbed")] == pytest.approx(
        [0.7, 0.3, 1], abs=1e-13
    )


def test_search_finds_the_mark_when_and_as_often_as_theory_says():
    cosines = np.cos(2 * np.pi * np.arange(64) / 64)
    cos_omega = ((cosines[:, None] + cosines) / 2).ravel()[1:]
    b = np.sqrt(1 + ((1 + cos_omega) / (1 - cos_omega)).sum() / 64**2)
    found = study("search").observe()["found"]
    theory = np.sin(2 * found["t"] / (64 * b)) ** 2 / b**2
    assert found[0] == pytest.approx(1 / 64**2) and float(found.max()) == pytest.approx(1 / b**2, rel=0.05)
    assert np.abs(found - theory).max() < 0.15 / b**2


def test_two_particles_bind_into_a_slow_molecule():
    bound, free = (study("two_particles", t=600, parameters={"g": g}) for g in ("pi", 0))
    assert float(bound.observe()["together"][-1]) == pytest.approx(2 / 3, abs=0.01)
    assert free.observe()["together"][-1] < 0.02
    p = ww.marginal(bound, "xy")
    assert abs(p["x"][np.diag(p).argmax()]) / 600 == pytest.approx(1 / 3, rel=0.04)


def test_coins_in_a_repeating_sequence():
    a, b, shift = ww.Coin("rx", 1.1), ww.Coin("hadamard"), ww.Shift([1, -1])
    timed = ww.Layers([ww.Coin("rx", 1.1, where="t % 3 == 0"), ww.Coin("hadamard", where="t % 3"), shift])
    spelt_out = evolve(ww.point(), t=10, walk=ww.Layers([a, shift, b, shift, b, shift]), method="spectral")
    assert ww.overlap(evolve(ww.point(), t=30, walk=timed), spelt_out) == pytest.approx(1, abs=1e-13)


def test_values_from_python_and_from_files_stand_for_the_formula(tmp_path):
    x, y = np.arange(-4, 4), np.arange(-3, 3)
    values = np.tanh(x[:, None] / 3) * np.cos(y) / 2
    np.save(tmp_path / "m.npy", values)
    rows = [
        f"{a},{b},{value!r}"
        for a, row in zip(x, values.tolist(), strict=True)
        for b, value in zip(y, row, strict=True)
    ]
    (tmp_path / "m.csv").write_text("\n".join(["x,y,phi", *rows]))
    keys = {"t": 9, "walk": ww.Dirac("M", dimension=2), "lattice": {"period": [8, 6]}}
    expected = evolve(ww.point(), parameters={"M": "tanh(x/3)*cos(y)/2"}, **keys)
    labelled = xarray.DataArray(values, {"x": x, "y": y}).T
    as_state = ww.from_array(values[None], origin=[-4, -3], spacing=1)
    for given in (
        values,
        values.tolist(),
        labelled,
        as_state,
        tmp_path / "m.npy",
        {"path": tmp_path / "m.csv"},
    ):
        assert ww.overlap(evolve(ww.point(), parameters={"M": given}, **keys), expected) == pytest.approx(
            1, abs=1e-14
        )


def test_phase_flips_at_random_make_the_walk_classical():
    """With probability 1/2 in each step, the mean distribution is binomial."""
    walk = ww.Layers([*HADAMARD, ww.Phase([0, "pi*(random(t) < 0.5)"])])
    results = (
        evolve(ww.point(spinor=[1, 1j]), t=50, walk=walk, seed=seed, measure={"square": "x**2"})
        for seed in range(150)
    )
    squares = np.array([float(result.observe()["square"][-1]) for result in results])
    assert abs(squares.mean() - 50) < 3 * squares.std() / 150**0.5 < 10


def test_dispersion_as_numbers():
    k = np.array([[0.6, 0.4, -0.5], [0.1, 2.0, 0.3]])

    def omega(k):
        return np.arccos(np.sqrt(1 - 0.3**2) * (np.cos(k).prod(-1) - np.sin(k).prod(-1)))

    gradient = np.stack([omega(k + h) - omega(k - h) for h in 1e-6 * np.eye(3)], axis=-1) / 2e-6
    bands, signs = ww.dispersion(ww.Dirac("m"), k, parameters={"m": 0.3}), np.array([-1, -1, 1, 1])
    assert np.abs(bands.omega - omega(k)[:, None] * signs).max() < 1e-14
    assert np.abs(bands.velocity - gradient[:, None] * signs[:, None]).max() < 1e-8
    assert np.isnan(ww.dispersion({"kind": "weyl"}, [0, 0, 0]).velocity).all()
    line = ww.dispersion(ww.Layers(HADAMARD), [0, "pi/2"])
    assert np.abs(line.velocity[..., 0]) == pytest.approx(np.array([[0.5**0.5] * 2, [0, 0]]))
    with pytest.raises(ww.InputError, match="no bands"):
        ww.dispersion(ww.Dirac("tanh(x)"), [0, 0, 0])
