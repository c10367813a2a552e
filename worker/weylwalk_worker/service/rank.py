"""The program of each rank that `ranks` launches."""

import json
import os
import queue
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from typing import Any

from weylwalk.errors import WeylwalkError
from weylwalk.model.job import Evolution
from weylwalk.store.base import Store
from weylwalk.store.opening import open_store
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.devices.gpus import error_text, find_gpus, raised_by_gpu
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.evolutions import EvolutionRun
from weylwalk_worker.service.joining import join_team, stop_on_signals, take_gpu
from weylwalk_worker.service.patience import PatientStore
from weylwalk_worker.service.ranks import MARK, RankGpuFailed
from weylwalk_worker.service.tenure import Interrupted, Tenure

SILENCE_SECONDS = 30
"""A launching process that says nothing for this long is taken to be gone."""


def _tell(message: Keys) -> None:
    os.write(1, f"\n{MARK}{json.dumps(message)}\n".encode())


class _Relayed(Tenure):
    """The first rank's. A rank that exits takes the others with it: their launcher sees to that."""

    def __init__(self, job: str, stopping: threading.Event) -> None:
        super().__init__(job, stopping)
        self._answers, self._heard = queue.SimpleQueue[Any](), time.monotonic()
        self._told_to_stop: str | None = None
        for target in (self._listen, self._watch):
            threading.Thread(target=target, daemon=True).start()

    def _listen(self) -> None:
        for line in os.fdopen(0, "rb", buffering=0):
            self._heard = time.monotonic()
            if line.strip():
                self._answers.put(json.loads(line))
        os._exit(1)

    def _watch(self) -> None:
        silent = 0
        while silent < SILENCE_SECONDS:
            # Counted in turns, since this process too may have been suspended.
            heard = self._heard
            time.sleep(1)
            silent = silent + 1 if heard == self._heard else 0
        os._exit(1)

    def ask(self, **question: object) -> Any:
        _tell(question)
        return self._answers.get()

    def report(self, t_done: int, progress: float) -> None:
        self._told_to_stop = self.ask(t=t_done, progress=progress)

    @property
    def reason_to_stop(self) -> str | None:
        return self._told_to_stop or super().reason_to_stop

    def note_lost_work(self, explanation: str) -> None:
        self.ask(lost_work=explanation)

    def commit(self, item: Keys, superseded: Sequence[Keys] = ()) -> None:
        self.ask(item=item)


def _run(team: Team, store: Store, key: str, stopping: threading.Event) -> None:
    order = team.each(lambda: json.loads(store.get(f"{key}/order.json")))
    store.identity = order["store_id"]
    lease = (Tenure if team.rank else _Relayed)(order["job"], stopping)
    lease.epoch, spec = order["epoch"], Evolution.parse(order["spec"])

    def backend() -> Backend:
        if order["device"] == "gpu":
            take_gpu(team)
            if problem := find_gpus().problem:
                raise RankGpuFailed(f"rank {team.rank}: {problem}")
        return load_backend(order["device"])

    attempt = Attempt(PatientStore(store, lease), lease, order["items"], team)
    EvolutionRun(attempt, spec, "step", lambda: isinstance(lease, _Relayed) and lease.ask()).run(
        team.each(backend)
    )
    if not team.rank:
        _tell({"timings": attempt.timings})


def _failure(error: Exception) -> Keys:
    if raised_by_gpu(error) or isinstance(error, RankGpuFailed):
        return {"kind": "gpu", "error": error_text(error).removeprefix("RankGpuFailed: ")}
    if isinstance(error, WeylwalkError | Interrupted | MemoryError):
        return {
            "kind": "MemoryError" if isinstance(error, MemoryError) else type(error).__name__,
            "error": str(error),
        }
    traceback.print_exc()
    return {"kind": "JobError", "error": error_text(error)}


def main() -> None:
    (size, location, key), team, stopping = sys.argv[1:], ALONE, stop_on_signals()
    try:
        team = join_team(int(size))
        if not team.rank:
            _tell({"started": True})
        _run(team, open_store(location), key, stopping)
    except Exception as error:
        together = team.all_fail()
        if not (together and team.rank):
            _tell(_failure(error))
        if not together:
            team.abort(1)
