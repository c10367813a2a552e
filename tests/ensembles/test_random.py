"""`random` as a generator. Every bound is one that chance would pass less than once in 10⁴ tries."""

import numpy as np
import pytest
from scipy import stats

import weylwalk as ww
from layered import hashed
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import parameter, variable
from weylwalk.model.formulas.hashing import REALISATION, STREAM, disorder, random
from weylwalk_worker import evolve as in_process

AXES = ("seed", "realisation", "x", "t")


@pytest.fixture(scope="module", params=["random", "disorder"])
def draws(request):
    seed, realisation, x, t = np.ix_(np.arange(32), np.arange(32), np.arange(-16, 16), np.arange(32))
    site = variable("x"), variable("t")
    formula = random(*site) if request.param == "random" else disorder(parameter("own"), *site)
    leaves = {STREAM.detail: -1 - seed, "own": seed, REALISATION.detail: realisation, "x": x, "t": t}
    return evaluate([formula], leaves)[0]


def test_it_is_uniform(draws):
    assert draws.min() >= 0 and draws.max() < 1 and len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    bits = (draws.ravel() * 2**53).astype(np.int64)
    assert max(abs((bits >> n & 1).mean() - 0.5) for n in range(53)) < 5 * 0.5 / draws.size**0.5


@pytest.mark.parametrize("axis", range(4), ids=AXES)
def test_neighbours_are_independent(draws, axis):
    along = np.moveaxis(draws, axis, 0)
    for lag in (1, 2, 3, 16):
        a, b = along[:-lag].ravel(), along[lag:].ravel()
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / len(a) ** 0.5
    pairs = np.histogram2d(along[0::2].ravel(), along[1::2].ravel(), 16, [[0, 1]] * 2)[0]
    assert stats.chisquare(pairs.ravel()).pvalue > 1e-4


def test_a_step_along_one_axis_is_not_undone_along_another(draws):
    for a, b in zip(*np.triu_indices(4, 1), strict=True):
        moved = np.roll(draws, (1, -1), (a, b))
        for other in (moved, draws.swapaxes(a, b)[1:, 1:, 1:, 1:]):
            own = draws if other is moved else np.roll(draws, 1, a)[1:, 1:, 1:, 1:]
            assert abs(np.corrcoef(own.ravel(), other.ravel())[0, 1]) < 6 / own.size**0.5


def test_every_member_of_a_large_block_has_its_own_numbers():
    keys = {"t": 0, "walk": ww.Coined(), "measure": {"drawn": "random(x)"}}
    found = in_process(ww.point(), ensemble={"realisations": 40_000}, **keys).observe()["drawn"]
    assert found.values.ravel().tolist() == [hashed(-1, r, 0) for r in range(40_000)]


def test_the_kernels_draw_the_same_numbers(evolve):
    """A walker that only moves right stands at x = t, so a measure reads the number there."""
    job = {"t": 6, "observe_every": 1, "seed": 3, "walk": ww.Layers([ww.Shift([1])])}
    result = evolve(ww.point(), measure={"drawn": "random(x, t)"}, ensemble={"realisations": 9}, **job)
    assert result.observe()["drawn"].values.tolist() == [
        [hashed(-4, r, t, t) for t in range(7)] for r in range(9)
    ]
