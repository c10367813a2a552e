"""Layers that read the density anywhere in a step, from starts on every sublattice, against plain NumPy.

Sublattices that a whole step keeps apart can share sites between two shifts, where they add to one density.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest

import weylwalk as ww
from layered import Loop
from reference import dense, random_unitary
from resuming import stepped
from tiers import exhaustive
from weylwalk.client.prepare import prepare
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.methods.costs import Costs
from weylwalk_worker.methods.ensembles import division

SPLIT_STEP = ww.Layers([ww.Coin("hadamard"), ww.Shift([1, 0]), ww.Phase("5*density"), ww.Shift([0, -1])])
PACKET = ww.gaussian(2, spinor=[1, 1j])
LATTICES = ("even torus", "odd torus", "infinite")
COUPLINGS = (2.0, -3.0)

# The parameter g is the coupling. N is the number of sites at the start, so N*density is of the order of 1.
NONLINEAR_LAYERS = [
    {"phase": "g*N*density"},
    {"absorb": "sin(g*N*density)**2/2"},
    {"coin": "rx", "angle": "g*N*density", "on": [0, 1]},
    {"coin": "hadamard", "where": "N*density > 1 + g/9", "on": [0, 1]},
    {
        "coin": [["cos(g*N*density)", "-sin(g*N*density)"], ["sin(g*N*density)", "cos(g*N*density)"]],
        "on": [1, 0],
    },
]


@dataclass(frozen=True)
class Case:
    """A job, and the size of a box in which plain NumPy can follow it."""

    job: dict
    box: tuple[int, ...]

    def expected(self, coupling):
        """The NumPy loop at the job's last time."""
        parameters = self.job["parameters"] | {"g": coupling}
        loop = Loop(self.box, dense(self.job["initial"], self.box), parameters)
        loop.run(self.job["walk"]["layers"], self.job["t"])
        return loop


def random_walk_layers(rng, dimension, size, nonlinear, *, reunited):
    """A coin and two shifts, with `nonlinear` between the shifts and another such layer anywhere.

    The first shift takes the last component to another sublattice than the rest. If they are `reunited`,
    the second brings it back, so that a whole step does not show that they were parted.
    """
    first = rng.integers(-1, 2, (size, dimension))
    # A coin on the first two components must not itself mix the sublattices, so they move together.
    first[:-1] = first[0]
    first[-1, 0] = (first[0, 0] + 1) % 2
    second = rng.choice([-1, 1], (size, dimension)) * ((first + rng.integers(2, size=dimension)) % 2)
    if not reunited:
        second[0, -1] += 1
    coin = {"coin": random_unitary(rng, size).tolist()}
    layers = [coin, {"shift": first.tolist()}, nonlinear, {"shift": second.tolist()}]
    layers.insert(rng.integers(len(layers) + 1), NONLINEAR_LAYERS[rng.integers(len(NONLINEAR_LAYERS))])
    return layers


def random_case(seed, lattice):
    """A seed gives the same walk and start on each lattice. Off a line, an odd one empties a sublattice."""
    rng = np.random.default_rng(seed)
    dimension = 1 + seed % 3
    t = (6, 3, 2)[dimension - 1]
    nonlinear = NONLINEAR_LAYERS[seed % len(NONLINEAR_LAYERS)]
    size = 3 if "coin" in nonlinear else 2
    layers = random_walk_layers(rng, dimension, size, nonlinear, reunited=seed % 7 != 6)

    sites = np.array(list(product(range(-1, 2), repeat=dimension)))
    if seed % 2 and dimension > 1:
        sites = sites[(sites % 2 != rng.integers(2, size=dimension)).any(axis=1)]
    values = rng.normal(size=(len(sites), size, 2)) @ [1, 1j]

    side = {"even torus": 6, "odd torus": 5, "infinite": 6 * t + 6}[lattice]
    box = (side,) * dimension
    job = {
        "t": t,
        "walk": {"kind": "layers", "layers": layers},
        "initial": ww.from_sites(sites, values / np.linalg.norm(values)),
        "lattice": {"period": None if lattice == "infinite" else box},
        "parameters": {"g": COUPLINGS[0], "N": len(sites)},
        "observe_every": 1,
    }
    return Case(job, box)


def require_series(row, loop):
    density = loop.density
    assert float(row["norm"]) == pytest.approx(density.sum(), abs=1e-10)
    assert float(row["participation_ratio"]) == pytest.approx(density.sum() ** 2 / (density**2).sum(), 1e-9)
    if loop.absorbed:
        assert float(row["absorbed"]) == pytest.approx(loop.absorbed[""], abs=1e-10)


def require_single_job(evolve, case):
    result = evolve(case.job)
    loop = case.expected(COUPLINGS[0])
    assert np.abs(dense(result.snapshot(), case.box) - loop.psi).max() < 1e-10
    require_series(result.observe().isel(t=-1), loop)


def require_ensemble(evolve, case):
    result = evolve(case.job, ensemble={"over": {"g": COUPLINGS}})
    coordinates = {axis: np.arange(side) - side // 2 for axis, side in zip("xyz", case.box, strict=False)}
    for coupling in COUPLINGS:
        loop = case.expected(coupling)
        found = result.distribution().sel(g=coupling).reset_coords(drop=True).load()
        assert np.abs(found.reindex(coordinates, fill_value=0).values - loop.density).max() < 1e-10
        require_series(result.observe().sel(g=coupling, realisation=0).isel(t=-1), loop)


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("seed", [0, *exhaustive(*range(1, 6))])
def test_random_walks_on_each_device(evolve, seed, lattice):
    case = random_case(seed, lattice)
    require_single_job(evolve, case)
    require_ensemble(evolve, case)


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("seed", [3, 7, 9, *exhaustive(6, 8, *range(10, 21))])
def test_more_random_walks_on_the_cpu(evolve_on, seed, lattice):
    def evolve(job, **keys):
        return evolve_on(CpuBackend(), job, **keys)

    case = random_case(seed, lattice)
    require_single_job(evolve, case)
    require_ensemble(evolve, case)


def test_members_that_run_one_at_a_time(evolve, monkeypatch):
    monkeypatch.setattr(division, "FLOCK_BYTES", 0)
    require_ensemble(evolve, random_case(0, "infinite"))


@pytest.mark.parametrize("period", [None, [8], [9]])
def test_two_halves_that_meet_see_the_whole_density(evolve_on, period):
    walk = ww.Layers([ww.Shift([1, 0]), ww.Phase("density"), ww.Shift([0, 1])])
    start = ww.formula(["x == 0", "x == 1"], x=[0, 1])
    state = evolve_on(CpuBackend(), start, t=1, walk=walk, lattice={"period": period}).snapshot()
    assert np.angle(state.at([1])[0]) == pytest.approx(-1, abs=1e-15)


@pytest.mark.parametrize(("period", "variance"), [([200], 35.577030), ([201], 35.577030), (None, 35.577068)])
def test_the_variance_of_a_nonlinear_split_step_walk(evolve_on, period, variance):
    """The values are those of the NumPy loop. On the infinite lattice the packet is cut off at 6σ."""
    result = evolve_on(CpuBackend(), PACKET, t=10, walk=SPLIT_STEP, lattice={"period": period})
    assert ww.observe(result)["covariance"][0, 0] == pytest.approx(variance, abs=1e-6)


def test_a_check_of_a_formula_sees_the_whole_density(evolve_on):
    walk = ww.Layers([ww.Shift([1, 0]), ww.Absorb("1.5*density"), ww.Shift([0, 1])])
    with pytest.raises(ww.InputError, match="must be from 0 to 1 at x = 1, t = 0"):
        evolve_on(CpuBackend(), ww.formula(["x == 0", "x == 1"], x=[0, 1]), t=1, walk=walk)


def test_a_resumed_job_has_the_same_bits():
    spec, inputs = prepare(PACKET, {"t": 12, "walk": SPLIT_STEP, "absorber": {"x": [-14, 16], "width": 2}})
    whole = stepped(CpuBackend(), spec, inputs, [5, spec.t])
    resumed = stepped(CpuBackend(), spec, inputs, [spec.t], whole.states[5], whole.absorbed[5])
    assert resumed.states[spec.t].sites()[1].tobytes() == whole.states[spec.t].sites()[1].tobytes()
    assert resumed.absorbed[spec.t] == whole.absorbed[spec.t]


def test_a_sublattice_that_stays_empty_takes_no_memory():
    spec, _ = prepare(ww.point(), {"t": 1000, "walk": SPLIT_STEP})
    assert Layout(spec).state_bytes(spec.t) == 1001 * 2 * 16


def test_sublattices_that_meet_keep_their_own_stored_sites():
    """Stored ensembles are opened with the sites that the layout gives, whichever release wrote them."""
    start = ww.from_sites([[0], [41]], [[0.6, 0], [0, 0.8]])
    spec, _ = prepare(start, {"t": 4, "walk": SPLIT_STEP})
    assert [grid.bounds for grid in Layout(spec).stored_grids(4, None)] == [((-4, 4),), ((37, 45),)]


def test_the_plan_counts_the_room_between_sublattices_that_meet():
    """They are stepped in one array, which has both of them on all the sites from one to the other."""
    start = ww.from_sites([[0], [10**7 + 1]], [[0.6, 0], [0, 0.8]])
    spec, _ = prepare(start, {"t": 4, "walk": SPLIT_STEP})
    _, memory = Costs(spec, 1, "cpu").step()
    assert memory == pytest.approx(10**7 * 2 * 16, rel=0.05)
