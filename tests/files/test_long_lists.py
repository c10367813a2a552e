"""An NPZ file that is too large to hold gives the same state as one that is read whole."""

import subprocess
import sys
import tempfile

import numpy as np
import pytest

import weylwalk as ww
from processes import small_disk
from weylwalk.files import large, npz_rows, scratch


@pytest.fixture
def in_pieces(monkeypatch):
    def read(path, **options):
        with monkeypatch.context() as patch:
            patch.setattr(large, "LARGE_BYTES", 0)
            patch.setattr(npz_rows, "PIECE_ROWS", 7)
            return ww.read_state(path, **options)

    return read


@pytest.mark.parametrize("seed", range(24))
def test_any_order_layout_and_compression(tmp_path, in_pieces, seed):
    rng, d = np.random.default_rng(seed), 1 + seed % 3
    shape = [(61,), (9, 8), (5, 4, 6)][d - 1]
    positions = np.stack(np.unravel_index(rng.permutation(np.prod(shape))[:40], shape), axis=1) + 3
    values = rng.normal(size=(40, rng.integers(1, 5), 2)) @ [1, 1j]
    save, order = (np.savez, np.savez_compressed)[seed % 2], "CF"[seed // 2 % 2]
    save(
        path := tmp_path / "s.npz",
        positions=positions.astype(rng.choice(["<i8", ">i4", "<f4"]), order).squeeze(),
        amplitudes=values.astype(rng.choice(["<c16", ">c8"]), order).squeeze(),
    )
    period = [n + 3 for n in shape] if seed < 12 else None
    found, held = in_pieces(path, period=period), ww.read_state(path, period=period)
    assert {block.home for block in found.blocks} == {"elsewhere"} and found.reach == held.reach
    assert all(map(np.array_equal, found.sites(), held.sites()))
    for site, spinor in zip(positions, values, strict=True):
        assert found.at(site) == pytest.approx(spinor, rel=1e-6)


@pytest.mark.parametrize(
    ("x", "value", "message"),
    [
        (3, 1, r"row 17: the site \(3,\) repeats the site of row 3"),
        (15, 1, "row 17: .* repeats the site of row 15"),
        (0.5, 1, "row 17: .* whole coordinates"),
        (17, np.nan, r"finite, found .* at index \(17, 0\)"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, in_pieces, x, value, message):
    positions, values = np.arange(20.0), np.ones(20)
    positions[17], values[17] = x, value
    np.savez(tmp_path / "s.npz", positions=positions, amplitudes=values)
    with pytest.raises(ww.InputError, match=message):
        in_pieces(tmp_path / "s.npz")


def test_damage_late_in_the_file_is_noticed(tmp_path, in_pieces):
    np.savez(path := tmp_path / "s.npz", positions=np.arange(900), amplitudes=np.arange(900.0))
    path.write_bytes(path.read_bytes().replace(np.float64(899).tobytes(), np.float64(1).tobytes()))
    with pytest.raises(ww.InputError, match=r"s\.npz: it is not a readable NPZ file: Bad CRC"):
        in_pieces(path)


def test_with_no_room_on_the_disk(tmp_path, in_pieces, monkeypatch):
    np.savez(path := tmp_path / "s.npz", positions=[0, 10**6], amplitudes=[0.6, 0.8])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "small"))
    with small_disk(tmp_path / "small", "1m"):
        assert in_pieces(path).at([10**6]) == [0.8]
        monkeypatch.setattr(scratch, "MOST_IN_MEMORY", 0)
        with pytest.raises(ww.InputError, match="set TMPDIR"):
            in_pieces(path)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_reader_never_holds_the_state(tmp_path):
    state = ww.from_array(np.broadcast_to(1 + 0j, (8, 128, 128, 128)))
    ww.export(state, path := tmp_path / "s.npz")
    code = """
import re, sys, pathlib
from weylwalk import read_state
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
before = peak()
print(read_state(sys.argv[1]).norm(), peak() - before)
"""
    norm, growth = map(float, subprocess.check_output([sys.executable, "-c", code, path]).split())
    path.unlink()
    assert norm == 8 * 128**3 and growth < state.nbytes / 2
