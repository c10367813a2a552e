"""Every example in the README, the docs and configs/ runs."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import weylwalk as ww
from processes import ROOT, cli, free_port, until
from weylwalk.cli import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PATH = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
ELSEWHERE = ("make ", "pip ", "docker ", "sbatch ", "ssh ")
"""Commands that CI itself runs, or that test_package and test_deployment stand in for."""
SELF_TEST = "weylwalk doctor --self-test\n"
"""It takes a minute, and test_self_test runs a part of it."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def examples(language):
    return [
        pytest.param(text, id=f"{page.stem}-{n}", marks=[pytest.mark.exhaustive] * (text == SELF_TEST))
        for page in PAGES
        for n, text in enumerate(blocks(page, language))
    ]


def shell(text, directory, **env):
    shutil.copytree(ROOT / "configs", directory / "configs", dirs_exist_ok=True)
    (directory / "docker").mkdir(exist_ok=True)
    script = "\n".join(line for line in text.splitlines() if not line.startswith(ELSEWHERE))
    done = subprocess.run(
        ["bash", "-ec", script], cwd=directory, env=os.environ | PATH | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("text", examples("python"))
def test_python(tmp_path, text):
    assert subprocess.run([sys.executable, "-c", text], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("text", examples("toml"))
def test_job_files(shared, tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    submit = shared.client.map if "[sweep]" in text else shared.client.submit
    assert submit(tmp_path / "job.toml").wait(120).state == "done"


@pytest.mark.parametrize(
    "text", [example for example in examples("sh") if not example.id.startswith(("cluster", "studies"))]
)
def test_shell(shared, tmp_path, text):
    shell(text, tmp_path, WEYLWALK_CONNECT=str(shared.connection), WEYLWALK_MEMORY="1e9")


@pytest.mark.parametrize("text", [example for example in examples("sh") if example.id.startswith("studies")])
def test_studies(shared, tmp_path, monkeypatch, text):
    """In this process, which has already paid for the imports."""
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WEYLWALK_CONNECT", str(shared.connection))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for program, *arguments in map(shlex.split, text.splitlines()):
        commands.main(arguments, program, standalone_mode=False)
        assert program == "weylwalk" and Path(arguments[-1]).exists()


def test_the_way_from_nothing_to_a_laptop(processes, tmp_path):
    text = (
        "".join(blocks(ROOT / "docs/cluster.md", "sh"))
        .replace("scp head:", "cp ")
        .replace("head", "localhost")
    )
    here = {
        "6379": free_port(),
        "8000": free_port(),
        "0.0.0.0": "127.0.0.1",
        "/shared/weylwalk": processes.connection.parent,
    }
    for old, new in here.items():
        text = text.replace(old, str(new))
    serve, worker, rest = text.split("\n", 2)
    processes.start("bash", "-c", serve, env=PATH)
    until(processes.connection.exists)
    processes.start("bash", "-c", worker, env=PATH)
    shell(rest, tmp_path)
    assert "http://127.0.0.1:" in (tmp_path / "laptop.toml").read_text()
    assert ww.open_result(tmp_path / "result").times == [160]


def test_the_configs_that_no_page_runs(shared, tmp_path):
    run = "".join(text for page in PAGES for text in blocks(page, "sh"))
    assert [
        path.name for path in (ROOT / "configs").glob("*.toml") if f"run configs/{path.name}" not in run
    ] == ["plane.toml"]
    assert "spectral" in cli("plan", ROOT / "configs/plane.toml").stdout
    assert shared.client.submit(ROOT / "configs/plane.toml", t=100).result(60).snapshot().size == 101**2


def test_links_lead_somewhere():
    links = [
        page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert links and [link for link in links if not link.exists()] == []
