"""What the compiler makes of a step, with no device."""

import os
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import weylwalk as ww
from processes import ROOT
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.engine.listing import listing
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.tables import TableLayout


def frame(**keys):
    layout = Layout(Evolution.parse({"t": 9, "initial": ww.point(), **keys}))
    return Frame(layout, layout.families[0])


def counts(**keys):
    return Counter(part.op for part in frame(**keys).step.program.kernel.nodes)


def test_the_weyl_step_is_three_butterflies_and_one_scalar():
    found = counts()
    assert (found["add"] + found["sub"], found["mul"] + found["fma"], found["delay"]) == (12, 8, 6)
    assert frame().step.program.kernel.reach == (1, 1, 1)


def test_coins_that_undo_each_other_leave_only_the_shift():
    kernel = frame(
        walk=ww.Layers([ww.Coin("hadamard"), ww.Coin("hadamard"), ww.Shift([1, -1])])
    ).step.program.kernel
    assert [line for line in listing(kernel) if line.endswith(("_re", "_re at z - 1"))] == [
        "earlier_0 = psi0_re at z - 1",
        "wire[1].re <- psi1_re",
    ]


@pytest.mark.parametrize(
    ("phi", "axes", "per_step", "in_kernel"),
    [
        ("0.1*(x + 2*y - z**2)", {"x", "y", "z"}, 0, False),
        ("x*y + x + cos(t)", {"xy"}, 2, False),
        ("z*sin(t) + x", {"x", "z"}, 1, True),
        ("density", set(), 0, True),
    ],
)
def test_a_formula_is_tabulated_over_no_more_than_it_varies_with(phi, axes, per_step, in_kernel):
    keys = {"potential": {"kind": "formula", "phi": phi}}
    leaves = frame(**keys).step.program.leaves
    assert {"".join(sorted(table.formula.depends)) for table, _ in leaves.reads} == axes
    assert (len(leaves.per_step), "sin" in counts(**keys)) == (per_step, in_kernel)


@pytest.mark.parametrize(("walk", "wires", "sites"), [(ww.Weyl(), 2, 2 * 4**3), (ww.Coined(2), 8, 8**2)])
def test_each_site_that_is_met_has_one_entry_in_a_table(walk, wires, sites):
    """The Weyl walk meets two of eight sublattices. The coined one has two families, which each meet all."""
    keys = {
        "walk": walk,
        "potential": {"kind": "disorder", "strength": 1},
        "lattice": {"period": [8] * walk.axes},
    }
    layout = Layout(Evolution.parse({"t": 9, "initial": ww.gaussian(2), **keys}))
    frames = [Frame(layout, family) for family in layout.families]
    (tables,) = TableLayout.of_steps(frames, 0).values()
    assert frames[0].step.program.kernel.wires == wires and tables.nbytes(np.dtype(complex)) == 16 * sites


def test_numbas_cache_does_not_outlive_an_edit_to_a_file_that_a_kernel_calls(tmp_path):
    shutil.copytree(ROOT / "worker", tmp_path / "worker", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import numpy as np
from weylwalk_worker.backends.cpu import residues
residues.centre(np.zeros((1, 1)), np.ones(1))
print(len(residues.centre.stats.cache_hits))
"""

    def hits():
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "worker")}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()[-1]

    assert (hits(), hits()) == ("0", "1")
    with (tmp_path / "worker/weylwalk_worker/backends/cpu/simd.py").open("a") as file:
        file.write("# An edit.\n")
    assert hits() == "0"
