"""Valid jobs that probably do not say what was meant get a warning, and those that do get none."""

import numpy as np
import pytest

import weylwalk as ww
from weylwalk.client.prepare import single_request
from weylwalk.errors import WeylwalkWarning


def prepared(**keys):
    return single_request({"t": 8, "initial": ww.point(), "walk": ww.Coined()}, keys, upload=False)


def layered(*layers, **keys):
    return {"walk": ww.Layers([*layers, ww.Coin("hadamard"), ww.Shift([1, -1])]), **keys}


def phase(text, **parameters):
    return layered(ww.Phase(text), parameters=parameters)


def condition(text, **parameters):
    return layered(ww.Coin("grover", where=text), parameters=parameters)


def grid(marked, size=(8, 8)):
    return {"walk": ww.Graph(family="grid", size=size, marked=marked)}


SLIPS = [
    (phase("random(0, 2*pi)"), r"layers\[0\].phase: .*not limits.*random\(x\)"),
    (phase("random(-W/2, W/2)", W=2), "not limits"),
    (phase("random(x, 0, 2*pi)"), "not limits"),
    (phase("V*x", V="random(0, 1)"), "parameters.V: .*not limits"),
    (phase("normal(0, 0.1)"), "not a mean and a width"),
    (phase("2*pi*random()"), "one number for all sites"),
    ({"potential": {"kind": "formula", "phi": "normal()"}}, "potential.phi: .*one number for all sites"),
    ({"initial": {"kind": "gaussian", "sigma": 1, "k0": "random(0, pi)"}}, "initial.k0: .*not limits"),
    (condition("x == 0 or 5"), r"layers\[0\].where: in x == 0 or 5, .*x == 0 or x == 5"),
    (condition("x == -L or L", L=4), "bare number"),
    (condition("x != 0 and 5"), "bare number"),
    (condition("x == (0 or 5)"), "bare number"),
    (condition("x and t == 0"), "bare number"),
    (condition(5), 'acts at every site; .*"x == 5"'),
    (condition("0"), "acts at no site"),
    ({"measure": {"name": "x == 1 or -1"}}, "measure.name: .*bare number"),
    (phase("2E-1", E=3), r"not the parameter E; for that, write 2\*E"),
    (phase("x*(2e+1)", e=3), "not the parameter e"),
    (phase("abs(2J)*x", J=3), r"write 2\*J"),
    ({"nonlinearity": "2D-1", "parameters": {"D": 3}}, "nonlinearity: .*not the parameter D"),
    ({"initial": {"kind": "point", "spinor": [1, "2*J"]}, "parameters": {"J": 3}}, "J is the imaginary unit"),
    (
        {"walk": {"kind": "graph", "family": "cycle", "size": 4, "loops": "2E-1"}, "parameters": {"E": 3}},
        "walk.loops: .*not the parameter E",
    ),
    (grid([2, 5]), r"write \[\[2, 5\]\]; for several, \[\[2\], \[5\]\]"),
    (grid((1, 2, 3), (4, 4, 4)), r"write \[\[1, 2, 3\]\]"),
    ({"walk": ww.Graph(family="hypercube", size=3, marked=[0, 1, 1])}, "those bits"),
    (
        phase("V", V=[0.2, 0.4, 0.6]),
        r'x = -1 to 1.*\[sweep\] "parameters.V".*\[ensemble.over\] V.*from_array',
    ),
    (phase("V", V=[0, 1]), "x = -1 to 0"),
    (phase("V", V=np.linspace(0, 1, 5)), "x = -2 to 2"),
]


@pytest.mark.parametrize(("keys", "message"), SLIPS, ids=[message for _, message in SLIPS])
def test_a_likely_slip_gets_one_warning(keys, message):
    with pytest.warns(WeylwalkWarning, match=message) as caught:
        prepared(**keys)
    assert len(caught) == 1


MEANT = [
    phase("2*pi*random(x) + random(x, 1) + random(x, t, 1, 2) + normal(x, t)"),
    phase("random(1)*x + random(2)*x**2"),
    phase("random(t)"),
    phase("x > 0 and 0.3"),
    phase("2E-1*x", B=3),
    phase("2*E - 1 + 1e-3*e*x", E=3, e=1),
    layered(ww.Coin("rx", "2*pi*random()")),
    condition("x == 0 or x == 5"),
    condition("x == 0 or everywhere", everywhere=1),
    condition("True"),
    condition("(random() < 0.5)*(random(1) < 0.5)"),
    condition("x % 2 or t == 0"),
    condition("wall", wall="x == 3"),
    {"initial": ww.point(spinor=[1, 1j]), "parameters": {"j": 2}},
    {"initial": ww.formula(["J", 1], x=[0, 1]), "parameters": {"J": 2}},
    {"name": "random(0, 1)"},
    grid([[2, 5]]),
    grid([[2], [5]]),
    grid([2, 50]),
    grid([1, 2, 3]),
    phase("V", V=np.ones(3)),
    phase("V", V=list(range(17))),
    phase("V", V=ww.from_array(np.array([[0.2, 0.4, 0.6]]), [-1], 1)),
    phase("V", V=[1, 2, 3, 4]) | {"lattice": {"period": [4]}},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", MEANT)
def test_what_says_what_it_means_gets_none(keys):
    assert len(prepared(**keys).jobs) == 1


def test_both_spellings_of_marked_do_what_the_warning_says():
    for marked, vertices in (([[2, 5]], [21]), ([[2], [5]], [2, 5])):
        walk = prepared(**grid(marked)).jobs[0].spec.walk
        assert np.flatnonzero(walk.marks(walk.member.network())).tolist() == vertices


def test_a_list_in_more_dimensions_is_refused_with_the_spelling_of_a_sweep():
    with pytest.raises(ww.InputError, match=r'3 dimensions; .*\[sweep\] "parameters.m"'):
        prepared(walk=ww.Dirac("m"), parameters={"m": [0.1, 0.2]})
