"""The dashboard's routes, on a service with many jobs and on one large snapshot."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import httpx
import psutil

import weylwalk as ww
from common import Row, at_most, best, once
from weylwalk.queue.connection import Connection


@contextmanager
def _service() -> Iterator[tuple[ww.Client, httpx.Client, psutil.Process]]:
    with tempfile.TemporaryDirectory() as home:
        command = [sys.executable, "-m", "weylwalk", "serve", "--dir", home, "--device=cpu"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            try:
                assert server.stdout and server.stdout.readline()
                connection, children = Connection.load(home), psutil.Process(server.pid).children()
                headers = {"Authorization": f"Bearer {connection.token}"}
                http = httpx.Client(
                    base_url=f"{connection.gateway}/dashboard", headers=headers, timeout=None, trust_env=False
                )
                with ww.Client(home) as client, http:
                    yield client, http, next(child for child in children if "gateway" in child.cmdline()[-1])
            finally:
                server.terminate()


def dashboard() -> Iterator[Row]:
    with _service() as (client, http, gateway):

        def get(path: str) -> bytes:
            return http.get(path).raise_for_status().content

        job = client.submit(ww.point(), t=500)
        job.wait()
        picture = f"/jobs/{job.id}/picture?t=500&kind=projection"
        first, again = once(partial(get, picture)), once(partial(get, picture))
        peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{gateway.pid}/status").read_text())[0]
        text = f"{len(get(picture)) / 1e3:.0f} kB; {first:.0f} s, and then {1e3 * again:.0f} ms"
        yield at_most(
            "The dashboard's picture of a 4.0 GB snapshot: the gateway's peak memory",
            text,
            int(peak) * 1024 / 1e9,
            1,
            " GB",
        )
        for n in range(10_000):
            client.submit(ww.point(), t=1, name=f"run {n}", device="gpu").cancel()
        page, search = best(partial(get, "/jobs"), partial(get, "/jobs?name=run+99"), rounds=5)
        text = f"{1e3 * search:.0f} ms with a filter"
        yield at_most("A page of the dashboard's list, of 10,000 jobs", text, 1e3 * page, 250, " ms")
