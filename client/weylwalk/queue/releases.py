"""Which releases of the worker may run a job.

Workers of weylwalk 0.1 and 0.2 take whatever stands in the queue that they know. So a job that they would
refuse, or compute otherwise, has the field `needs`, which puts it in a queue of which they do not know.
Later workers read both queues, and compare that field with their own version.
"""

import re
from collections.abc import Mapping

NEEDED_RELEASE = "0.3"
"""Raise this in a release that adds keys to jobs, or changes what they compute or store."""


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def is_at_least(version: str, release: str) -> bool:
    """Whether `version`, such as "0.3.1", is that of `release`, such as "0.3", or of a later one."""
    return _numbers(version) >= _numbers(release)


def may_run(version: str, fields: Mapping[str, str]) -> bool:
    """Whether a worker of this `version` may run the job with these fields in the ledger."""
    return is_at_least(version, fields.get("needs", "0"))
