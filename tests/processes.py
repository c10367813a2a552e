"""Real brokers, workers and commands, started and ended by their process ids."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import timeit
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

import weylwalk as ww
from relay import Relay
from weylwalk.queue.connection import Connection

ROOT = Path(__file__).parent.parent
WEYLWALK = [sys.executable, "-m", "weylwalk"]
ONE_THREAD = {"WEYLWALK_THREADS": "1"}


def until(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.01)
    return value


def busy_seconds(action):
    """Of this thread, once all is compiled. Unlike the time on the clock, other tests do not lengthen it."""
    return min(timeit.repeat(action, timer=time.thread_time, repeat=2, number=1))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def cli(*arguments, status=0, env=None, cwd=None):
    done = subprocess.run(
        [*WEYLWALK, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr and "unexpected" not in done.stderr, done.stderr
    return done


def job_file(directory, **keys):
    path = directory / "job.json"
    path.write_text(json.dumps({"initial": {"kind": "point"}, **keys}))
    return path


def _default_signals():
    """The tests themselves may run in the background, or under nohup."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def small_disk(folder, size):
    folder.mkdir(parents=True, exist_ok=True)
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], capture_output=True
    ).returncode:
        pytest.skip("making a small disk needs the right to mount")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


class Processes:
    def __init__(self, directory):
        self.directory, self.started, self.env = directory, [], {}
        self.connection, self.store = (
            directory / "service" / "connection.toml",
            directory / "service" / "store",
        )
        self.log = directory / "log"

    def __enter__(self):
        return self

    def __exit__(self, *details):
        family = [
            member for process in self.started if process.poll() is None for member in self.family(process)
        ]
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        for process in self.started:
            process.wait()
        print(self.log.read_text() if self.log.exists() else "")

    @staticmethod
    def family(process):
        with suppress(psutil.Error):
            return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        return []

    def start(self, *command, env=None, **options):
        with self.log.open("ab") as log:
            environment = os.environ | self.env | (env or {})
            process = subprocess.Popen(
                list(map(str, command)),
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
                preexec_fn=_default_signals,
                **options,
            )
        self.started.append(process)
        return process

    def serve(self, *arguments, env=None):
        self.connection.unlink(missing_ok=True)
        self.server = self.start(*WEYLWALK, "serve", "--dir", self.connection.parent, *arguments, env=env)
        until(lambda: self.connection.exists() or self.server.poll() is not None)
        self.client = ww.Client(self.connection)
        return self.client

    def redis(self, *arguments, port=None):
        """Debian's server, with the configuration that the project ships."""
        if not shutil.which("redis-server"):
            assert not os.environ.get("CI"), "CI must install redis-server"
            pytest.skip("redis-server is not installed")
        port = port or free_port()
        settings = ("--port", port, "--dir", self.directory, "--requirepass", "sesame-1234", *arguments)
        self.outside = self.start("redis-server", ROOT / "configs" / "redis.conf", *settings)
        self.port = port
        until(lambda: listening(port))
        return f"redis://:sesame-1234@127.0.0.1:{port}/0"

    def worker(self, *arguments, lease=2, env=None):
        process = self.start(
            *WEYLWALK, "worker", "--connect", self.connection, f"--lease-seconds={lease}", *arguments, env=env
        )
        process.name = f"{socket.gethostname().split('.')[0]}-{process.pid}-0"
        return process

    def s3(self, monkeypatch):
        """A moto server with the bucket "walks". Returns its port, and a client."""
        import boto3

        port = free_port()
        self.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        endpoint = f"http://127.0.0.1:{port}"
        settings = {"ENDPOINT_URL": endpoint, "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
        settings |= {"DEFAULT_REGION": "us-east-1", "ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}
        for name, value in settings.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        until(lambda: listening(port))
        s3 = boto3.client(
            "s3", endpoint_url=endpoint, aws_access_key_id="dummy", aws_secret_access_key="dummy"
        )
        s3.create_bucket(Bucket="walks")
        return port, s3

    @contextmanager
    def relayed(self, **options):
        """A relay in front of the broker, with a `connection` file that leads through it."""
        connection = Connection.load(self.connection)
        port = urlsplit(connection.broker).port
        with Relay(port, **options) as relay:
            relay.connection = self.directory / f"relayed-{relay.port}.toml"
            broker = connection.broker.replace(f":{port}/", f":{relay.port}/")
            replace(connection, broker=broker).save(relay.connection)
            yield relay

    def entry(self, worker):
        return until(lambda: next((w for w in self.client.workers() if w["name"] == worker.name), None))

    def cli(self, verb, *arguments, **options):
        return cli(verb, "--connect", self.connection, *arguments, **options)


class Cluster(Processes):
    """Workers are kept from one test to the next for as long as they survive."""

    workers = ()

    def crew(self, count):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        self.workers += [
            self.worker("--device=cpu", env=ONE_THREAD) for _ in range(count - len(self.workers))
        ]
        for worker in self.workers:
            self.entry(worker)

    def holder(self, job):
        name = until(lambda: job.status().worker)
        return next(worker for worker in self.workers if worker.name == name)

    def computing(self, job):
        """The process that runs the job, once it has got somewhere."""
        attempts = until(
            lambda: (status := job.status()).state == "running" and status.t_done and status.attempts
        )
        return psutil.Process(self.entry(self.holder(job))["pid"]), attempts


def kill_family(cluster, worker):
    for member in cluster.family(worker):
        member.kill()
    worker.wait()
