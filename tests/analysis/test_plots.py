import numpy as np
import pytest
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
    for kind in ("projection", "slice", "radial", "spacetime", "series", "dispersion"):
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
    x, y = np.meshgrid(np.arange(x0 + 1, x1, 2), np.arange(y0 + 1, y1, 2))
    assert ((values * x).sum(), (values * y).sum(), values.sum()) == pytest.approx((20, -40, 1), abs=0.01)
    assert (
        np.abs(values - values.max() * np.exp(-((x - 20) ** 2 + (y + 40) ** 2) / 72)).max()
        < 0.02 * values.max()
    )


def test_a_slice_between_sites_is_an_error():
    with pytest.raises(ww.InputError, match="no site has z = 0 at t = 3"):
        ww.plot(evolve(ww.point(), t=3), kind="slice", at=0)
