"""The gateway refuses requests that are ill-formed, and holds little for a download that stalls."""

import socket
import zipfile
from contextlib import ExitStack
from io import BytesIO
from urllib.parse import urlsplit

import httpx
import pytest

import weylwalk as ww
from faults import a_chunk_of, committed, flip_a_bit, folder_of
from weylwalk.queue.connection import Connection


@pytest.fixture
def http(shared):
    connection = Connection.load(shared.connection)
    headers = {"Authorization": f"Bearer {connection.token}"}
    with httpx.Client(base_url=connection.gateway, headers=headers, trust_env=False, timeout=60) as client:
        yield client


@pytest.mark.parametrize("age", ["false", "true", '"0"', "-1", "NaN", "[]"])
def test_gc_takes_only_a_number_of_seconds_for_an_age(http, age):
    answer = http.post("/v1/gc", content=f'{{"older_than": {age}, "remove": false}}')
    assert answer.status_code == 400 and "must be JSON such as" in answer.text


@pytest.mark.parametrize("route", ["gc", "recover", "verify", "journal"])
def test_every_request_needs_the_token(http, route):
    assert http.post(f"/v1/{route}", json={}, headers={"Authorization": "Bearer wrong"}).status_code == 401


@pytest.mark.parametrize("route", ["verify", "journal"])
def test_an_id_is_never_a_path(http, route):
    assert http.post(f"/v1/{route}", json={"ids": ["../identity"]}).status_code == 400


def test_stalled_downloads_hold_little_and_a_damaged_one_is_cut_short(shared, http):
    job = shared.client.submit(ww.point(), t=80)
    job.wait(60)

    def ticket():
        return "/" + http.post(f"/dashboard/jobs/{job.id}/download").json()["url"]

    assert zipfile.ZipFile(BytesIO(http.get(ticket()).content)).testzip() is None
    gateway = next(p for p in shared.family(shared.server) if "service.gateway" in " ".join(p.cmdline()))
    before = gateway.memory_info().rss
    address = urlsplit(str(http.base_url))
    with ExitStack() as stack:
        for _ in range(50):
            reader = stack.enter_context(socket.create_connection((address.hostname, address.port)))
            reader.sendall(f"GET {ticket()} HTTP/1.1\r\nHost: gateway\r\n\r\n".encode())
            assert len(reader.recv(2**18, socket.MSG_WAITALL)) == 2**18
        assert gateway.memory_info().rss - before < 60e6
    flip_a_bit(a_chunk_of(folder_of(shared, job, committed(shared, job, "snapshot")[0])))
    with pytest.raises(httpx.RemoteProtocolError):
        http.get(ticket())
    job.delete()
