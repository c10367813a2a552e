"""What a worker's processes are told. It travels in the environment, since command lines are public."""

import json
import logging
import os
from dataclasses import asdict, dataclass, field
from typing import Self

from weylwalk.errors import log

ENVIRONMENT = "WEYLWALK_WORKER"
LEASE_SECONDS = 15.0
START_SECONDS = 300
"""How long a worker may take to start, with the test of its GPU."""


@dataclass(frozen=True)
class WorkerConfig:
    broker: str = field(repr=False)
    store: str
    store_id: str
    """The identity that the store must have."""
    name: str
    lease: float = LEASE_SECONDS
    no_gpu: str = ""
    """Why this worker is not to look for a GPU."""
    alone: bool = False
    """No other kind of worker will ever join, so a job that needs one fails instead of waiting."""
    share: int = 1
    """How many workers divide this machine's threads and memory."""

    def encoded(self) -> dict[str, str]:
        return {ENVIRONMENT: json.dumps(asdict(self))}

    @classmethod
    def inherited(cls) -> Self:
        return cls(**json.loads(os.environ[ENVIRONMENT]))


def start_logging() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s [%(process)d] %(message)s")
    log.setLevel(logging.INFO)
