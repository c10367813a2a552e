"""The dashboard's routes, with no browser."""

import io
import json
import zipfile

import httpx
import pytest

import weylwalk as ww
from processes import cli
from weylwalk.queue.connection import Connection


@pytest.fixture
def http(shared):
    connection = Connection.load(shared.connection)
    headers = {"Authorization": f"Bearer {connection.token}"}
    with httpx.Client(base_url=connection.gateway, headers=headers, trust_env=False, timeout=90) as client:
        yield client


def test_only_the_page_is_served_without_the_token(shared, http):
    job = shared.client.submit(ww.point(), t=1)
    token = http.headers.pop("Authorization").split()[1]
    page = http.get("/")
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert "unsafe" not in page.headers["content-security-policy"] and token not in page.text
    for path in ("jobs", "workers", *(f"jobs/{job.id}{part}" for part in ("", "/series", "/picture"))):
        assert http.get(f"/dashboard/{path}", params={"token": token}).status_code == 401
    for path in (
        "/v1/gc",
        *(f"/dashboard/jobs/{job.id}/{action}" for action in ("cancel", "delete", "download")),
    ):
        assert http.post(path).status_code == 401
    assert http.get("/dashboard/static/site.py").status_code == 404


def test_wrong_requests_get_a_message(shared, http):
    job = shared.client.submit(ww.point(), t=1)
    job.wait()
    for path in (
        "jobs?page=x",
        "jobs/none",
        f"jobs/{job.id}/series",
        f"jobs/{job.id}/picture?t=9&kind=slice",
    ):
        assert http.get(f"/dashboard/{path}").status_code == 400
    assert "only a failed or cancelled" in http.post(f"/dashboard/jobs/{job.id}/retry").text
    assert http.post("/v1/gc", json={"older_than": -1, "remove": True}).status_code == 400
    assert "has none" in cli("dashboard", "--connect", "redis://127.0.0.1:1", status=2).stderr


def test_a_picture_is_small_and_made_once(shared, http):
    job = shared.client.submit(ww.point(), t=40)
    size = job.result().record["items"][0]["bytes"]
    (listed,) = (row for row in json.loads(shared.cli("list", "--json").stdout) if row["id"] == job.id)
    assert listed["bytes"] == size == http.get(f"/dashboard/jobs/{job.id}").json()["bytes"]
    url = f"/dashboard/jobs/{job.id}/picture?t=40&kind=slice&log=1"
    first = http.get(url).content
    next((shared.store / "jobs" / job.id).glob("e1/snapshots/*/psi/c.*")).unlink()
    assert first.startswith(b"\x89PNG") and len(first) < 50_000 and http.get(url).content == first
    assert "incomplete" in http.get(url.replace("log=1", "log=0")).text


def test_a_batch_is_downloaded_once_with_its_ticket(shared, http, tmp_path):
    batch = shared.client.map(ww.point(), {"t": [1, 2, 3]})
    batch.wait()
    batch.jobs[1].delete()
    url = http.post(f"/dashboard/jobs/{batch.id}/download").json()["url"]
    del http.headers["Authorization"]
    zipfile.ZipFile(io.BytesIO(http.get(url).content)).extractall(tmp_path)
    assert http.get(url).status_code == 404
    assert [result.times for result in ww.open_result(tmp_path / batch.id)] == [[1], [], [3]]
