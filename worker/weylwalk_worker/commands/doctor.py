"""`weylwalk doctor`: what this machine and its service offer."""

import json
import platform
import shutil
import time
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata

import click

from weylwalk.errors import WeylwalkError
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text
from weylwalk.support.version import __version__
from weylwalk_worker.backends.host import allowed_threads, available_memory
from weylwalk_worker.devices.gpus import driver_text, find_gpus, visible_gpus
from weylwalk_worker.devices.launcher import library_text
from weylwalk_worker.service.own_broker import broker_program


def _service_rows(connect: str) -> dict[str, str]:
    from weylwalk.client.client import Client

    with Client(connect) as client:
        store, ledger = client._store, client._ledger
        store.exists(f"jobs/{'0' * 16}/result.json")
        free = store.free_bytes()
        return {
            "broker": f"{ledger.address}: {ledger.durability_problem() or 'reachable'}",
            "workers": str(len(client.workers())),
            "store": f"{store.location}: reachable"
            + (f", {size_text(free)} free" if free is not None else ""),
        }


def _machine_rows() -> dict[str, str]:
    versions = {(package.name or "").lower(): package.version for package in metadata.distributions()}
    cupys = [f"{name} {version}" for name, version in versions.items() if name.startswith("cupy")]
    gpus = find_gpus()
    return {
        "weylwalk": __version__,
        "cpu": f"{allowed_threads()} threads, {size_text(available_memory())} of memory available",
        "driver": driver_text(),
        "cupy": ", ".join(cupys) or "not installed",
        "devices": ", ".join(gpus.names) or f"no GPU: {gpus.problem}",
        "mpi": library_text(),
        "broker": f"embedded, {broker_program() or 'but no server is installed'}",
        "store": f"the --out directory; {size_text(shutil.disk_usage('.').free)} free here",
    }


def _software() -> dict[str, str]:
    """What a report of a fault needs."""
    names = ("numpy", "numba", "llvmlite", "cupy", "nvidia", "cuda")
    packages = {(package.name or "").lower(): package.version for package in metadata.distributions()}
    system = {"python": platform.python_version(), "platform": platform.platform()}
    return system | {name: version for name, version in sorted(packages.items()) if name.startswith(names)}


def _self_test(say: Callable[[str], None]) -> Keys:
    from weylwalk_worker.selftest.report import self_test

    started, reports, gpus = time.monotonic(), self_test(say), visible_gpus()
    failed = [report.device for report in reports if not report.passed]
    summary = f"the self-test failed on {', '.join(failed)}" if failed else "the self-test passed"
    summary += "" if gpus.names else f"; only the CPU was tested, since there is no GPU: {gpus.problem}"
    return {
        "passed": not failed,
        "summary": summary,
        "seconds": time.monotonic() - started,
        "devices": [asdict(report) | {"passed": report.passed} for report in reports],
    }


def examine(connect: str | None, *, self_test: bool, as_json: bool) -> None:
    """Prints all that it found, and then raises the first thing that is wrong."""
    say = (lambda line: None) if as_json else click.echo
    rows, problems = _machine_rows(), []
    try:
        rows |= _service_rows(connect) if connect else {}
    except WeylwalkError as error:
        rows |= {"broker": str(error), "store": "unknown"}
        problems.append(error)
    say("\n".join(f"{name:10}{value}" for name, value in rows.items()))
    report: Keys = {"format_version": 1, **rows, "software": _software()}
    if self_test:
        report["self_test"] = outcome = _self_test(say)
        if outcome["passed"]:
            say(outcome["summary"])
        else:
            problems.insert(0, WeylwalkError(outcome["summary"]))
    if as_json:
        click.echo(json.dumps(report, indent=1))
    if problems:
        raise problems[0]
