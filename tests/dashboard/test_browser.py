"""The dashboard in Chromium, against a real service."""

import os
import shutil
import sys
import zipfile
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import weylwalk as ww
from processes import Processes, until
from weylwalk.client.prepare import prepare
from weylwalk.queue.connection import Connection
from weylwalk.queue.status import ledger_fields

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed")
MARKUP = "<img src=x onerror=alert(1)>"
LINE = {"walk": ww.Coined(), "method": "step"}


@contextmanager
def tab(service, browser, fragment=None):
    """Fails if the page breaks its policy, raises, asks another host, or puts the token in a URL."""
    url, problems = service.url if fragment is None else service.url.split("#")[0] + fragment, []
    home, token = service.url.split("#token=")
    with browser.new_context(viewport={"width": 1280, "height": 760}) as context:
        context.grant_permissions(["clipboard-read", "clipboard-write"])
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("console", lambda message: "Policy" in message.text and problems.append(message.text))
        page.on(
            "request",
            lambda r: (home not in r.url or token in r.url.split("#")[0]) and problems.append(r.url),
        )
        page.goto(url)
        yield page
    assert not problems and token not in service.log.read_text()


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    expect.set_options(timeout=60_000)
    with Processes(tmp_path_factory.mktemp("dashboard")) as service, sync_playwright() as playwright:
        service.serve("--workers=1", "--device=cpu")
        service.url = service.cli("dashboard", "--print").stdout.strip()
        yield service, playwright.chromium.launch(executable_path=CHROMIUM or "chromium")


def open_job(page, job):
    page.evaluate("id => location.hash = `#/job/${id}`", job.id)
    expect(page.get_by_role("heading", level=1)).to_contain_text(job.id)


def test_no_token_shows_no_data(world):
    job = world[0].client.submit(ww.point(), t=1, name="private", **LINE)
    for fragment in ("", "#token=wrong", f"#/job/{job.id}", "#/workers"):
        with tab(*world, fragment) as page:
            expect(page.get_by_role("heading")).to_have_text("This page needs the service's token")
            assert "private" not in page.content()


def test_a_job_from_start_to_deletion_by_keyboard(world, tmp_path):
    client, keys = (
        world[0].client,
        {"snapshots": [4, 8], "observe_every": 5000, "lattice": {"period": [4096]}},
    )
    job = client.submit(ww.point(), t=10**9, name=MARKUP, **keys, **LINE)
    with tab(*world) as page:
        row = page.get_by_role("row").filter(has_text=job.id)
        expect(row).to_contain_text("steps/s")
        assert MARKUP in row.inner_text() and "token" not in page.url
        page.get_by_role("link", name="Workers").press("Enter")
        expect(page.get_by_role("row").nth(1)).to_contain_text(job.id)
        assert "CPU" in (text := page.get_by_role("row").nth(1).inner_text()) and "s ago" in text
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.get_by_role("img", name="projection at t = 8")).to_be_visible()
        page.get_by_role("slider").press("ArrowLeft")
        expect(page.get_by_role("img", name="projection at t = 4")).to_have_js_property("naturalWidth", 704)
        chart = page.locator("svg")
        expect(chart).not_to_have_attribute("aria-label", chart.get_attribute("aria-label"))
        assert 'kind = "coined"' in page.locator("pre").inner_text()
        expect(page.get_by_role("button", name="Delete", exact=True)).to_be_disabled()

        for action in ("Cancel", "Retry"):
            page.get_by_role("button", name=action).click()
        expect(page.get_by_role("row").nth(2)).to_contain_text("running")
        assert "cancelled on request" in page.get_by_role("row").nth(1).inner_text()
        page.get_by_role("button", name="Cancel").press("Enter")
        assert job.wait(60).state == "cancelled"

        page.get_by_role("button", name="Copy Python").press("Enter")
        expect(page.get_by_role("status").first).to_have_text("Copied.")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("WEYLWALK_CONNECT", str(world[0].connection))
            exec(page.evaluate("navigator.clipboard.readText()"), names := {})
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").press("Enter")
        zipfile.ZipFile(download.value.path()).extractall(tmp_path)
        (result := ww.open_result(tmp_path / job.id)).verify()
        assert result.times == names["result"].times == [4, 8]

        for answer in (["Enter"], ["Tab", "Enter"]):
            assert job.status().state == "cancelled"
            page.get_by_role("button", name="Delete", exact=True).click()
            for key in answer:
                page.keyboard.press(key)
        expect(page.get_by_role("heading", level=1)).to_have_text("Jobs")
    assert not client.jobs(name=MARKUP) and not (world[0].store / "jobs" / job.id).exists()


def test_batches_ensembles_graphs_and_failures(world):
    client = world[0].client
    batch = client.map(ww.point(), {"t": [2, 10**12]}, name="pair", **LINE)
    noisy = {"parameters": {"w": 1}, "potential": {"kind": "formula", "phi": "w*random(x)"}}
    ensemble = client.submit(
        ww.point(), t=9, observe_every=1, ensemble={"realisations": 3, "over": {"w": [1, 2]}}, **noisy, **LINE
    )
    graph = client.submit(ww.uniform(), t=3, walk=ww.Graph([[MARKUP, "b"], ["b", "c"]], marked="b"))
    waiting = client.submit(ww.point(), t=1, device="gpu")
    with tab(*world) as page:
        for job, words in (
            (batch, "1 failed, 1 done; t = 1000000000000 needs"),
            (waiting, "for a GPU worker"),
        ):
            expect(page.get_by_role("row").filter(has_text=job.id)).to_contain_text(words)
        colours = set()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            colours.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(colours) == 2 and page.locator("section").evaluate(
            "box => box.scrollWidth <= box.clientWidth"
        )
        open_job(page, batch)
        page.get_by_label("State").select_option("failed")
        expect(page.locator("tbody tr")).to_contain_text(["t = 1000000000000"])
        open_job(page, ensemble)
        expect(page.get_by_role("img", name="distribution at t = 9")).to_be_visible()
        expect(page.locator("svg path")).to_have_count(2)
        open_job(page, graph)
        expect(page.get_by_role("img", name="drawing at t = 3")).to_be_visible()
        expect(page.get_by_role("img", name="success_probability to t = 3")).to_be_visible()
        graph.delete()
        expect(page.get_by_role("heading", level=1)).to_have_text("There is nothing here")


def test_thousands_of_jobs_come_a_page_at_a_time(world):
    service, keys = world[0], prepare(ww.point(), {"t": 1})[0].plain()
    ids = [f"{n:016x}" for n in range(2500)]
    entries = {
        job: ledger_fields("evolution", keys | {"name": f"Run {n}", "device": "gpu"})
        for n, job in enumerate(ids)
    }
    service.client._ledger.submit(entries)
    service.client._ledger.cancel(ids)
    with tab(*world) as page:
        rows = page.locator("tbody tr")
        expect(rows).to_have_count(50)
        page.get_by_role("button", name="Next").press("Enter")
        expect(rows.first).to_contain_text("Run 2449")
        page.get_by_label("Name or id").fill("run 123")
        expect(rows).to_have_count(11)
        page.reload()
        expect(rows).to_have_count(11)
    listed = service.cli("list", "--name", "Run", "--page", 2, "--limit", 3)
    assert [line.split()[0] for line in listed.stdout.splitlines()] == ["id", *ids[-6:-3]]
    assert listed.stderr == "page 2 of 834, with 3 of 2500 jobs; --page 3 has older ones\n"
    assert len(service.client.jobs(name="Run")) == 2500


def test_the_browser_is_not_given_the_token_as_an_argument(world, tmp_path):
    (script := tmp_path / "browser").write_text(
        f"#!{sys.executable}\nimport httpx, sys\n"
        "seen = [httpx.get(sys.argv[1], trust_env=False).headers['location'], *sys.argv]\n"
        f"print(*seen, file=open({str(tmp_path / 'seen')!r}, 'w'))"
    )
    script.chmod(0o700)
    done, token = (
        world[0].cli("dashboard", env={"BROWSER": str(script)}),
        Connection.load(world[0].connection).token,
    )
    location, *arguments = until(lambda: (tmp_path / "seen").read_text()).split()
    assert location == world[0].url and token not in " ".join([*arguments, done.stdout, done.stderr])
