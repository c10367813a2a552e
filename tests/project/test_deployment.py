"""The files for Docker and Slurm are linted, and their commands run as plain processes."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import weylwalk as ww
from processes import ROOT, WEYLWALK, free_port, listening, until

BIN = Path(sys.executable).parent
PATH = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.skipif(sys.platform != "linux", reason="hadolint is installed on Linux alone")
@pytest.mark.parametrize("name", ["cpu", "cuda"])
def test_images_lint_and_are_not_root(name):
    path = ROOT / "docker" / f"{name}.Dockerfile"
    # DL3013 asks for pinned versions, and pyproject.toml is where those are.
    subprocess.run([BIN / "hadolint", "--ignore", "DL3013", path], check=True)
    assert "\nUSER 1000\n" in path.read_text()
    copied = [
        word
        for line in path.read_text().splitlines()
        if line.startswith("COPY")
        for word in line.split()[1:-1]
    ]
    assert all(
        (ROOT / word).exists() and f"!{word}\n" in (ROOT / ".dockerignore").read_text() for word in copied
    )


def test_each_image_is_built_by_one_service():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    built = [service["image"] for service in services.values() if "build" in service]
    assert sorted(built) == ["weylwalk:cpu", "weylwalk:cuda"]
    assert services["worker"]["image"] in built


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_shell_scripts_lint():
    assert (
        subprocess.run(
            ["shellcheck", *ROOT.glob("configs/*.sbatch"), ROOT / ".ci/run", ROOT / "tests/cluster/run"]
        ).returncode
        == 0
    )


@pytest.mark.skipif(not shutil.which("redis-server"), reason="redis-server is not installed")
def test_the_compose_and_slurm_commands_make_a_service(processes, tmp_path):
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    assert all(
        port.startswith("127.0.0.1:") for service in services.values() for port in service.get("ports", [])
    )
    assert "container_name" not in services["worker"] and "ports" not in services["worker"]
    port = free_port()
    here = {
        "/data": str(processes.connection.parent),
        "/etc/weylwalk": str(ROOT / "configs"),
        "0.0.0.0": "127.0.0.1",
        "@redis:": "@127.0.0.1:",
        "=gateway": "=127.0.0.1",
        "6379": str(port),
        "8000": str(free_port()),
        "${WEYLWALK_PASSWORD}": "sesame",
        "$$": "$",
    }

    def local(words):
        return [re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], word) for word in words]

    processes.start(*local(services["redis"]["command"]), env={"REDIS_PASSWORD": "sesame"}, cwd=tmp_path)
    until(lambda: listening(port))
    (broker,) = local([services["gateway"]["environment"]["WEYLWALK_BROKER"]])
    processes.start(*WEYLWALK, *local(services["gateway"]["command"]), env={"WEYLWALK_BROKER": broker})
    until(processes.connection.exists)
    subprocess.run(local(services["gateway"]["healthcheck"]["test"][1:]), check=True, env=os.environ | PATH)
    processes.start(*WEYLWALK, *local(services["worker"]["command"]))
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    slurm = {"PATH": f"{tmp_path}{os.pathsep}{PATH['PATH']}", "SLURM_JOB_ID": "42"}
    script = ("bash", ROOT / "configs/worker.sbatch", processes.connection)
    cancelled, timed_out = (processes.start(*script, env=slurm) for _ in range(2))
    with ww.Client(processes.connection) as client:
        until(lambda: len(client.workers()) == 3)
        assert client._ledger.durability_problem() is None
        assert client.map(ww.point(), {"t": [1, 2, 3, 4]}).wait(60).state == "done"
        cancelled.terminate()
        timed_out.send_signal(
            getattr(signal, "SIG" + re.search(r"--signal=B:(\w+)@", script[1].read_text())[1])
        )
        assert (cancelled.wait(60), timed_out.wait(60), len(client.workers())) == (0, 0, 1)
        assert (tmp_path / "asked").read_text() == "requeue 42\n"
