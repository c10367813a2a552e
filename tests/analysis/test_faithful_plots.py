"""No picture leaves out data, or ignores an option, in silence."""

import numpy as np
import pytest
from PIL import Image

import weylwalk as ww
from weylwalk.errors import WeylwalkWarning
from weylwalk.pictures import averages, plots
from weylwalk_worker import evolve
from weylwalk_worker.dashboard import figures

COINED = {"kind": "coined"}
RIGHTWARDS = ww.Layers([ww.Shift([1, -1])])


@pytest.fixture(scope="module")
def line():
    return evolve(ww.point(), t=6, snapshot_every=2, observe_every=1, walk=COINED)


@pytest.fixture(scope="module")
def graph():
    return evolve(ww.point(), t=6, walk=ww.Graph(family="cycle", size=4))


def ensemble(**over):
    walk = ww.Layers([ww.Coin("rotation", " + ".join(over)), ww.Shift([1, -1])])
    parameters = dict.fromkeys(over, 0)
    return evolve(ww.point(), t=4, observe_every=1, walk=walk, parameters=parameters, ensemble={"over": over})


def notes(figure):
    return " ".join(text.get_text() for axes in figure.axes for text in axes.texts)


def spacetime(result):
    """The figure, the density in each cell (t, x) of its image, and the t and x of their centres."""
    figure = ww.plot(result, kind="spacetime")
    (image,) = figure.axes[0].images
    values = np.asarray(image.get_array())
    left, right, first, last = image.get_extent()
    t = np.linspace(first, last, 2 * len(values) + 1)[1::2]
    x = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
    return figure, values, t, x


def test_many_snapshots_of_a_walker_on_a_ring_still_move_right():
    result = evolve(
        ww.point(spinor=[1, 0]), t=2000, snapshot_every=1, walk=RIGHTWARDS, lattice={"period": 12}
    )
    figure, values, t, x = spacetime(result)
    assert "2001 snapshots, averaged" in notes(figure)
    assert values.sum(axis=1) * (x[1] - x[0]) == pytest.approx(1)
    angles = np.angle(values @ np.exp(2j * np.pi * x / 12))
    velocity = np.diff(np.unwrap(angles)) / np.diff(t) * 12 / (2 * np.pi)
    assert velocity[5:-5] == pytest.approx(1, abs=0.05)


def test_few_snapshots_are_rows_as_they_are():
    result = evolve(ww.point(spinor=[1, 0]), t=10, snapshots=[0, 2], walk=RIGHTWARDS)
    figure, values, t, x = spacetime(result)
    means = values @ x / values.sum(axis=1)
    assert means == pytest.approx(np.select([t < 1, t < 6], [0, 2], 10), abs=0.01)
    assert notes(figure) == ""


def test_the_rows_of_an_empty_window_are_empty():
    result = evolve(ww.point(), t=8, snapshot_every=1, walk=COINED, region={"x": [-8, 8]})
    assert spacetime(result)[1].sum(axis=1).min() > 0
    with pytest.warns(WeylwalkWarning, match="holds no site"):
        result = evolve(ww.point(), t=8, snapshot_every=1, walk=COINED, region={"x": [4, 8]})
    _, values, t, _ = spacetime(result)
    assert not values[t < 3.4].any() and values[t > 3.6].any(axis=1).all()


def test_an_animation_says_that_it_skips_snapshots(line, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "MAX_FRAMES", 2)
    with pytest.warns(WeylwalkWarning, match="one in 2 of the 4 snapshots"):
        assert notes(ww.plot(line, tmp_path / "p.gif")) == "one in 2 of 4 snapshots"
    with Image.open(tmp_path / "p.gif") as image:
        assert image.n_frames == 2


def test_a_choice_of_an_ensembles_points_is_announced():
    result = ensemble(a=np.linspace(0.1, 1, 12).tolist())
    for kind in ("series", "width", "distribution"):
        with pytest.warns(WeylwalkWarning, match="10 of the ensemble's 12 points"):
            assert notes(ww.plot(result, kind=kind)) == "10 of 12 points"


def test_a_fine_map_is_averaged(monkeypatch):
    monkeypatch.setattr(averages, "RESOLUTION", 2)
    result = ensemble(a=[0.1, 0.2, 0.3, 0.4], b=[0, 0.5])
    figure = ww.plot(result)
    exact = result.observe(mean=True)["mean"].sel(t=4, axis="x").values
    shown = np.asarray(figure.axes[0].collections[0].get_array())
    assert pytest.approx((exact[::2] + exact[1::2]) / 2) == shown.T
    assert "2 × 1 points" in notes(figure)


def test_the_phase_in_a_thick_window_names_its_side():
    walk = {"kind": "coined", "dimension": 2, "coin": "grover"}
    state = evolve(ww.gaussian(2), t=0, walk=walk, region={"y": [0, 1]})
    assert "y = 0" in ww.plot(state, kind="phase").axes[0].get_title()


def test_the_dashboards_chart_keeps_every_high_and_low():
    values = np.arange(5000) % 2 * 1.0
    values[1234] = 7
    values[2000:2100] = np.nan
    t = figures.envelope(np.arange(5000))
    shown = figures.envelope(values)
    assert len(t) == len(shown) <= figures.MOST_POINTS
    assert (t[0], t[-1], shown[-1]) == (0, 4999, 1)
    assert np.nanmax(shown) == 7 and abs(t[np.nanargmax(shown)] - 1234) < 13
    assert shown[:-1].reshape(-1, 2)[:90].sum(axis=1).tolist() == [1] * 90
    assert np.isnan(shown).any()


@pytest.mark.parametrize("kind", ["series", None])
def test_a_series_shows_its_variable(line, graph, kind):
    expected = [(line, [1, 0, 1 / 2, 0, 1 / 8, 0, 1 / 8]), (graph, [1, 0, 0, 0, 1, 0, 0])]
    for result, probabilities in expected:
        (axes,) = ww.plot(result, kind=kind, variable="return_probability").axes
        assert axes.get_ylabel() == "return_probability"
        assert axes.lines[0].get_ydata() == pytest.approx(probabilities)
        with pytest.raises(ww.InputError, match="did you mean 'norm'"):
            ww.plot(result, kind=kind, variable="nrom")


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        ("projection", {"at": 0}),
        ("projection", {"variable": "norm"}),
        ("projection", {"axis": "x"}),
        ("slice", {"at": 0}),
        ("phase", {"log": True}),
        ("radial", {"axis": "x"}),
        ("spacetime", {"t": 2}),
        ("series", {"t": 0}),
        ("width", {"variable": "norm"}),
        ("dispersion", {"t": 2}),
    ],
    ids=str,
)
def test_an_option_that_does_not_apply_is_named(line, kind, option):
    (name,) = option
    with pytest.warns(WeylwalkWarning, match=f"{name} = .* is ignored") as caught:
        ww.plot(line, kind=kind, **option)
    assert len(caught) == 1


def test_an_option_that_the_source_cannot_use_is_named(line, graph):
    with pytest.warns(WeylwalkWarning, match="this is the state at t = 6"):
        ww.plot(line.snapshot(), t=2)
    with pytest.warns(WeylwalkWarning, match="a graph has no axes"):
        ww.plot(graph, axis="x")
    with pytest.warns(WeylwalkWarning, match="a variable names its own axis"):
        ww.plot(line, variable="norm", axis="x")
