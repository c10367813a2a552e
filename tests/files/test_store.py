"""The stored formats: plain xarray opens them, damage is an error, and old results keep opening."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray

import weylwalk as ww
from processes import until
from reference import DATA, random_sites
from weylwalk.store.group import Array, Group, write_group
from weylwalk.store.local import LocalStore
from weylwalk.store.snapshot import read_state, write_state
from weylwalk_worker import amplitude, evolve


@pytest.fixture
def stored(tmp_path):
    state = evolve(ww.from_sites(*random_sites(np.random.default_rng(0), (4, 5, 6), 2)), t=70).snapshot()
    write_state(LocalStore(tmp_path), "s.zarr", state)
    return state, tmp_path / "s.zarr"


def test_plain_xarray_opens_a_snapshot_with_true_coordinates(stored):
    state, path = stored
    dataset = xarray.open_zarr(path, chunks=None)
    assert np.array_equal(dataset["psi"].sel(x=-4, y=10, z=2), state.at((-4, 10, 2)))
    assert np.array_equal(dataset["psi_1"].values, state.blocks[1].load())
    assert (dataset.attrs["t"], dataset.attrs["format_version"]) == (70, 1)
    merged = ww.read_state(path).to_xarray()
    assert np.array_equal(merged.sel(x=[-3, 5], y=7, z=slice(1, 4))[:, 1, 2], state.at((5, 7, 3)))
    assert not merged.sel(x=0, y=1, z=0).any()


def test_several_may_remove_one_folder_at_once(tmp_path):
    """A client that deletes a running job does, and so does each worker that learns of it."""
    (folder := tmp_path / "jobs/a").mkdir(parents=True)
    for n in range(3000):
        (folder / str(n)).touch()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(LocalStore(tmp_path).remove, ["jobs/a"] * 4))
    assert not folder.exists()


def test_one_site_reads_one_chunk(stored, monkeypatch):
    state, asked, get = ww.read_state(stored[1]), [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda store, key: asked.append(key) or get(store, key))
    array = state.to_xarray()
    assert "70" in repr(state) and repr(array) and not asked
    assert array.sel(x=0, y=0, z=0).values.any() and len(asked) == 1


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "flipped": flip,
    "swapped": lambda path: shutil.copy(
        next(p for p in path.parent.iterdir() if p.is_file() and p != path and p.name[0] in "cmz"), path
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["psi/c.0.0.0.0", "zarr.json"])
def test_damage_is_an_error(stored, damage, file):
    DAMAGE[damage](stored[1] / file)
    with pytest.raises(ww.StoreError, match=file):
        read_state(Group(LocalStore(stored[1].parent), "s.zarr")).norm()


def test_a_whole_group_cannot_pass_for_another(tmp_path):
    """Each of the two agrees with its own manifest, so only the checksum in the record tells them apart."""
    store = LocalStore(tmp_path)
    first = write_state(store, "first.zarr", evolve(ww.point(), t=2).snapshot())
    write_state(store, "second.zarr", evolve(ww.point(spinor=[0, 1]), t=2).snapshot())
    Group(store, "first.zarr", first["checksum"]).verify()
    with pytest.raises(ww.StoreError, match=r"manifest\.json is damaged"):
        Group(store, "second.zarr", first["checksum"])


@pytest.mark.parametrize(
    ("dtype", "fill"), [(bool, "false"), (np.int32, "0"), (float, '"NaN"'), (complex, '["NaN", "NaN"]')]
)
def test_a_fill_value_has_the_json_type_that_zarr_specifies(tmp_path, dtype, fill):
    write_group(LocalStore(tmp_path), "g.zarr", {"a": Array.of(np.ones(3, dtype), "x")}, {})
    assert json.dumps(json.loads((tmp_path / "g.zarr/a/zarr.json").read_text())["fill_value"]) == fill


def test_even_plain_xarray_never_takes_a_lost_chunk_for_zeros(stored):
    (stored[1] / "psi/c.0.0.0.0").unlink()
    assert np.isnan(xarray.open_zarr(stored[1], chunks=None)["psi"][0, 0, 0, 0])


def test_a_window_cannot_pass_for_a_whole_state(tmp_path):
    write_state(LocalStore(tmp_path), "w.zarr", evolve(ww.point(), t=6, region={"z": [0, 0]}).snapshot())
    window = ww.read_state(tmp_path / "w.zarr")
    assert "WINDOW z = 0..0" in repr(window) and window.to_xarray().attrs["window"]
    for use in (ww.observe, lambda s: evolve(s, t=1), lambda s: s.at((0, 0, 2)), lambda s: ww.overlap(s, s)):
        with pytest.raises(ww.InputError, match="window"):
            use(window)


SAMPLES = DATA / "format1"


def test_version_1_results_open():
    result, expected = (
        ww.open_result(SAMPLES / "evolution"),
        evolve(ww.point(spinor=[1, 1j]), t=3, observe_every=1),
    )
    result.verify()
    assert np.abs(result.snapshot(3).sites()[1] - expected.snapshot().sites()[1]).max() < 1e-15
    assert np.abs(result.observe()["mean"] - expected.observe()["mean"]).max() < 1e-15
    assert ww.open_result(SAMPLES / "table").table().amplitude((0, 2, 0)) == amplitude(2, (0, 2, 0))
    assert ww.open_result(SAMPLES / "amplitudes").amplitudes() == [amplitude(9, (7, -3, 5))]
    assert ww.open_result(SAMPLES / "batch")[{"t": 1}].times == [1]
    assert xarray.open_zarr(SAMPLES / "table/table.zarr", chunks=None)["propagator"].shape == (2, 2, 3, 3, 3)


def test_a_version_1_ledger_and_checkpoint_resume(processes):
    sample = json.loads((SAMPLES / "ledger.json").read_text())
    shutil.copytree(SAMPLES / "store", processes.store)
    client = processes.serve()
    for command in sample["commands"]:
        client._ledger._redis.execute_command(*command)
    job = client.job(sample["id"])
    job.retry()
    until(lambda: job.status().finished)
    result = job.result()
    assert result.record["timings"]["resumed_from"] == sample["checkpoint"]
    assert (
        np.abs(
            result.snapshot().sites()[1]
            - evolve(result.record["job"] | {"method": "spectral"}).snapshot().sites()[1]
        ).max()
        < 1e-9
    )


def test_an_item_that_is_to_be_computed_again_is_not_read():
    result = ww.open_result(SAMPLES / "evolution")
    for item in result.record["items"]:
        item["recompute"] = True
    for use in (result.snapshot, result.observe, result.verify):
        with pytest.raises(ww.StoreError, match="has yet to be computed again"):
            use()


def test_a_newer_or_altered_record_is_refused(tmp_path):
    shutil.copytree(SAMPLES / "evolution", tmp_path / "r")
    text = (tmp_path / "r/result.json").read_text()
    for old, new, words in (
        ('"format_version": 1', '"format_version": 2', "upgrade"),
        ('"t": 3', '"t": 4', "damaged"),
    ):
        (tmp_path / "r/result.json").write_text(text.replace(old, new))
        with pytest.raises(ww.StoreError, match=words):
            ww.open_result(tmp_path / "r")
