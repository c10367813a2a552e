"""The layering, and the package as users install it."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import httpx
import pytest

import weylwalk as ww
from processes import ROOT, job_file, until
from tiers import exhaustive


def loaded_by(code):
    output = subprocess.check_output(
        [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], text=True
    )
    return {name.split(".")[0] for name in output.split()}


def test_the_client_never_imports_the_worker_or_a_compiler():
    everything = (
        "import pkgutil, weylwalk\n"
        "for m in pkgutil.walk_packages(weylwalk.__path__, 'weylwalk.'): __import__(m.name)"
    )
    assert not loaded_by(everything) & {"weylwalk_worker", "numba", "cupy"}
    assert not [
        p
        for p in (ROOT / "client").rglob("*.py")
        if re.search(r"(from|import) weylwalk_worker", p.read_text())
    ]


def test_help_loads_nothing_heavy():
    assert not loaded_by("import weylwalk.cli") & {"numpy", "pydantic", "redis", "celery", "rich"}


def test_the_numerics_know_nothing_of_the_queue():
    assert not loaded_by("import weylwalk_worker.inprocess") & {"celery", "redis", "kombu"}


def test_every_public_name_exists():
    assert all(callable(getattr(ww, name)) for name in ww.__all__)


@pytest.mark.parametrize("route", ["wheel", *exhaustive("git")])
def test_an_installed_package_runs(processes, tmp_path, route):
    """Dependencies come from this environment, and the package itself from the route under test."""
    source, home = tmp_path / "source", tmp_path / "venv"
    for name in ("client", "worker"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        subprocess.run(
            [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
        )
        target = next(source.glob("dist/*.whl"))
    else:
        for step in (
            "init -q",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -qm test",
        ):
            subprocess.run(["git", *step.split()], cwd=source, check=True)
        target = f"git+{source.as_uri()}"
    venv.create(home, symlinks=True)
    packages = next(home.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"]
    subprocess.run(
        [home / "bin/python", "-m", "pip", "install", *options, target], check=True, capture_output=True
    )
    shutil.rmtree(source)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    subprocess.run(
        [home / "bin/weylwalk", "run", job_file(tmp_path, t=4), "--out", "out"],
        check=True,
        cwd=tmp_path,
        env=environment,
    )
    assert ww.open_result(tmp_path / "out").snapshot().norm() == pytest.approx(1)
    service = [home / "bin/weylwalk", "serve", "--dir", processes.connection.parent, "--workers=0"]
    processes.start(*service, cwd=tmp_path, env={"PYTHONPATH": ""})
    until(processes.connection.exists)
    page, token = processes.cli("dashboard", "--print").stdout.strip().split("#token=")
    with httpx.Client(base_url=page, trust_env=False, timeout=90) as http:
        for path in (ROOT / "worker/weylwalk_worker/dashboard/static").iterdir():
            assert http.get(f"dashboard/static/{path.name}").content == path.read_bytes()
        assert http.get("dashboard/jobs", headers={"Authorization": f"Bearer {token}"}).json()["rows"] == []
    assert list(packages.glob("weylwalk_worker/backends/cpu/**/__pycache__/*.nbi"))
    kernels = "weylwalk_worker/backends/cuda/kernels"
    assert sorted(p.name for p in (packages / kernels).iterdir()) == sorted(
        p.name for p in (ROOT / "worker" / kernels).iterdir()
    )
