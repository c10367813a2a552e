"""Far from the origin a phase is still what its formula gives, and near it the tables stay short."""

import numpy as np
import pytest

import weylwalk as ww
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.engine.ring import Frame

FAR = 10**9
STEP = [ww.Coin("hadamard"), ww.Shift([[1, 0], [-1, 1]])]


def walk(*phases):
    return ww.Layers([*map(ww.Phase, phases), *STEP])


@pytest.mark.parametrize(
    "phases",
    [
        ["0.3*(x - y)"],
        ["x - y + 0.3*sin(x)"],
        ["(x + t - y)/7"],
        ["x", "0.3*cos(x)", "-x"],
    ],
    ids=str,
)
def test_a_phase_far_from_the_origin(evolve, phases):
    x, y = np.meshgrid(FAR + np.arange(-4.0, 5), FAR + np.arange(-4.0, 5), indexing="ij")
    psi = np.zeros((2, 9, 9), complex)
    psi[0, 4, 4] = 1
    for t in range(4):
        for text in phases:
            psi *= np.exp(-1j * eval(text, {"x": x, "y": y, "t": t, "sin": np.sin, "cos": np.cos}))
        up = np.roll(psi[0] + psi[1], (1, 0), (0, 1))
        down = np.roll(psi[0] - psi[1], (-1, 1), (0, 1))
        psi = np.array([up, down]) / np.sqrt(2)
    positions, amplitudes = evolve(ww.point([FAR, FAR]), t=4, walk=walk(*phases)).snapshot().sites()
    assert pytest.approx(psi[:, *(positions - FAR + 4).T], abs=1e-14) == amplitudes.T


def test_members_far_from_the_origin(evolve):
    """A translation along the diagonal changes nothing, though the first member has no field to show it."""
    keys = {"t": 6, "walk": walk("B*(x - y)"), "parameters": {"B": 0}, "ensemble": {"over": {"B": [0, 0.3]}}}
    near, far = (evolve(ww.point([at, at]), **keys).distribution().values for at in (0, FAR))
    assert far == pytest.approx(near, abs=1e-14)


@pytest.mark.parametrize(("phase", "at"), [("0.3*(x - y)", 0), ("0.3*(x - y)", 500), ("0.3*x - 0.3*y", FAR)])
def test_a_phase_that_loses_nothing_keeps_its_short_tables(phase, at):
    layout = Layout(Evolution.parse({"t": 1000, "initial": ww.point([at, at]), "walk": walk(phase)}))
    reads = Frame(layout, layout.families[0]).step.program.leaves.reads
    assert {table.formula.depends for table, _ in reads} == {frozenset("x"), frozenset("y")}
