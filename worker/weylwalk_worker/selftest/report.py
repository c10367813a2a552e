"""The whole self-test: the CPU, and then each GPU."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from weylwalk.support.units import size_text
from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.host import available_memory
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.devices.gpus import error_text, visible_gpus
from weylwalk_worker.selftest.bandwidth import Speed, measure
from weylwalk_worker.selftest.checks import TOLERANCE, Check, checks
from weylwalk_worker.selftest.running import Outcome, judge

Say = Callable[[str], None]
Cases = list[tuple[Check, dict[str, np.ndarray]]]
"""Each check, with the values that it is compared with."""


@dataclass
class DeviceReport:
    """`problem` is a failure outside any check."""

    device: str
    checks: list[Outcome] = field(default_factory=list)
    speeds: list[Speed] = field(default_factory=list)
    problem: str = ""

    @property
    def passed(self) -> bool:
        return not self.problem and not any(outcome.problem for outcome in self.checks)


def _outcome_line(outcome: Outcome) -> str:
    verdict = f"FAILED: {outcome.problem}" if outcome.problem else "ok"
    errors = "".join(f"  {name} {error:.0e}" for name, error in outcome.errors.items() if error is not None)
    return f"  {outcome.check:38}{outcome.precision}  {verdict}{'' if outcome.problem else errors}"


def _speed_line(speed: Speed) -> str:
    return (
        f"  {f'Weyl step on {speed.edge}³ sites':38}{speed.precision}  "
        f"{speed.site_updates_per_second / 1e6:.0f} M site-updates/s, "
        f"{speed.ratio:.2f} times the rate of a copy ({size_text(speed.copied_bytes_per_second)}/s)"
    )


def _examine(report: DeviceReport, backend: Backend, cases: Cases, say: Say) -> None:
    for check, values in cases:
        outcome, found = judge(check, backend, values)
        report.checks.append(outcome)
        say(_outcome_line(outcome))
        if backend.name == "cpu" and found is not None and not outcome.problem:
            values["CPU"] = found
    for precision in TOLERANCE if report.passed else ():
        room = available_memory() if backend.name == "cpu" else gpu_runtime().free_memory()
        report.speeds.append(measure(backend, precision, room))
        say(_speed_line(report.speeds[-1]))
    if backend.name == "gpu":
        gpu_runtime().release()


def _devices() -> Iterator[tuple[str, str, Callable[[], AbstractContextManager[object]]]]:
    """The name and back end of each, and a context in which it is the current one."""
    yield "CPU", "cpu", nullcontext
    for index, name in enumerate(visible_gpus().names):
        yield f"GPU {index}: {name}", "gpu", partial(gpu_runtime().xp.cuda.Device, index)


def self_test(say: Say) -> list[DeviceReport]:
    cases: Cases = [(check, {"reference": check.expected()}) for check in checks(short=False)]
    reports = []
    for name, kind, selected in _devices():
        say(name)
        reports.append(report := DeviceReport(name))
        try:
            with selected():
                _examine(report, load_backend(kind), cases, say)
        except Exception as error:  # Whatever one device does, the others are still tested.
            report.problem = error_text(error)
            say(f"  FAILED: {report.problem}")
    return reports
