"""Walks on groups and graphs through the queue, on the command line, and as stored."""

import csv
import re
import shutil
from functools import partial

import numpy as np
import pytest
import xarray

import weylwalk as ww
from processes import Cluster, cli, job_file, until
from reference import DATA
from weylwalk_worker import evolve

HOPS = [{"word": "a", "matrix": [[0.6, 0.8], [0, 0]]}, {"word": "b^-1 a", "matrix": [[0, 0], [-0.8, 0.6]]}]


def assert_identical(result, expected):
    assert result.times == expected.times and result.observe().identical(expected.observe())
    for t in result.times:
        assert result.snapshot(t).amplitudes.tobytes() == expected.snapshot(t).amplitudes.tobytes()
        assert result.distribution(t).identical(expected.distribution(t))


def checkpointed(cluster, job):
    fields, items = cluster.client._ledger.with_items(job.id)
    assert fields["state"] in ("queued", "running"), fields["reason"]
    return any(item["kind"] == "checkpoint" and item["t"] > 11 for item in items)


def test_both_kinds_survive_a_killed_worker(tmp_path):
    edges = np.column_stack([np.arange(4000) // 2, np.arange(4000) * 7 % 1999 + 2000])
    jobs = [
        (ww.uniform(), {"walk": ww.Graph(edges, marked=5, loops=0.1)}),
        (ww.point(spinor=[1, 1j]), {"walk": ww.Cayley(HOPS, group="heisenberg", size=17)}),
    ]
    with Cluster(tmp_path) as cluster:
        cluster.serve("--workers=0")
        for start, keys in jobs:
            seconds = min(evolve(start, t=2000, **keys).record["timings"]["total"] for _ in range(2))
            keys |= {"t": int(2000 * 1.5 / seconds), "snapshots": [11], "checkpoint_seconds": 0.1}
            cluster.crew(1)
            job = cluster.client.submit(start, **keys)
            until(partial(checkpointed, cluster, job))
            cluster.workers[0].kill()
            cluster.workers[0].wait()
            cluster.crew(1)
            expected, result = evolve(start, **keys), job.result(60)
            assert result.record["attempts"] == 2 and result.record["timings"]["resumed_from"] > 11
            assert_identical(result, expected)
            job.delete()
        assert not list(cluster.store.glob("uploads/*"))


def test_a_sweep_over_files_and_one_over_a_generator(shared, tmp_path):
    for name, text in {"a.csv": "0,1\n1,2\n2,0", "b.csv": "0,1\n1,2\n2,3\n3,0"}.items():
        (tmp_path / name).write_text(text)
    walk, sweep = {"kind": "graph", "marked": [1]}, {"walk.edges": ["a.csv", "b.csv", [["x", 1]]]}
    batch = shared.client.map(job_file(tmp_path, t=3, walk=walk, sweep=sweep)).result(60)
    assert [len(result.distribution()) for result in batch] == [3, 4, 2]
    assert batch.observe()["success_probability"].shape == (3, 4)
    assert len(ww.plot(batch).axes[0].lines) == 3
    hops = [
        {"word": "A", "matrix": [["cos(w)", "sin(w)"], [0, 0]]},
        {"word": "1", "matrix": [[0, 0], ["-sin(w)", "cos(w)"]]},
    ]
    sweep = {"walk.generators.A": [[1, 0, 2], [1, 2, 0]], "parameters.w": [0.3]}
    batch = shared.client.map(ww.point(), sweep, t=5, walk={"kind": "cayley", "hops": hops}).result(60)
    assert [len(result.distribution()) for result in batch] == [2, 3]
    assert batch[0].observe()["return_probability"][1] == pytest.approx(np.sin(0.3) ** 2)


def test_on_the_command_line(tmp_path):
    (tmp_path / "network.csv").write_text("from,to\n=1+1,b\nb,$c$\n$c$,=1+1\n")
    job = job_file(tmp_path, t=4, walk={"kind": "graph", "edges": "network.csv", "marked": ["b"]})
    cli("evolve", job, "--out", out := tmp_path / "out")
    result = ww.open_result(out)
    assert_identical(result, evolve(job))
    assert "success_probability" in cli("observe", out).stdout
    cli("export", out, tmp_path / "p.csv", "--distribution")
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    assert [row["vertex"] for row in rows] == ["$c$", "'=1+1", "b"]
    assert [float(row["time_average"]) for row in rows] == result.distribution()[
        "time_average"
    ].values.tolist()
    assert ww.plot(result, tmp_path / "g.png", kind="drawing").axes[0].texts[0].get_text() == "$c$"
    huge = job_file(tmp_path, t=60, walk={"kind": "cayley", "group": "free", "hops": HOPS})
    (estimate,) = re.findall(r"a ball of about (\S+) elements", cli("plan", huge, status=2).stderr)
    assert float(estimate) == pytest.approx(2**61, rel=0.1)


@pytest.mark.parametrize("name", ["graph", "cayley"])
def test_the_stored_samples(tmp_path, name):
    result = ww.open_result(shutil.copytree(DATA / "graph1" / name, tmp_path / name))
    result.verify()
    again = evolve(DATA / "graph1" / f"{name}.json")
    for t in (2, 5):
        assert np.array_equal(result.snapshot(t).positions, again.snapshot(t).positions)
        assert np.abs(result.snapshot(t).amplitudes - again.snapshot(t).amplitudes).max() < 1e-15
        xarray.testing.assert_allclose(result.distribution(t), again.distribution(t), atol=1e-15)
    xarray.testing.assert_allclose(result.observe(), again.observe(), atol=1e-15)
    plain = xarray.open_zarr(tmp_path / name / "snapshots/t000005.zarr", chunks=None)
    assert np.array_equal(plain["psi"], result.snapshot().amplitudes)
    assert np.array_equal(
        xarray.open_zarr(tmp_path / name / "graph.zarr", chunks=None)["distance"],
        result.distribution()["distance"],
    )
    ww.export(result, tmp_path / "last.npz")
    with np.load(tmp_path / "last.npz") as saved:
        assert np.array_equal(saved["positions"], again.snapshot().positions)
        assert saved["amplitudes"].shape[1] == (1 if name == "graph" else 2)
    (line, _) = ww.plot(result, kind="distance").axes[0].lines
    assert line.get_ydata().sum() == pytest.approx(1)
    assert len(ww.plot(result, kind="drawing", t=2, log=True).axes[0].collections[1].get_offsets()) == len(
        result.distribution(2)
    )
    with pytest.raises(ww.InputError, match="this walk has no picture of kind 'slice'"):
        ww.plot(result, kind="slice")
    with pytest.raises(ww.InputError, match="on a group or a graph"):
        ww.marginal(result)
