"""Uniform loss, a global phase, a scale and a translation change no normalised observable.

Each is checked in the series, in the observables of stored states, in ensembles, and on graphs.
"""

import numpy as np
import pytest

import weylwalk as ww
from reference import random_sites, random_unitary
from tiers import exhaustive
from weylwalk_worker import evolve as in_process

NORMALISED = ("mean", "covariance", "spin", "entropy", "participation_ratio")
TOLERANCE = {"double": 1e-10, "single": 1e-4}
STEPS = 20
# What each step takes. The norm ends near 1e-280 or 1e-56, just short of underflow.
LOSS = {"double": 1 - 1e-14, "single": 1 - 10**-2.8}
LATTICES = {"infinite": None, "even torus": 14, "odd torus": 13}


class Walker:
    """A random walk with a random start on every sublattice, which can be run with some changes.

    On a torus it goes round, so that the place of the cut matters.
    """

    def __init__(self, dimension, lattice, precision):
        rng = np.random.default_rng(dimension)
        size = 2 * dimension if dimension < 3 else 2
        self.dimension = dimension
        self.precision = precision
        self.period = LATTICES[lattice]
        self.sites, self.values = random_sites(rng, (3,) * dimension, size, body_centred=False)
        moves = rng.choice([-1, 1], (size, dimension))
        moves[1] = -moves[0]
        self.layers = [ww.Coin(random_unitary(rng, size)), ww.Shift(moves)]

    def observations(self, evolve, *, factor=1, offset=0, more_layers=()):
        """The series, the observables of the snapshots, and the series of an ensemble's last member."""
        job = {
            "initial": ww.from_sites(self.sites + offset, factor * self.values),
            "walk": ww.Layers([*self.layers, *more_layers]),
            "lattice": {"period": [self.period] * self.dimension if self.period else None},
            "t": STEPS,
            "snapshots": [3],
            "observe_every": 1,
            "precision": self.precision,
            "method": "step",
        }
        result = evolve(job)
        members = evolve(job, ensemble={"realisations": 2}).observe()
        return [result.observe(), result.observe(snapshots=True), members.sel(realisation=1)]

    def require_same(self, found, expected, offset=0):
        """The mean moves with the start. On a torus it does so up to whole periods."""
        tolerance = TOLERANCE[self.precision]
        for changed, plain in zip(found, expected, strict=True):
            for name in NORMALISED:
                difference = changed[name].values - plain[name].values
                if name == "mean":
                    difference -= offset
                    if self.period:
                        difference -= self.period * np.round(difference / self.period)
                assert np.abs(difference).max() <= tolerance * max(1, np.abs(plain[name]).max()), name


for_each_walker = pytest.mark.parametrize(
    "walker",
    [
        Walker(2, "infinite", "double"),
        Walker(1, "even torus", "single"),
        *exhaustive(
            Walker(2, "odd torus", "double"),
            Walker(1, "infinite", "single"),
            Walker(1, "odd torus", "double"),
            Walker(1, "infinite", "double"),
            Walker(2, "even torus", "double"),
            Walker(3, "infinite", "single"),
            Walker(3, "even torus", "double"),
        ),
    ],
    ids=lambda walker: f"{walker.dimension}D-period {walker.period}-{walker.precision}",
)


def require_same_with_loss(evolve, walker):
    share = LOSS[walker.precision]
    lossy = walker.observations(evolve, more_layers=[ww.Absorb(share)])
    assert float(lossy[0]["norm"][-1]) == pytest.approx((1 - share) ** STEPS, rel=1e-3, abs=0)
    walker.require_same(lossy, walker.observations(evolve))


@for_each_walker
def test_uniform_loss(walker):
    require_same_with_loss(in_process, walker)


@pytest.mark.exhaustive
@for_each_walker
def test_uniform_loss_on_each_device(evolve, walker):
    require_same_with_loss(evolve, walker)


@for_each_walker
def test_a_global_phase(walker):
    """Of the start, and a further one at each step."""
    turned = walker.observations(in_process, factor=np.exp(0.7j), more_layers=[ww.Phase("0.3 + t")])
    walker.require_same(turned, walker.observations(in_process))


@pytest.mark.filterwarnings("ignore:the initial state has Σ")
@for_each_walker
def test_a_scale(walker):
    plain = walker.observations(in_process)
    for factor in {"double": (1e-130, 1e25), "single": (1e-14, 1e14)}[walker.precision]:
        walker.require_same(walker.observations(in_process, factor=factor), plain)
        lossy = walker.observations(in_process, factor=factor, more_layers=[ww.Absorb(0.5)])
        walker.require_same(lossy, plain)


@for_each_walker
def test_a_translation(walker):
    """By an odd and an even distance. On a torus, the start then lies across the edge."""
    plain = walker.observations(in_process)
    for distance in (6, 7) if walker.period else (-7, 10**4):
        offset = np.array([distance, -2, 1][: walker.dimension])
        walker.require_same(walker.observations(in_process, offset=offset), plain, offset)


@pytest.mark.parametrize("method", ["step", "spectral", "pathsum"])
@pytest.mark.filterwarnings("ignore:the initial state has Σ")
def test_each_method_of_the_weyl_walk(method):
    sites, values = random_sites(np.random.default_rng(0), (3, 3, 3), 2)
    offset = np.array([5, -3, 101])
    keys = {"t": 6, "observe_every": 3, "method": method}
    plain = in_process(ww.from_sites(sites, values), **keys).observe()
    changed = in_process(ww.from_sites(sites + offset, 1e-120j * values), **keys).observe()
    changed["mean"] -= offset
    for name in NORMALISED:
        np.testing.assert_allclose(changed[name], plain[name], rtol=0, atol=1e-10, err_msg=name)


def test_a_phase_and_another_start_on_a_graph_whose_vertices_are_alike():
    walk = {"kind": "graph", "family": "hypercube", "size": 4}
    keys = {"walk": walk, "t": 9, "observe_every": 1}
    plain = in_process(ww.point("0", spinor=[1, 1, 1, 1]), **keys)
    changed = in_process(ww.point("11", spinor=[0.6 + 0.8j] * 4), **keys)
    for snapshots in (False, True):
        found = changed.observe(snapshots=snapshots)
        for name, values in plain.observe(snapshots=snapshots).items():
            np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-12, err_msg=name)
