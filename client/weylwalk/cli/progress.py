"""Waiting, with a progress bar on standard error."""

from typing import TYPE_CHECKING

from weylwalk.queue.status import BatchStatus, Status
from weylwalk.support.units import time_text

if TYPE_CHECKING:
    from weylwalk.client.batch import Batch
    from weylwalk.client.job import Job


def describe(status: Status | BatchStatus) -> str:
    if isinstance(status, BatchStatus):
        return ", ".join(f"{count} {state}" for state, count in status.counts.items() if count)
    if status.state == "queued":
        return status.reason
    eta = f", {time_text(status.eta)} left" if status.eta else ""
    if status.kind == "ensemble":
        return f"{status.state}{eta}"
    return f"{status.state}, t = {status.t_done}/{status.t}{eta}"


def wait_with_bar(handle: "Job | Batch", timeout: float | None = None) -> Status | BatchStatus:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task("", total=1)

        def update(status: Status | BatchStatus) -> None:
            bar.update(task, completed=status.progress, description=describe(status))

        status = handle.wait(timeout, progress=update)
        if status.state != "done":
            # The error that follows is then the only line.
            bar.live.transient, bar.disable = True, True
            bar.live.stop()
    return status
