"""Walks on Cayley graphs, against the lattice walks and against sums over paths."""

from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from reference import paper_hops
from weylwalk.client.prepare import prepare
from weylwalk.model.graphs.groups import inverted, word_text
from weylwalk.model.graphs.named import named_group
from weylwalk_worker import evolve as evolve_here
from weylwalk_worker.devices.resources import Resources
from weylwalk_worker.methods.graphs.costs import graph_costs
from weylwalk_worker.methods.planner import make_plan

HEISENBERG = {"a": [[1, 1, 0], [0, 1, 0], [0, 0, 1]], "b": [[1, 0, 0], [0, 1, 1], [0, 0, 1]]}
FOUR = ["a", "a^-1", "b", "b^-1"]


def coined(words, seed=None):
    """Hops that are unitary on any group: row n of a coin goes with word n."""
    n, rng = len(words), np.random.default_rng(seed)
    coin = np.full((n, n), 2 / n) - np.eye(n)
    if seed is not None:
        coin = np.linalg.qr(rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))[0]
    return [{"word": word, "matrix": coin * np.eye(n)[:, [row]]} for row, word in enumerate(words)]


def translations(dimension):
    """Z^d as matrices, with the coordinates in their last column."""
    eye = np.eye(dimension + 1, dtype=int)
    return {name: eye + np.outer(eye[axis], eye[-1]) for axis, name in enumerate("xyz"[:dimension])}


def assert_same_walk(state, lattice, dimension):
    sites = state.positions.reshape(-1, dimension + 1, dimension + 1)[:, :-1, -1]
    assert np.abs(state.amplitudes - [lattice.at(site) for site in sites]).max() < 1e-14
    assert state.norm() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_z_d_gives_the_coined_walk(evolve, dimension):
    hops = coined([f"{axis}^{power}" for axis in "xyz"[:dimension] for power in (-1, 1)], seed=dimension)
    start = ww.point(spinor=np.arange(2 * dimension) + 1j)
    lattice = evolve_here(start, t=6, walk=ww.Coined(dimension, sum(hop["matrix"] for hop in hops)))
    found = evolve(start, t=6, walk=ww.Cayley(hops, translations(dimension)))
    assert_same_walk(found.snapshot(), lattice.snapshot(), dimension)


@pytest.mark.parametrize("chirality", "+-")
def test_the_bcc_lattice_gives_the_weyl_walk(evolve, chirality):
    hops = [{"word": "x^{} y^{} z^{}".format(*h), "matrix": a} for h, a in paper_hops(chirality).items()]
    lattice = evolve_here(ww.point((2, 0, -2), [1, 2j]), t=7, walk=ww.Weyl(chirality))
    found = evolve(ww.point("x^2 z^-2", [1, 2j]), t=7, walk=ww.Cayley(hops, translations(3)))
    assert_same_walk(found.snapshot(), lattice.snapshot(), 3)


def path_sum(steps, matrices, start, spinor, t, times):
    """ψ_g = Σ A_(h_t) ⋯ A_(h_1) ψ over the paths with g·h_t ⋯ h_1 = start. `steps` are the h⁻¹."""
    psi = defaultdict(complex)
    for path in product(range(len(steps)), repeat=t):
        g, amplitude = start, spinor
        for n in path:
            g, amplitude = times(g, steps[n]), matrices[n] @ amplitude
        psi[tuple(g.ravel().tolist())] += amplitude
    return psi


@pytest.mark.parametrize(
    ("generators", "modulus"),
    [
        (HEISENBERG, None),
        (HEISENBERG, 3),
        ({"a": [[1, 2], [0, 1]], "b": [[1, 0], [2, 1]]}, None),
        ({"a": [[2, 1], [1, 1]], "b": [[0, -1], [1, 0]]}, 7),
        ({"a": [1, 2, 3, 4, 0], "b": [1, 0, 2, 3, 4]}, None),
    ],
)
def test_a_literal_sum_over_paths(evolve, generators, modulus):
    a, b = map(np.array, generators.values())

    def times(g, h):
        return g[h] if g.ndim == 1 else g @ h % modulus if modulus else g @ h

    def inverse(g):
        return np.argsort(g) if g.ndim == 1 else np.linalg.inv(g).round().astype(int)

    hops, spinor = coined(["a", "b^-1 a", "b"], seed=1), np.array([0.6, 0, 0.8j])
    steps, matrices = [inverse(a), times(inverse(a), b), inverse(b)], [hop["matrix"] for hop in hops]
    result = evolve(ww.point("ab", spinor), t=5, walk=ww.Cayley(hops, generators, modulus))
    sums = [path_sum(steps, matrices, times(a, b), spinor, t, times) for t in range(6)]
    state, p = result.snapshot(), result.distribution()
    elements = list(map(tuple, state.positions.tolist()))
    assert sorted(elements) == sorted({g for psi in sums for g in psi})
    assert p["distance"].values.tolist() == [min(t for t in range(6) if g in sums[t]) for g in elements]
    expected = np.array([[psi[g] + np.zeros(3) for g in elements] for psi in sums])
    each = (np.abs(expected) ** 2).sum(axis=2)
    assert np.abs(state.amplitudes - expected[-1]).max() < 1e-14
    assert np.abs(p["time_average"] - each.mean(axis=0)).max() < 1e-14
    assert np.abs(result.observe()["mean_distance"] - each @ p["distance"].values).max() < 1e-13
    assert np.abs(result.observe()["return_probability"] - each[:, 0]).max() < 1e-14
    assert np.array_equal(
        state.at("a b b^-1"), state.amplitudes[elements.index(tuple(times(a, times(b, inverse(b))).ravel()))]
    )


@pytest.mark.parametrize(
    ("group", "size", "words", "t", "count"),
    [
        ("cyclic", 12, ["a", "a^-1"], 40, 12),
        ("cyclic", None, ["a", "a^-1"], 3000, 6001),
        ("dihedral", 7, ["r", "s"], 40, 14),
        ("dihedral", None, ["r s", "s"], 9, 19),
        ("symmetric", 6, ["s1", "c"], 40, 720),
        ("symmetric", 5, ["s1", "s2", "s3", "s4"], 10, 120),
        ("heisenberg", 5, FOUR, 40, 125),
        ("heisenberg", None, FOUR, 4, 135),
        ("free", None, FOUR, 7, 2 * 3**7 - 1),
        ("free", 3, [*FOUR, "c", "c^-1"], 5, 1 + 6 * (5**5 - 1) // 4),
    ],
)
def test_the_named_groups_have_their_sizes(group, size, words, t, count):
    result = evolve_here(ww.point(), t=t, walk=ww.Cayley(coined(words), group=group, size=size))
    assert len(result.distribution()) == count
    assert np.abs(result.observe()["norm"] - 1).max() < 1e-12


def test_unitarity_is_that_of_the_group():
    """Written in two orders, the Weyl walk's hops need generators that commute."""
    orders = {1: "a^{0} b^{1} c^{2}", -1: "b^{1} a^{0} c^{2}"}
    hops = [{"word": orders[h[0]].format(*h), "matrix": a} for h, a in paper_hops("+").items()]
    ww.Cayley(hops, dict(zip("abc", translations(3).values(), strict=True)))
    with pytest.raises(
        ww.InputError, match=r"not unitary on this group: at g = [abc].*differs from 0 by 0.[12]"
    ):
        ww.Cayley(hops, group="heisenberg")
    scalars = [{"word": "1", "matrix": [[0.6]]}, {"word": "a", "matrix": [["0.8i"]]}]
    ww.Cayley(scalars, group="cyclic", size=2)
    with pytest.raises(ww.InputError, match=r"at g = a\^-1, .* by 0.48"):
        ww.Cayley(scalars, group="cyclic", size=3)
    with pytest.raises(ww.InputError, match=r"at g = 1, the identity, .* differs from 1 by 0.64"):
        ww.Cayley(scalars[:1], group="cyclic")


def test_a_walk_typed_to_four_digits_is_repaired_and_recorded():
    hops = [
        {"word": "r", "matrix": [[0.7071, 0.7071], [0, 0]]},
        {"word": "s", "matrix": [[0, 0], [0.7071, -0.7071]]},
    ]
    with pytest.warns(ww.errors.WeylwalkWarning, match="nearest unitary"):
        result = evolve_here(ww.point(), t=50, walk={"kind": "cayley", "group": "dihedral", "hops": hops})
    assert result.snapshot().norm() == pytest.approx(1, abs=1e-13)
    assert complex(result.record["job"]["walk"]["hops"][0]["matrix"][0][0]) == pytest.approx(
        0.5**0.5, abs=1e-15
    )


def test_integers_never_overflow_silently():
    walk = ww.Cayley(coined(["A", "A^-1"]), {"A": [[2, 1], [1, 1]]})
    with pytest.raises(ww.InputError, match=r"may pass 2\^62 in step 45: give a modulus, or t of at most 44"):
        evolve_here(ww.point(), t=100, walk=walk)
    power = np.linalg.matrix_power(np.array([[2, 1], [1, 1]], object), 44)
    assert power.max() < 2**62 < (power @ [[2, 1], [1, 1]]).max()
    assert power.ravel().tolist() in evolve_here(ww.point(), t=44, walk=walk).snapshot().positions.tolist()
    with pytest.raises(ww.InputError, match=r"hops\[0\].word: an entry of its matrix passes 2\^62"):
        ww.Cayley(coined(["A^999999999999"]), {"A": [[2, 1], [1, 1]]})
    large = ww.Cayley(coined(["a", "a^-1"]), {"a": [[999_999_936] * 2, [1, 0]]}, 999_999_937)
    assert len(evolve_here(ww.point(), t=9, walk=large).distribution()) == 3


@pytest.mark.parametrize(
    ("keys", "t", "size", "within"),
    [
        ({"group": "free"}, 16, 2 * 3**16, 0.01),
        ({"generators": {"a": translations(2)["x"], "b": translations(2)["y"]}}, 5000, 5e7, 0.01),
        ({"group": "heisenberg"}, 100, 31 / 72 * 100**4, 0.1),
        ({"group": "heisenberg", "size": 101}, 10**6, 101**3, 0.01),
    ],
)
def test_a_ball_is_planned_from_its_growth(keys, t, size, within):
    spec, _ = prepare(ww.point(), {"t": t, "walk": ww.Cayley(coined(FOUR), **keys)})
    assert graph_costs(spec).device / 100 == pytest.approx(size, rel=within)
    with pytest.raises(
        ww.InputError, match=r"with a ball of about .*it grows to .* needs about .* of memory"
    ):
        make_plan(spec, Resources(2, 2.1e8))


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(-3, 3)), max_size=8).map(tuple))
def test_words_are_read_back_and_inverted(word):
    group = named_group("heisenberg", None)
    assert group.element(group.word(word_text(word))) == group.element(word)
    assert group.element(word + inverted(word)) == group.identity


def test_words_as_people_type_them():
    group = named_group("free", 2)
    for text in ("a*b^-1", "ab^-1", "a b⁻¹", "a · b^(-1)", "a b^{−1}", "e a 1 b**-1", " a b ^ -1"):
        assert group.word(text) == (("a", 1), ("b", -1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"generators": {"a": [[2, 0], [0, 1]]}}, "generators.a has no inverse: its determinant is 2"),
        ({"generators": {"a": [[2, 0], [0, 1]]}, "modulus": 4}, "prime to the modulus 4"),
        ({"generators": {"a": [[1, 1], [1, 1]]}}, "its determinant is 0"),
        ({"generators": {"a": [1, 2, 3]}}, "each of 0 to 2 once"),
        ({"generators": {"a": [[1, 0], [0]]}}, "not a square matrix"),
        ({"generators": {"a": [[1.5]]}}, "must be a whole number"),
        ({"generators": {"a": [0, 1], "b": [[1, 0], [0, 1]]}}, "same kind and size"),
        ({"generators": {"a": [0, 1]}, "modulus": 3}, "modulus is for matrices"),
        ({"generators": {"A": [0, 1]}}, "unknown generator 'a'"),
        ({"group": "dihedral", "size": 2}, "from 3 to"),
        ({"group": "symmetric"}, "needs a size"),
        ({"group": "cyclic", "modulus": 3}, "takes a size"),
        ({}, "either generators"),
    ],
)
def test_wrong_groups_are_named(keys, message):
    with pytest.raises(ww.InputError, match=message):
        ww.Cayley(coined(["a"]), **keys)
