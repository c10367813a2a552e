"""In a real kernel, and on a real terminal: bars, HTML, figures and interruption."""

import base64
import io
import os
import pty
import re
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import weylwalk as ww
from processes import ROOT
from reference import DATA
from weylwalk_worker import evolve

WAITING = """
import os, signal, threading, weylwalk as ww
from contextlib import suppress
from weylwalk.support import bar
bar.DELAY_SECONDS = 0.3
client = ww.Client()
job = client.submit(ww.point(), t=1, device="gpu", name="<b>")
"""
STEPPING = """
from weylwalk_worker import evolve
evolve(ww.point(), t=10**6, walk=ww.Coined(), lattice={"period": [4096]}, method="step");
"""


def shown(cell):
    return {kind: value for output in cell.outputs for kind, value in output.get("data", {}).items()}


def test_the_tutorial_and_then_bars_and_an_interruption(shared, tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("WEYLWALK_CONNECT", str(shared.connection))
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    interrupt = "threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()\njob.result()"
    quiet = "with suppress(TimeoutError): job.result(0.6, progress=False)"
    notebook.cells += map(nbformat.v4.new_code_cell, (WAITING + "job", quiet, STEPPING))
    notebook.cells.append(nbformat.v4.new_code_cell(interrupt, metadata={"tags": ["raises-exception"]}))
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    job, result, state, figure, batch, masses, _, norm, waiting, silent, stepped, interrupted = (
        cell for cell in notebook.cells if cell.cell_type == "code"
    )
    for cell, words in (
        (job, "first"),
        (result, "32, 64"),
        (state, "<img"),
        (batch, "0.8"),
        (masses, "walk.mass"),
    ):
        assert words in shown(cell)["text/html"]
    assert "image/png" in shown(figure) and "image/png" in shown(masses)
    assert float(re.search(r"[01]\.\d+", shown(norm)["text/plain"])[0]) == pytest.approx(1)
    assert "&lt;b&gt;" in shown(waiting)["text/html"] and not silent.outputs
    assert '<progress value="1.0000">' in shown(stepped)["text/html"]
    assert "waiting for a GPU worker" in shown(interrupted)["text/html"]
    (identifier,) = re.findall(
        r'Get it back with client.job\("(\w+)"\)', "".join(interrupted.outputs[-1].traceback)
    )
    assert shared.client.job(identifier).status().state == "queued"
    shared.client.job(identifier).delete()


def test_a_bar_shows_on_a_terminal_alone(shared):
    code = WAITING + "with suppress(TimeoutError): job.wait(0.1)\nos.write(2, b'|')\n"
    code += "with suppress(TimeoutError): job.wait(0.8)\njob.delete()"
    environment = os.environ | {"WEYLWALK_CONNECT": str(shared.connection), "TERM": "xterm", "COLUMNS": "150"}
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", code], stderr=terminal, env=environment, check=True)
    short, long = os.read(screen, 10**5).split(b"|", 1)
    assert not short and b"waiting for a GPU worker" in long
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, env=environment).stderr == b"|"


def test_a_fetch_reports_its_bytes(shared, tmp_path, monkeypatch):
    reports = []

    class Recorder:
        def show(self, done, words):
            reports.append(done)

        def close(self):
            reports.append("closed")

    batch = shared.client.map(ww.point(), {"t": [2, 3]})
    batch.wait()
    monkeypatch.setattr("weylwalk.support.bar._display", lambda: Recorder)
    monkeypatch.setattr("weylwalk.support.bar.DELAY_SECONDS", 0)
    batch.fetch(tmp_path / "quiet", progress=False)
    assert not reports
    batch.fetch(tmp_path / "loud")
    assert reports[-2:] == [1, "closed"]


def test_the_small_picture_shows_where_the_probability_is():
    array = np.zeros((2, 4, 4, 2))
    array[0, 3, 0] = 1
    data = re.search(r"base64,([^\"]+)", ww.from_array(array)._repr_html_())[1]
    light = np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("L")) > 128
    assert light[120:, 120:].all() and light.sum() == 40 * 40
    results = [ww.open_result(path.parent) for path in DATA.glob("*/*/result.json")]
    assert all(result.record["id"] in result._repr_html_() for result in results) and len(results) > 5
    assert "distances 0 to 2" in ww.open_result(DATA / "graph1/graph").snapshot()._repr_html_()


@pytest.mark.parametrize("kind", ["projection", "radial", "series", "phase", "dispersion"])
def test_a_picture_goes_into_the_given_axes(kind):
    result, figure = evolve(ww.point(), t=4, observe_every=1, method="step"), Figure()
    left, right = figure.subplots(1, 2)
    assert ww.plot(result, kind=kind, ax=right) is figure
    assert not left.has_data() and all(axes.has_data() for axes in right.child_axes or [right])
    assert tuple(figure.get_size_inches()) == tuple(Figure().get_size_inches())
