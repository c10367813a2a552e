import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

import weylwalk as ww
from weylwalk_worker import evolve

WALKS = [
    {},
    {"kind": "dirac", "mass": 0.3},
    {"kind": "coined", "dimension": 2, "coin": "grover"},
    {"kind": "dirac", "dimension": 1, "mass": 0.3},
]


@pytest.mark.parametrize("walk", WALKS, ids=str)
def test_every_kind_for_every_dimension(tmp_path, walk):
    result = evolve(ww.point(), t=9, snapshot_every=3, walk=walk)
    for kind in ("projection", "slice", "phase", "radial", "spacetime", "series", "dispersion"):
        ww.plot(result, tmp_path / "p.png", kind=kind, log=kind in ("slice", "radial"))
        with Image.open(tmp_path / "p.png") as image:
            assert np.asarray(image).std() > 10
    ww.plot(result, tmp_path / "p.gif")
    with Image.open(tmp_path / "p.gif") as image:
        assert image.n_frames == 4


@pytest.mark.parametrize(("suffix", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_vector_formats(tmp_path, suffix, start):
    ww.plot(evolve(ww.point(), t=3), tmp_path / f"p.{suffix}")
    assert (tmp_path / f"p.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize("walk", WALKS[:3], ids=str)
def test_true_coordinates_and_no_chequerboard(walk):
    centre = [20, -40, 0][: walk.get("dimension", 3)]
    image = ww.plot(evolve(ww.gaussian(6, center=centre, cutoff=4), t=0, walk=walk)).axes[0].images[0]
    values, (x0, x1, y0, y1) = np.asarray(image.get_array()), image.get_extent()
    width = 1 if walk.get("kind") == "coined" else 2
    x, y = np.meshgrid(np.arange(x0 + width / 2, x1, width), np.arange(y0 + width / 2, y1, width))
    assert ((values * x).sum(), (values * y).sum(), values.sum()) == pytest.approx((20, -40, 1), abs=0.01)
    assert (
        np.abs(values - values.max() * np.exp(-((x - 20) ** 2 + (y + 40) ** 2) / 72)).max()
        < 0.02 * values.max()
    )


def test_a_slice_between_sites_is_an_error():
    with pytest.raises(ww.InputError, match="no site has z = 0 at t = 3"):
        ww.plot(evolve(ww.point(), t=3), kind="slice", at=0)


COINED = {"kind": "coined"}


def test_cells_are_merged_only_where_every_other_one_is_empty():
    x, p = ww.plot(evolve(ww.point(), t=30, walk=COINED, lattice={"period": 7})).axes[0].lines[0].get_data()
    assert x.tolist() == list(range(-3, 4)) and (x[p.argmax()], p.max()) == pytest.approx(
        (-1, 0.323), abs=5e-4
    )
    for t, period in ((1, 7), (2, 7), (3, 9), (3, 8), (3, None)):
        result = evolve(ww.point(), t=t, walk=COINED, lattice={"period": period})
        x, p = ww.plot(result).axes[0].lines[0].get_data()
        expected = ww.marginal(result)
        assert p.sum() == pytest.approx(1) and p[p > 1e-9] == pytest.approx(
            expected.sel(x=x[p > 1e-9]).values
        )


def test_few_sites_are_marks(tmp_path):
    for t, marked in ((0, True), (3, True), (200, False)):
        (line,) = ww.plot(evolve(ww.point(), t=t, walk=COINED)).axes[0].lines
        assert (line.get_marker() == "o", line.get_linestyle() == "None") == (marked, marked)
    ww.plot(evolve(ww.point(), t=200, snapshots=[0], walk=COINED), tmp_path / "p.gif")
    with Image.open(tmp_path / "p.gif") as image:
        first = np.asarray(image.convert("RGB")).astype(int)
    assert (first[..., 2] - first[..., 0] > 100).sum() > 10


def test_a_clipped_colour_bar_says_so():
    result = evolve(ww.point(), t=40, snapshot_every=1, walk=COINED)
    assert "clipped" in ww.plot(result, kind="spacetime").axes[-1].get_ylabel()
    assert "clipped" not in ww.plot(evolve(ww.point(), t=9)).axes[-1].get_ylabel()


def test_the_phase_of_a_packet_is_k_times_x():
    x, phase = (
        ww.plot(evolve(ww.gaussian(3, k0=[0.1]), t=0, walk=COINED), kind="phase").axes[0].lines[0].get_data()
    )
    assert len(x) > 30 and phase == pytest.approx(0.1 * x)
    plane = evolve(ww.gaussian(3, k0=[np.pi / 4, 0, 0]), t=0)
    rgb = ww.plot(plane, kind="phase").axes[0].images[0].get_array()
    middle = len(rgb) // 2
    assert rgb[middle, middle].tolist() == pytest.approx(colormaps["hsv"](0.5)[:3])
    assert rgb[middle, middle + 1].tolist() == pytest.approx(
        np.exp(-1 / 9) * np.array(colormaps["hsv"](0.75)[:3]), abs=0.03
    )


def test_the_dispersion_and_the_measures_of_a_layered_walk():
    walk = ww.Layers([ww.Coin("rotation", "a"), ww.Shift([1, -1])])
    result = evolve(ww.point(), t=4, walk=walk, parameters={"a": 0.4}, measure={"right": "x > 0"})
    k, omega = ww.plot(result, kind="dispersion").axes[0].lines[1].get_data()
    assert np.abs(np.cos(omega) - np.cos(0.4) * np.cos(k)).max() < 1e-14
    (line,) = ww.plot(result, kind="series").axes[-1].lines
    assert line.get_label() == "right" and np.array_equal(line.get_ydata(), result.observe()["right"])
