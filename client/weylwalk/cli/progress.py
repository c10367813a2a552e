"""Waiting, with a progress bar on standard error."""

from typing import Any

from weylwalk.support.units import time_text


def describe(status: Any) -> str:
    if hasattr(status, "counts"):
        return ", ".join(f"{count} {state}" for state, count in status.counts.items() if count)
    if status.state == "queued":
        return status.reason
    eta = f", {time_text(status.eta)} left" if status.eta else ""
    return f"{status.state}, t = {status.t_done}/{status.t}{eta}"


def wait_with_bar(handle: Any, timeout: float | None = None) -> Any:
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

        def update(status: Any) -> None:
            bar.update(task, completed=status.progress, description=describe(status))

        status = handle.wait(timeout, progress=update)
        if status.state != "done":
            # The error that follows is then the only line.
            bar.live.transient, bar.disable = True, True
            bar.live.stop()
    return status
