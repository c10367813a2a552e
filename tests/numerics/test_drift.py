"""Errors too small to see in one step, which add up over many: typed digits, and rounding."""

import numpy as np
import pytest

import weylwalk as ww
from reference import random_unitary
from weylwalk.client.prepare import prepare
from weylwalk.errors import WeylwalkWarning
from weylwalk.model.drift import rounding_drift
from weylwalk.model.job import Evolution
from weylwalk_worker import evolve as in_process

RING = {"lattice": {"period": [16]}}
SHIFT = {"shift": [1, -1]}


def hadamard_walks(entry):
    """Each way to write the Hadamard walk with this number for 1/√2, which is also the parameter `a`."""
    coin = np.array([[entry, entry], [entry, -entry]])
    hops = [{"h": [-1], "matrix": coin * [[1], [0]]}, {"h": [1], "matrix": coin * [[0], [1]]}]
    return {
        "coined": {"kind": "coined", "coin": coin},
        "custom": {"kind": "custom", "hops": hops},
        "layer": {"kind": "layers", "layers": [{"coin": coin}, SHIFT]},
        "parameter": {"kind": "layers", "layers": [{"coin": [["a", "a"], ["a", "-a"]]}, SHIFT]},
    }


@pytest.mark.parametrize("entry", [0.7071067811865, 0.70710678118655, 0.707106781186548])
@pytest.mark.parametrize("kind", ["coined", "custom", "layer", "parameter"])
def test_the_last_digits_of_a_coin_are_repaired(kind, entry):
    """Doubles themselves round 1/√2 enough to move the norm by a few parts in 10⁷."""
    walk = hadamard_walks(entry)[kind]
    result = in_process(ww.point(), t=10**9, walk=walk, parameters={"a": entry}, **RING)
    assert result.snapshot().norm() == pytest.approx(1, abs=5e-7)


@pytest.mark.filterwarnings("ignore:the coin is not quite unitary")
@pytest.mark.parametrize("digits", [5, 13, 14, 17])
@pytest.mark.parametrize("size", [2, 3, 16])
def test_a_repaired_coin_is_unitary_to_rounding_and_is_not_repaired_again(size, digits):
    rng = np.random.default_rng(size)
    for _ in range(5):
        typed = random_unitary(rng, size).round(digits)
        coin = np.array(ww.Coin(typed).coin)
        assert np.abs(coin.conj().T @ coin - np.eye(size)).max() <= 1e-15
        assert np.abs(coin - typed).max() < max(10.0 ** (1 - digits), 1e-15)
        assert np.array_equal(ww.Coin(coin).coin, coin)


def test_a_coin_with_all_its_digits_keeps_its_bits():
    coin = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    assert np.array_equal(ww.Coin(coin).coin, coin)


def test_hops_that_cannot_be_repaired_give_a_warning_if_it_matters():
    layers = [ww.Coin("rx", 0.8), ww.Shift([1, 0]), ww.Coin("ry", 1.9), ww.Shift([0, -1]), ww.Coin("rx", 2)]
    stencil = ww.Layers(layers).stencil()
    typed = zip(stencil.hops.tolist(), stencil.matrices.round(13), strict=True)
    walk = {"kind": "custom", "hops": [{"h": h, "matrix": matrix} for h, matrix in typed]}
    prepare(ww.point(), {"t": 10**6, "walk": walk, **RING})
    with pytest.warns(WeylwalkWarning, match="unitary only to .* 16 digits"):
        prepare(ww.point(), {"t": 10**9, "walk": walk, **RING})


SINGLE = {"precision": "single", "walk": ww.Coined(), **RING}


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "step"},
        {"walk": ww.Layers([ww.Coin("hadamard"), ww.Shift([1, -1]), ww.Absorb(1e-7)])},
        {"ensemble": {"realisations": 2}},
    ],
    ids=["by choice", "with a loss", "ensemble"],
)
def test_many_steps_in_single_precision_give_a_warning_before_they_run(keys):
    with pytest.warns(WeylwalkWarning, match='rounding can change the norm .* precision = "double"'):
        prepare(ww.point(), SINGLE | keys | {"t": 10**6})
    prepare(ww.point(), SINGLE | keys | {"t": 5000})
    prepare(ww.point(), SINGLE | keys | {"t": 10**6, "precision": "double"})


def test_a_jump_in_single_precision_has_no_drift_and_no_warning():
    result = in_process(ww.point(), t=10**6, **SINGLE)
    assert result.method == "spectral"
    assert result.snapshot().norm() == pytest.approx(1, abs=1e-6)


def test_a_result_warns_once_if_the_planner_chose_to_step():
    result = in_process(ww.point(), t=40_000, observe_every=4, **SINGLE)
    assert result.method == "step"
    with pytest.warns(WeylwalkWarning, match='rounding can change the norm .* method = "spectral"'):
        norms = result.observe()["norm"]
    assert result.snapshot().norm() == pytest.approx(float(norms[-1]))
    assert abs(norms[-1] - 1) > 1e-3


@pytest.mark.filterwarnings("ignore:over t = ")
@pytest.mark.parametrize(
    "walk",
    [ww.Coined(), ww.Coined(2, "grover"), ww.Coined(3, "grover"), ww.Weyl(), ww.Dirac(0.3, dimension=1)],
    ids=["Hadamard", "exact Grover", "rounded Grover", "Weyl", "Dirac"],
)
def test_the_expected_drift_bounds_the_true_one(walk):
    keys = {"walk": walk, "lattice": {"period": [6] * walk.axes}, "method": "step"}
    result = in_process(ww.point(), t=30_000, **SINGLE | keys)
    assert abs(result.snapshot().norm() - 1) < rounding_drift(Evolution.parse(result.record["job"]))


def test_walks_with_exact_entries_get_no_warning():
    for walk in (ww.Weyl(), ww.Coined(2, "grover")):
        keys = {"walk": walk, "lattice": {"period": [6] * walk.axes}, "method": "step", "t": 10**7}
        spec, _ = prepare(ww.point(), SINGLE | keys)
        assert rounding_drift(spec) < 1e-3
