"""A Celery worker with one slot. This main process only passes messages on; its spawned child computes."""

import os
import signal
import sys
import time
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import psutil
from billiard.exceptions import WorkerLostError
from celery import Celery, signals
from celery.concurrency.base import BasePool
from celery.exceptions import CPendingDeprecationWarning
from celery.worker.consumer import Consumer

from weylwalk.errors import ServiceError, log
from weylwalk.queue import messages
from weylwalk_worker.service.config import START_SECONDS, WorkerConfig, start_logging

config = WorkerConfig.inherited()
app = Celery("weylwalk", fixups=[])
app.conf.update(
    messages.settings(config.broker),
    imports=[__name__],
    worker_redirect_stdouts=False,
    worker_lost_wait=1,
    worker_proc_alive_timeout=START_SECONDS,
)
_children: list[BasePool] = []


@cache
def _worker() -> Any:
    from weylwalk_worker.service.worker import Worker

    return Worker(config)


@app.task(name=messages.TASK)
def run(job: object) -> None:
    """Which job comes next is for the ledger to say, and not for the message."""
    _worker().work()


@signals.setup_logging.connect
def _logging(**_: object) -> None:
    start_logging()


@signals.worker_process_init.connect
def _child_started(**_: object) -> None:
    try:
        _worker().start_patrol()
    except Exception:
        # Celery would keep a child that has no patrol. It replaces one that exits.
        log.exception("%s could not start, and tries again", config.name)
        time.sleep(1)
        os._exit(1)


@signals.worker_ready.connect
def _ready(sender: Consumer, **_: object) -> None:
    _children.append(sender.pool)
    # Celery would advise, at each outage, on a setting that is chosen already.
    warnings.filterwarnings("ignore", category=CPendingDeprecationWarning)


@signals.worker_shutting_down.connect
def _relay(**_: object) -> None:
    """A signal to this process alone would never reach the job."""
    from celery.worker.state import active_requests

    for pool in _children if active_requests else ():
        for pid in pool.info["processes"]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)


@signals.task_failure.connect
def _child_died(exception: BaseException, **_: object) -> None:
    """Requeue at once, with the cause, instead of waiting out the lease."""
    if isinstance(exception, WorkerLostError):
        from weylwalk.queue.ledger import Claim, Ledger

        cause = str(exception).removeprefix("Worker exited prematurely: ").split(" Job:")[0].rstrip(".")
        hint = ", as happens when a machine runs out of memory" if "SIGKILL" in cause else ""
        with suppress(ServiceError):
            ledger = Ledger(config.broker, patience=1)
            running = ledger.running_ids()
            for job, fields in zip(running, ledger.jobs(running), strict=True):
                if fields.get("worker") == config.name and not psutil.pid_exists(int(fields["pid"])):
                    ledger.bury(Claim.of(job, fields), f"was ended by {cause}{hint}")


def main() -> None:
    queues = [messages.own_queue(config.name), messages.SHARED_QUEUE]
    queues += [] if config.no_gpu else [messages.GPU_QUEUE]
    options = {"without_gossip": True, "without_mingle": True, "without_heartbeat": True, "quiet": True}
    worker = app.Worker(hostname=config.name, queues=queues, concurrency=1, pool_cls="prefork", **options)
    worker.start()
    if not config.alone:
        from weylwalk.queue.ledger import Ledger

        with suppress(ServiceError):
            Ledger(config.broker).withdraw(config.name)
    sys.exit(worker.exitcode)
