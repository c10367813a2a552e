"""Finding the cause of a failure in what a launcher and its ranks printed."""

import os
from typing import IO

_READ_BYTES = 16_000
_HEAD_CHARACTERS = 450
_TAIL_CHARACTERS = 250


def failure_text(log: IO[bytes]) -> str:
    """The end of the log as one line, or "" if it says nothing.

    A rank's own error says more than what MPI adds to it. Failing that, the launcher's words are kept without
    their frames and repetitions. Of a long text the start remains, which names the cause, and the end.
    """
    log.seek(max(0, log.seek(0, os.SEEK_END) - _READ_BYTES))
    lines = [line.strip(" =-*\t\0") for line in log.read().decode(errors="replace").splitlines()]
    own = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
    text = own[-1] if own else " ".join(dict.fromkeys(lines))
    text = " ".join(text.split())
    if len(text) > _HEAD_CHARACTERS + _TAIL_CHARACTERS:
        return f"{text[:_HEAD_CHARACTERS]} … {text[-_TAIL_CHARACTERS:]}"
    return text
