"""Each public function, given arguments of the wrong kind, returns or raises a `WeylwalkError`."""

import inspect
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

import weylwalk as ww
import weylwalk_worker
from reference import DATA
from weylwalk.client.keys import JobKeys

LINE = {"walk": {"kind": "coined"}, "method": "spectral"}
EVOLUTION, BATCH = (ww.open_result(DATA / "format1" / name) for name in ("evolution", "batch"))
ENSEMBLE = ww.open_result(DATA / "ensemble1/done")
FAMILY_TABLE = ww.open_result(DATA / "family1/table").table()
GRAPH, CAYLEY = (ww.open_result(DATA / "graph1" / name) for name in ("graph", "cayley"))
STATE, TABLE = EVOLUTION.snapshot(), ww.open_result(DATA / "format1/table").table()
ZERO = ww.from_array(np.zeros((2, 3)))
WRONG = [
    *(None, True, -1, 0, 3, 2.5, 1e-12, 1e300, 10**5000, float("nan"), float("inf"), 1j, np.float32(2)),
    *("", "x", "1 2", "a\0b", "\ud800", "n" * 5000, b"x", Path("none/none.csv")),
    *([], [1], (0, 2), [1, "x"], [[1, 2], [3]], [None] * 3, [float("nan"), 0, 0], [(0, 2)] * 3, {1, 2}),
    *({}, {"x": (0, 2)}, {1: 2}, {"kind": ["point"]}, range(10**12), slice(2), object(), print, int),
    *(np.zeros((2, 3)), np.zeros(0), np.array(["a"]), np.array([{}]), np.ones((1,) * 6)),
    *(STATE, ZERO, STATE.crop([(9, 9)] * 3), EVOLUTION, BATCH, ENSEMBLE, TABLE, ww.point()),
    *(GRAPH, GRAPH.snapshot(), ww.uniform(), ww.Graph([[0, 1]])),
]


def calls(client):
    """A right call of each function, with every argument that it takes."""
    job, batch = client.submit(ww.point(), t=1), client.map(ww.point(), {"t": [1]})
    job.wait(), batch.wait()
    ww.export(STATE, "state.csv")
    amplitude, wave = TABLE.amplitude((0, 0, 0)), {"k0": [0], "spinor": [1, 0], "band": None}
    site = {
        "t": 2,
        "at": (0, 0, 0),
        "chirality": "+",
        "device": "cpu",
        "kind": "dirac",
        "dimension": 3,
        "mass": 0.5,
    }
    family = FAMILY_TABLE.amplitude([2])
    keys = {
        "t": 2,
        "snapshots": [1],
        "region": None,
        "lattice": {},
        "potential": [],
        "absorber": None,
        **dict.fromkeys(("parameters", "seed", "vector_potential", "measure", "device", "priority", "name")),
        **dict.fromkeys(
            ("snapshot_every", "observe_every", "nonlinearity", "precision", "checkpoint_seconds")
        ),
        **dict.fromkeys(("realisation", "ensemble", "ranks")),
        **LINE,
    }
    found = {
        ww.point: {"at": [0], "spinor": [1, 0]},
        ww.gaussian: {"sigma": 1, "center": [0], "cutoff": 3, **wave},
        ww.plane_wave: wave,
        ww.formula: {"spinor": ["x", 0], "x": [0, 1], "y": None, "z": None},
        ww.dispersion: {"walk": ww.Coined(), "k": 0.3, "parameters": {"a": 1}},
        ww.Weyl: {"kind": "weyl", "chirality": "+", "dimension": 2},
        ww.Dirac: {"kind": "dirac", "mass": "x", "chirality": "+", "dimension": 2},
        ww.Coined: {"kind": "coined", "dimension": 1, "coin": "rx", "shift": "moving", "angle": 1},
        ww.Custom: {"kind": "custom", "hops": [ww.Hop([1], [[1]])]},
        ww.Hop: {"h": [1], "matrix": [[1]]},
        ww.Layers: {"kind": "layers", "layers": [ww.Shift([1])], "dimension": 1, "components": 1},
        ww.uniform: {},
        ww.Graph: {
            **{"kind": "graph", "edges": None, "coin": "grover", "marked": [1], "marked_coin": "-grover"},
            **{"loops": 0, "family": "grid", "size": [3, 3], "periodic": True, "branching": None},
        },
        ww.Cayley: {
            **{"kind": "cayley", "hops": [{"word": "a", "matrix": [[1]]}], "generators": {"a": [[1]]}},
            **dict.fromkeys(("modulus", "group", "size")),
        },
        GRAPH.snapshot().at: {"vertex": "a"},
        CAYLEY.snapshot().at: {"vertex": "a"},
        GRAPH.snapshot: {"t": 2},
        ww.Coin: {"coin": "rx", "angle": "x", "on": [0, 1], "where": "x > 0"},
        ww.Shift: {"shift": [1, 0]},
        ww.Phase: {"phase": "x"},
        ww.Absorb: {"absorb": "x > 0", "name": "wall"},
        ww.from_array: {"array": np.ones((2, 3)), "origin": [0], "spacing": 1},
        ww.from_sites: {"positions": [[0]], "amplitudes": [[1, 0]]},
        ww.read_state: {
            "path": "state.csv",
            "period": None,
            "body_centred": False,
            "origin": None,
            "spacing": None,
        },
        ww.open_result: {"directory": DATA / "format1/evolution"},
        ww.export: {"state": STATE, "path": "out.npz", "overwrite": True},
        ww.observe: {"state": STATE},
        ww.marginal: {"state": STATE, "axes": "x"},
        ww.momentum_distribution: {"state": STATE, "axes": "x"},
        ww.radial_distribution: {"state": STATE, "center": None, "width": 2},
        ww.overlap: {"left": STATE, "right": STATE},
        ww.plot: {
            "source": EVOLUTION,
            "path": None,
            "kind": "slice",
            "t": 3,
            "axis": "x",
            "at": 1,
            "log": False,
            "variable": None,
            "ax": None,
        },
        ww.Client: {"connect": "none.toml"},
        ww.Client.local: {"directory": Path(__file__, "none"), "workers": 0},
        weylwalk_worker.evolve: {"initial": ww.point(), "progress": False, **keys},
        weylwalk_worker.amplitude: site,
        family.decimal: {"digits": 3},
        family.from_json: {"data": family.to_json()},
        FAMILY_TABLE.propagator: {"at": [2]},
        FAMILY_TABLE.amplitude: {"at": [2]},
        amplitude.to_json: {"digits": 3},
        STATE.at: {"site": (1, 1, 1)},
        STATE.crop: {"bounds": {"x": (0, 2)}},
        STATE.coordinates: {"axis": 0},
        STATE.load: {"copy": True},
        EVOLUTION.snapshot: {"t": 3},
        **{
            one.observe: {"t": None, "snapshots": False, "mean": False}
            for one in (EVOLUTION, BATCH, ENSEMBLE, GRAPH)
        },
        **{one.distribution: {"t": 3} for one in (EVOLUTION, ENSEMBLE, GRAPH)},
        BATCH.__getitem__: {"which": 0},
        TABLE.propagator: {"at": (0, 0, 0)},
        TABLE.amplitude: {"at": (0, 0, 0)},
        TABLE.integers: {"z": 0},
        amplitude.from_json: {"data": amplitude.to_json()},
        client.submit: {"initial": ww.point(), "key": None, "t": 1, "name": "wrong"},
        client.map: {"initial": ww.point(), "sweep": {"t": [1]}, "key": None, "name": "wrong"},
        client.table: {
            "t": 1,
            "key": None,
            "region": None,
            "exact": False,
            **dict.fromkeys(("kind", "dimension", "mass")),
            "chirality": "+",
            "name": "wrong",
        },
        client.amplitude: site,
        client.job: {"identifier": job.id},
        client.jobs: {"state": "failed", "batch": None, "name": "x"},
    }
    found[job.retry] = {"ranks": None}
    for handle in (job, batch):
        found[handle.wait] = {"timeout": 9, "progress": None}
        found[handle.result] = {"timeout": 9, "partial": False, "progress": True}
        found[handle.fetch] = {"directory": "out", "overwrite": True, "progress": True}
    return found | {handle.delete: {"force": False} for handle in (job, batch)}


def escapes(function, arguments):
    first = ["initial"] if "initial" in arguments else []
    try:
        function(
            *(arguments[name] for name in first), **{k: v for k, v in arguments.items() if k not in first}
        )
    except ww.WeylwalkError as error:
        return f"a message of {len(str(error))} letters" if len(str(error)) > 600 else None
    except Exception as error:
        return repr(error)[:150]
    return None


def test_no_raw_error_escapes(processes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", ww.errors.WeylwalkWarning)
    rng, faults, right = random.Random(0), [], calls(processes.serve("--device=cpu"))
    public = {getattr(module, name) for module in (ww, weylwalk_worker) for name in module.__all__}
    assert {f for f in public - set(right) if inspect.isfunction(f)} == set()
    for function, arguments in right.items():
        named = set(inspect.signature(function).parameters) - {"keys", "values"}
        # The keys of a job are tried once, through `evolve`.
        assert named - (set() if function is weylwalk_worker.evolve else set(JobKeys.__annotations__)) <= set(
            arguments
        ), function
        changes = [{name: n} for name in arguments for n in range(len(WRONG))]
        changes += [
            {name: rng.randrange(len(WRONG)) for name in arguments if rng.random() < 0.5} for _ in range(20)
        ]
        for change in changes:
            wrong = {name: WRONG[n] for name, n in change.items()}
            if function == ww.Client.local and wrong.keys() == {"directory", "workers"}:
                continue  # Together they might be right, and start a service.
            if wrong.get("progress") is int:
                continue  # What a user's own callback raises is theirs.
            if fault := escapes(function, arguments | wrong):
                faults.append(f"{function.__qualname__} with WRONG{change}: {fault}")
    assert not faults, "\n".join(faults)


def test_a_result_stands_for_its_last_snapshot(tmp_path):
    assert ww.observe(EVOLUTION)["participation_ratio"] == ww.observe(STATE)["participation_ratio"]
    for function in (ww.marginal, ww.radial_distribution, ww.momentum_distribution):
        assert function(EVOLUTION).equals(function(STATE))
    ww.export(EVOLUTION, tmp_path / "last.npz")
    again = weylwalk_worker.evolve(EVOLUTION, t=0)
    assert ww.overlap(again, ww.read_state(tmp_path / "last.npz")) == pytest.approx(1)


def test_bounds_as_people_give_them():
    line = ww.from_array(np.ones((2, 5)), spacing=1)
    for bounds in ((0, 2), {"x": (0, 2)}, [(0, 2)], np.array([[0, 2]])):
        assert line.crop(bounds).size == 3
    assert STATE.crop({"y": (0, 2)}).window == (None, (0, 2), None)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: ww.marginal(STATE, 1), "axes must be letters taken from 'xyz', found 1"),
        (lambda: STATE.crop((0, 2)), "a pair or None per axis"),
        (lambda: ww.observe(ZERO), "is zero"),
        (lambda: ww.observe(BATCH), r"such as batch\[0\]"),
        (lambda: ww.radial_distribution(STATE, [0, 0, 0], 1e-12), "width must be more than"),
        (lambda: ww.radial_distribution(STATE, [np.nan, 0, 0]), "must be a finite number, found nan"),
    ],
)
def test_slips_are_named(slip, message):
    with pytest.raises(ww.InputError, match=message):
        slip()
