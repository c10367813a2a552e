"""Two MPI ranks against one. Run as a program, it is one side: it steps whenever it reads a line."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import weylwalk as ww
from common import Row, at_least, at_most, best, command, packet, peak_memory, stepping
from weylwalk_worker.backends.team import ALONE, DOWN, UP
from weylwalk_worker.devices.launcher import find_launcher, launched_ranks
from weylwalk_worker.service.joining import join_team

SHAPE, STEPS = (512, 256, 256), 42
JOB = packet(
    [2 * n for n in SHAPE],
    walk={"kind": "dirac", "mass": 0.3},
    potential={"kind": "linear", "gradient": [0.01, 0.02, 0.03]},
    device="cpu",
)
STATE_BYTES = 128 * math.prod(SHAPE)


def _serve() -> None:
    team = join_team(size) if (size := launched_ranks()) != 1 else ALONE
    advance = stepping(JOB | {"ranks": team.size}, STEPS, team=team)
    while True:
        sent = sum(team.gather(lambda: team.sent.pop(UP, 0) + team.sent.pop(DOWN, 0)))
        team.first(partial(print, sent, flush=True))
        if not team.first(sys.stdin.readline):
            return
        advance()


def _turn(side: "subprocess.Popen[str]") -> int:
    """Returns the bytes of halos that it sent."""
    assert side.stdin and side.stdout
    print(file=side.stdin, flush=True)
    return int(side.stdout.readline())


def rank_speed() -> Iterator[Row]:
    with ExitStack() as stack:
        sides = []
        for launcher, threads in (([], 1), ([], 2), ([*find_launcher().command, "-n", "2"], 1)):
            environment = os.environ | {"WEYLWALK_THREADS": str(threads)}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}
            sides.append(
                stack.enter_context(subprocess.Popen([*launcher, sys.executable, __file__], **pipes))
            )
            sides[-1].stdout.readline()
        one, threads, ranks = best(*(partial(_turn, side) for side in sides))
        sent = _turn(sides[2])
    work = f"Dirac in a field, 2 × {' × '.join(map(str, SHAPE))}: two one-thread ranks over one"
    yield at_least(work, f"{ranks:.1f} against {one:.1f} s for {STEPS} steps", one / ranks, 1.7)
    yield Row("The same, over one process with two threads", f"{threads:.1f} s", f"{threads / ranks:.2f}×")
    formula = 2 * (STEPS // 14) * (14 + 2) * STATE_BYTES // SHAPE[0]
    yield Row(
        "Their halos: bytes sent, over [the formula](ranks.md#halo-traffic)",
        f"{sent} bytes",
        f"{sent / formula:g}",
        "1",
        sent == formula,
    )


def rank_memory() -> Iterator[Row]:
    peaks, norms = [], []
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder, peak_memory() as peak:
            (path := Path(folder, "job.json")).write_text(
                json.dumps(JOB | {"t": 16, "ranks": ranks, "observe_every": 8})
            )
            command("evolve", path, "--out", Path(folder, "result"))
            norms.append(ww.open_result(Path(folder, "result")).record["items"][-1]["norm"])
        peaks.append(peak[0] / 1e9)
    if norms[0] != norms[1]:
        raise RuntimeError(f"the norms differ: {norms}")
    text = f"{peaks[1]:.2f} against {peaks[0]:.2f} GB; state {STATE_BYTES / 1e9:.1f} GB"
    yield at_most(
        "Peak memory of the larger of two ranks over one, snapshot included", text, peaks[1] / peaks[0], 0.6
    )


if __name__ == "__main__":
    _serve()
