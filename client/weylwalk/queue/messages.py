"""Celery settings and messages. A message only says "look at the ledger", so it may be lost or repeated."""

import ssl
from collections.abc import Iterable

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError

from weylwalk.support.tables import Keys

TASK = "weylwalk.run"
SHARED_QUEUE = "weylwalk.any"
GPU_QUEUE = "weylwalk.gpu"
_NO_JOB = "0" * 16
"""A worker of weylwalk 0.1 would take the job that a message names, even one that needs a later release."""


def own_queue(worker: str) -> str:
    return f"weylwalk.worker.{worker}"


def settings(broker: str) -> Keys:
    verified = {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True}
    return {
        # Unlike broker_url, these two cannot be overridden by another project's CELERY_BROKER_URL.
        "broker_read_url": broker,
        "broker_write_url": broker,
        "broker_use_ssl": verified if broker.startswith("rediss") and "ssl_" not in broker else None,
        "broker_transport_options": {
            "priority_steps": list(range(10)),
            "socket_timeout": 15,
            "socket_connect_timeout": 4,
            "socket_keepalive": True,
        },
        "broker_connection_retry_on_startup": True,
        "broker_connection_max_retries": None,
        "broker_channel_error_retry": True,
        "accept_content": ["json"],
        "task_serializer": "json",
        "task_ignore_result": True,
        "task_publish_retry": False,
        # The ledger recovers lost work, so messages are acknowledged on receipt, and never time out.
        "task_acks_late": False,
        "worker_cancel_long_running_tasks_on_connection_loss": False,
        "worker_disable_prefetch": True,
        "worker_prefetch_multiplier": 1,
        "worker_enable_remote_control": False,
        "worker_pool_start_method": "spawn",
    }


class Messenger:
    def __init__(self, broker: str) -> None:
        options = settings(broker)
        # A sender never waits for the broker: kombu's own default is to try for ever.
        options["broker_transport_options"]["max_retries"] = 0
        self._app = Celery("weylwalk", set_as_current=False, fixups=[])
        self._app.conf.update(options)

    def wake(self, devices: Iterable[str], worker: str | None = None) -> bool:
        """Wake `worker`, or else one worker for each kind of device among those that some jobs ask for.

        That worker wakes the next. Returns whether it was sent; if not, idle workers still find the jobs.
        """
        if worker:
            queues = {own_queue(worker)}
        else:
            queues = {GPU_QUEUE if device == "gpu" else SHARED_QUEUE for device in devices}
        try:
            for queue in queues:
                self._app.send_task(TASK, (_NO_JOB,), queue=queue, priority=0, ignore_result=True)
        except (KombuError, RedisError, OSError):
            return False
        return True

    def close(self) -> None:
        self._app.close()
