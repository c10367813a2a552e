"""Reading an ensemble: in Python, by plain xarray, from the command line, and in pictures."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
import xarray

import weylwalk as ww
from processes import cli
from reference import DATA
from weylwalk.store.local import LocalStore
from weylwalk_worker import evolve

SAMPLES = DATA / "ensemble1"
DONE = ww.open_result(SAMPLES / "done")
JOB = {key: value for key, value in DONE.record["job"].items() if value != []}


def require_close(found, expected):
    xarray.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_the_stored_sample_holds_what_its_job_gives():
    DONE.verify()
    fresh = evolve(JOB)
    for read in (lambda r: r.observe(), lambda r: r.observe(mean=True), lambda r: r.distribution(3)):
        require_close(read(DONE), read(fresh))
    assert DONE.times == [3, 6] and "20 members of a coined walk" in repr(DONE)


def test_the_stored_sample_of_a_job_that_was_cut_short():
    partial = ww.open_result(SAMPLES / "partial")
    partial.verify()
    series, average = partial.observe(), partial.observe(mean=True)
    held = series["norm"].notnull()
    assert (
        average["realisations"].values.tolist()
        == [10, 4]
        == held.isel(t=0).sum("realisation").values.tolist()
    )
    require_close(series["mean"], DONE.observe()["mean"].where(held))
    assert np.abs(average["mean"] - series["mean"].mean("realisation")).max() < 1e-14
    require_close(partial.distribution().isel(θ=0), DONE.distribution().isel(θ=0))
    assert "14 of 20 members" in cli("info", SAMPLES / "partial").stdout


def test_plain_xarray_opens_each_group():
    def opened(name):
        return xarray.open_zarr(SAMPLES / "done" / name, chunks=None).set_index(θ="_over_0")

    members, series = opened("members.zarr"), DONE.observe()
    assert members["norm"].dims == ("θ", "realisation", "t") and members.attrs["format_version"] == 1
    assert all(np.array_equal(members[name], series[name]) for name in (*series.data_vars, *members.coords))
    assert np.array_equal(opened("average.zarr")["mean_error"], DONE.observe(mean=True)["mean_error"])
    last, distribution = opened("distributions/t000006.zarr"), DONE.distribution()
    assert np.array_equal(last["probability"], distribution) and np.array_equal(last["x"], distribution["x"])
    assert np.array_equal(last["standard_error"], distribution["standard_error"])


def test_only_what_is_indexed_is_read(monkeypatch):
    result, keys, get = ww.open_result(SAMPLES / "done"), [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda store, key: keys.append(key) or get(store, key))
    series, _ = result.observe(), result.distribution()
    assert keys == []
    assert series["norm"][1, 9, 0].item() == 1
    assert [key for key in keys if "/c." in key] == ["members.zarr/norm/c.1.2.0"]


def test_damage_is_reported(tmp_path):
    shutil.copytree(SAMPLES / "done", tmp_path / "copy")
    (tmp_path / "copy/members.zarr/mean/c.0.1.0.0").unlink()
    with pytest.raises(ww.StoreError, match="incomplete"):
        ww.open_result(tmp_path / "copy").observe()["mean"].load()


def test_keeping_only_the_mean():
    result = evolve(JOB, ensemble=JOB["ensemble"] | {"keep": "mean"})
    require_close(result.observe(), DONE.observe(mean=True))
    error = DONE.observe()["covariance"].std("realisation", ddof=1) / 10**0.5
    assert np.abs(result.observe()["covariance_error"] - error).max() < 1e-13
    assert "members" not in [item["kind"] for item in result.record["items"]]


def test_a_plain_job_has_a_distribution_too():
    result = evolve(ww.point(), t=4, snapshots=[1], walk=ww.Dirac(0.3))
    found = result.distribution(4)
    assert found.dims == ("x", "y", "z") and float(found.sum()) == pytest.approx(1, abs=1e-14)
    assert float(found.sel(x=1, y=-1, z=3)) == pytest.approx(
        np.sum(np.abs(result.snapshot().at((1, -1, 3))) ** 2)
    )
    assert int(found["realisations"]) == 1 and np.isnan(found["standard_error"]).all()


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (DONE.snapshot, "realisation = r"),
        (lambda: DONE.distribution(4), "the times are 3, 6"),
        (lambda: DONE.observe(5), "the nearest time is 4"),
        (lambda: ww.plot(DONE, kind="projection"), "try kind 'distribution'"),
        (lambda: ww.plot(DONE, kind="phase"), "keeps no states"),
        (lambda: ww.plot(DONE, variable="entropie"), "entropy"),
        (lambda: ww.plot(DONE, kind="dispersion"), "different walks"),
        (lambda: ww.export(DONE, "p.vti"), r"\.npz or \.csv"),
    ],
)
def test_slips_are_named(slip, message):
    with pytest.raises(ww.InputError, match=message):
        slip()


def test_observe_prints_the_mean_or_the_members():
    (row, _), average = (
        json.loads(cli("observe", SAMPLES / "done", "--t=6", "--json").stdout),
        DONE.observe(mean=True),
    )
    assert (row["θ"], row["t"], row["realisations"]) == (0.3, 6, 10)
    assert row["mean_error_x"] == average["mean_error"][0, -1, 0].item() > 0
    rows = list(csv.DictReader(io.StringIO(cli("observe", SAMPLES / "done", "--members", "--csv").stdout)))
    assert [float(row["entropy"]) for row in rows] == DONE.observe()["entropy"].values.ravel().tolist()


def test_export(tmp_path):
    expected = DONE.distribution(3)
    cli("export", SAMPLES / "done", tmp_path / "p.npz", "--t=3")
    with np.load(tmp_path / "p.npz") as found:
        assert np.array_equal(found["probability"], expected) and found["_dimensions"].tolist() == ["θ", "x"]
        assert all(np.array_equal(found[name], expected[name]) for name in expected.coords)
    ww.export(expected, tmp_path / "p.csv")
    rows = list(csv.reader(io.StringIO((tmp_path / "p.csv").read_text("utf-8"))))
    assert rows[0] == ["θ", "x", "probability", "standard_error"] and len(rows) == 1 + expected.size
    assert list(map(float, rows[-1])) == [
        0.9,
        3,
        expected[-1, -1].item(),
        expected["standard_error"][-1, -1].item(),
    ]


def test_a_series_has_a_band_of_one_standard_error():
    panel, average = ww.plot(DONE).axes[0], DONE.observe(mean=True).sel(θ=0.9, axis="x")
    assert [line.get_label() for line in panel.lines] == ["θ = 0.3", "θ = 0.9"]
    assert np.array_equal(panel.lines[1].get_ydata(), average["mean"])
    edge = panel.collections[1].get_paths()[0].vertices
    assert np.ptp(edge[edge[:, 0] == 6, 1]) == pytest.approx(2 * average["mean_error"][-1].item())


def test_the_width_is_that_of_the_averaged_distribution():
    axes, p = ww.plot(DONE, kind="width").axes[0], DONE.distribution().sel(θ=0.3)
    variance = float((p * p["x"] ** 2).sum() - (p * p["x"]).sum() ** 2)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(variance**0.5, abs=1e-13)


def test_a_map_over_two_parameters():
    result = evolve(JOB, ensemble={"over": {"θ": [0.9, 0.1, 0.5], "W": [1, 2]}})
    axes = ww.plot(result, variable="covariance_xx", t=4).axes[0]
    expected = result.observe(4)["covariance"].squeeze().sortby("θ").T
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("θ", "W")
    assert np.array_equal(axes.collections[0].get_array(), expected)
    assert ww.plot(result).axes[0].get_title() == "mean_x at t = 6"


def test_pictures_of_the_averaged_probability(tmp_path):
    result = evolve(JOB, walk=ww.Coined(2), snapshot_every=1, ensemble={"realisations": 3})
    line = ww.plot(result, kind="distribution", axis="y").axes[0].lines[0]
    assert np.array_equal(line.get_ydata(), result.distribution().sum("x"))
    assert ww.plot(result, kind="radial").axes[0].lines[0].get_ydata().sum() == pytest.approx(1)
    for kind in ("projection", "spacetime"):
        assert ww.plot(result, tmp_path / f"{kind}.png", kind=kind).axes[0].get_xlabel() == "x"
