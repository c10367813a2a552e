"""A job that starts from another's snapshot either carries that walk on, or warns of what differs."""

import numpy as np
import pytest

import weylwalk as ww
from processes import cli, job_file
from weylwalk.client.prepare import make_request
from weylwalk.errors import WeylwalkWarning
from weylwalk_worker import evolve

pytestmark = pytest.mark.filterwarnings("error::weylwalk.errors.WeylwalkWarning")

FIELD = {"walk": ww.Weyl("-"), "potential": {"kind": "linear", "gradient": [0.3, 0, 0.1]}}


def driven(clock="t", **keys):
    potential = {"kind": "formula", "phi": f"B*x*cos({clock}) + random(x)"}
    return {"walk": {"kind": "coined"}, "potential": potential, "parameters": {"B": 0.3}, **keys}


@pytest.mark.parametrize("start", [lambda result: result, lambda result: result.snapshot(2).load()])
def test_keys_that_are_left_out_are_named(start):
    earlier = evolve(ww.point(), t=3, snapshots=[2], **FIELD)
    with pytest.warns(WeylwalkWarning, match=r"differs from this one in walk, potential \(left out\)\."):
        evolve(start(earlier), t=3, method="step")


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"parameters": {"B": 0.4}}, "parameters.B"),
        ({"seed": 1}, "seed"),
        ({"realisation": 1}, "realisation"),
        ({"nonlinearity": 1}, "nonlinearity (added)"),
        ({"lattice": {"period": [64]}}, "lattice.period (added)"),
        ({"walk": ww.Dirac(0.2, dimension=1)}, 'walk (it was "coined", and is "dirac")'),
    ],
)
def test_just_what_differs_is_named(keys, named):
    earlier = evolve(ww.point(), t=4, **driven("1"))
    with pytest.warns(WeylwalkWarning) as caught:
        make_request(earlier, driven("1", t=4, **keys))
    (warning,) = caught
    assert f"differs from this one in {named}. " in str(warning.message)


@pytest.mark.parametrize("clock", ["t", "t + 30", "t/2 - 1"])
def test_a_clock_that_starts_again(clock):
    earlier = evolve(ww.point(), t=10, **driven(clock))
    with pytest.warns(WeylwalkWarning, match=r"write \(t \+ 10\) in place of t"):
        make_request(earlier, driven(clock, t=10))
    carried_on = evolve(earlier, t=10, **driven(clock.replace("t", "(t + 10)")))
    assert ww.overlap(carried_on, evolve(ww.point(), t=20, **driven(clock))) == pytest.approx(1, abs=1e-13)


def test_the_same_walk_goes_on_in_silence():
    """Keys that do not touch the step may differ, and an array has another id each time that it is read."""
    keys = {"walk": ww.Coined(), "potential": {"kind": "formula", "phi": "V"}}
    values = np.cos(np.arange(40))
    earlier = evolve(ww.point(), t=4, parameters={"V": values, "N": 1}, **keys)
    later = evolve(earlier, t=5, parameters={"V": values, "N": 2}, measure={"m": "N*t"}, seed=4, **keys)
    whole = evolve(ww.point(), t=9, parameters={"V": values}, **keys)
    assert ww.overlap(later, whole) == pytest.approx(1, abs=1e-13)


def test_stored_results_and_snapshots(tmp_path):
    out = tmp_path / "out"
    cli("evolve", job_file(tmp_path, t=4, initial={"kind": "point"}, **driven()), "--out", out)
    snapshot = out / "snapshots" / "t000004.zarr"
    for start in (out, snapshot, ww.open_result(out), ww.read_state(snapshot)):
        with pytest.warns(WeylwalkWarning, match=r"in potential \(left out\)"):
            make_request(start, {"t": 1, "walk": ww.Coined()})

    following = job_file(tmp_path, t=1, initial={"kind": "file", "path": "out"}, **driven())
    assert "is a snapshot at t = 4" in cli("plan", following).stderr

    alone = snapshot.rename(tmp_path / "alone.zarr")
    with pytest.warns(WeylwalkWarning, match="is a snapshot at t = 4"):
        make_request(alone, driven(t=1))
    make_request(alone, driven("t + 4", t=1))
