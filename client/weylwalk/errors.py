"""The exceptions that users see. Each message is one line that names the cause."""

import inspect
import logging
import warnings

log = logging.getLogger("weylwalk")
"""Says why a wait is long. Unless logging is configured, warnings go to standard error."""

_PASSED_THROUGH = ("weylwalk", "weylwalk_worker", "pydantic", "contextlib", "functools")


class WeylwalkError(Exception):
    """The root of every error that weylwalk raises on purpose."""

    exit_status = 1


class InputError(WeylwalkError, ValueError):
    """The request is wrong, or too large, and repeating it unchanged cannot help."""

    exit_status = 2


class OutOfRangeError(InputError, IndexError):
    """An index is past the end."""


class WaitTimeoutError(WeylwalkError, TimeoutError):
    """The time that was allowed for a wait is up. The job goes on."""


class ServiceError(WeylwalkError):
    """The broker, the gateway or the embedded service cannot be reached or used."""


class StoreError(WeylwalkError):
    """Stored data is missing or damaged, or cannot be written."""


class DamagedError(StoreError):
    """A stored file is not as it was written. The store itself can be reached."""


class MissingError(DamagedError):
    """A store has no such key."""


class UnreachableError(StoreError):
    """The store does not answer, and may well do so later."""


class DeniedError(StoreError):
    """This user, or this machine, may not change the store."""


class JobError(WeylwalkError):
    """A job failed or was cancelled."""


class OutOfMemoryError(JobError, MemoryError):
    """A job in this process needed more memory than it was predicted to, or than was left."""


class WeylwalkWarning(UserWarning):
    """The request is valid, but may not be what was meant."""


def warn(message: str) -> None:
    """A `WeylwalkWarning` that points at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PASSED_THROUGH:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, WeylwalkWarning, stacklevel=level)
