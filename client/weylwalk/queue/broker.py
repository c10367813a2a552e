"""A connection to Redis whose calls outlast an outage, and say so."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from weylwalk.errors import InputError, ServiceError, log
from weylwalk.queue.connection import redacted
from weylwalk.support.units import time_text

QUIET_SECONDS = 2
"""A shorter outage is not worth a line."""

T = TypeVar("T")


class Broker:
    def __init__(self, url: str, patience: float = 60, timeout: float = 15) -> None:
        """Once the broker has answered, calls outlast its absence for `patience` seconds.

        A connection that is silent for `timeout` seconds is replaced.
        """
        self.address, self.patience = redacted(url), patience
        self._reached = self._outage_reported = False
        try:
            self._redis: Any = redis.Redis.from_url(
                url,
                decode_responses=True,
                retry=Retry(NoBackoff(), 0),
                socket_timeout=timeout,
                socket_connect_timeout=min(4, timeout),
                socket_keepalive=True,
            )
        except ValueError:
            raise InputError(f"the URL of the broker {self.address} has an invalid option") from None

    def _call(self, action: Callable[[], T]) -> T:
        lost_at, delay = None, 0.005
        while True:
            try:
                result = action()
            except redis.AuthenticationError:
                raise ServiceError(
                    f"the broker at {self.address} refused the password; copy the connection file again"
                ) from None
            except (redis.ConnectionError, redis.TimeoutError) as error:
                lost_at = lost_at or time.monotonic()
                self._endure(error, time.monotonic() - lost_at)
                time.sleep(delay := min(0.2, 2 * delay))
            except redis.RedisError as error:
                raise ServiceError(f"the broker at {self.address} answered: {str(error)[:300]}") from None
            else:
                if self._outage_reported:
                    log.warning("the broker at %s is back", self.address)
                self._reached, self._outage_reported = True, False
                return result

    def _endure(self, error: Exception, seconds: float) -> None:
        problem = f"cannot reach the broker at {self.address}: {str(error).rstrip('.')}"
        if seconds > (self.patience if self._reached else 1):
            raise ServiceError(problem) from None
        if seconds > QUIET_SECONDS and not self._outage_reported:
            self._outage_reported = True
            limit = f" for up to {time_text(self.patience)}" if self.patience < float("inf") else ""
            log.warning("%s; trying again%s", problem, limit)

    def _pipeline(self, queue: Callable[[Any], Any], *, atomic: bool = False) -> list[Any]:
        def run() -> list[Any]:
            with self._redis.pipeline(transaction=atomic) as pipe:
                queue(pipe)
                return pipe.execute()

        return self._call(run)

    def close(self) -> None:
        self._redis.close()

    def now(self) -> float:
        """The broker's clock: the only one that leases depend on."""
        seconds, microseconds = self._call(self._redis.time)
        return seconds + microseconds / 1e6

    def durability_problem(self) -> str | None:
        try:
            config = self._redis.config_get("append*") | self._redis.config_get("maxmemory-policy")
        except redis.RedisError:
            return None
        wanted = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
        wrong = [f"`{key} {value}`" for key, value in wanted.items() if config.get(key) != value]
        return f"the broker may lose accepted jobs: set {', '.join(wrong)}" if wrong else None
