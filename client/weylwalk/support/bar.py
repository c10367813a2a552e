"""A progress bar that shows only in a terminal or a notebook, and only once the work has taken a while."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from html import escape
from typing import Protocol

DELAY_SECONDS = 2
_REFRESH_SECONDS = 0.25

Report = Callable[[float, str], None]
"""Is told the share of the work that is done, and a few words on it."""


def silent(done: float, words: str) -> None:
    """A `Report` that goes nowhere."""


class _Display(Protocol):
    def show(self, done: float, words: str) -> None: ...

    def close(self) -> None: ...


class _Terminal:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
        self._bar = Progress(
            *columns, console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        )
        self._task = self._bar.add_task("", total=1)
        self._bar.start()

    def show(self, done: float, words: str) -> None:
        self._bar.update(self._task, completed=done, description=words, refresh=True)

    def close(self) -> None:
        self._bar.stop()


class _Notebook:
    """Plain HTML, which needs no widgets."""

    def __init__(self) -> None:
        self._handle = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, done: float, words: str) -> None:
        text = f"{done:.0%} {words}"
        html = f'<progress value="{done:.4f}"></progress> <span class="tex2jax_ignore">{escape(text)}</span>'
        self._handle.update({"text/html": html, "text/plain": text}, raw=True)

    def close(self) -> None:
        """Its last state stays in the cell."""


def _display() -> Callable[[], _Display] | None:
    if os.environ.get("WEYLWALK_PROGRESS", "").lower() in ("0", "false", "no", "off"):
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook
    return _Terminal if sys.stderr and sys.stderr.isatty() else None


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Report]:
    """A thread draws it, so it appears on time even while one long kernel runs."""
    if not (make := wanted and _display()):
        yield silent
        return
    ended, started, latest = threading.Event(), time.monotonic(), (0.0, "")

    def report(done: float, words: str) -> None:
        nonlocal latest
        latest = min(1.0, done), words

    def draw() -> None:
        if not ended.wait(DELAY_SECONDS):
            display, last = make(), False
            while not last:
                last, (done, words) = ended.is_set(), latest
                display.show(done, f"{time.monotonic() - started:.0f} s  {words}")
                ended.wait(_REFRESH_SECONDS)
            display.close()

    thread = threading.Thread(target=copy_context().run, args=(draw,), daemon=True)
    thread.start()
    try:
        yield report
    finally:
        ended.set()
        thread.join()
