"""`weylwalk evolve`: one job into a directory, with no broker."""

import math
import os
import sys
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import click

from weylwalk.cli.analysis import print_summary
from weylwalk.client.prepare import fingerprint, make_request
from weylwalk.client.runs import WORK, discard_work, output_directory, run_key
from weylwalk.client.submission import upload_states
from weylwalk.errors import InputError, JobError, WeylwalkError
from weylwalk.files.jobs import read_job_file
from weylwalk.model.graphs.job import GraphJob, is_graph_walk
from weylwalk.model.job import Evolution
from weylwalk.results.fetch import fetch_result, held_record, prepare_directory
from weylwalk.results.opening import open_result
from weylwalk.store.local import LocalStore, explained
from weylwalk.support.tables import Keys
from weylwalk.support.units import time_text
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.devices.gpus import error_text, raised_by_gpu
from weylwalk_worker.devices.launcher import launched_ranks
from weylwalk_worker.service.joining import join_team, stop_on_signals, warn_of_unused_cores
from weylwalk_worker.service.ranks import RankDied
from weylwalk_worker.service.tenure import Interrupted, Tenure
from weylwalk_worker.standalone.journal import Journal
from weylwalk_worker.standalone.running import carry_out

AGAIN = "run the same command again to resume"
_MAY_CHANGE = ("ranks", "device", "checkpoint_seconds")
"""The keys that may differ when a job is resumed."""
PAUSED = "paused"
"""A file in the work directory, which says that the job stopped on request and has its checkpoint.

A batch script goes by it, since a launcher may replace the ranks' exit status.
"""


class _Paused(WeylwalkError):
    """The status is that of a temporary failure, so that a batch script can tell it from a real one."""

    exit_status = os.EX_TEMPFAIL


class _Progress:
    """One line that is rewritten on a terminal. A log gets a line now and then, and ever more rarely."""

    def __init__(self, t: int) -> None:
        self._t, self._started, self._said = t, time.monotonic(), -math.inf
        self._terminal = sys.stderr.isatty()

    def show(self, fields: Keys) -> None:
        now = time.monotonic()
        if now - self._said > (0.2 if self._terminal else min(60, max(1, (now - self._started) / 5))):
            self._said, left = now, f", {time_text(fields['eta'])} left" if "eta" in fields else ""
            line = f"{fields['progress']:.0%}, t = {fields['t_done']}/{self._t}{left}"
            self._write(f"\r{line}\033[K" if self._terminal else f"{line}\n")

    def close(self) -> None:
        if self._terminal:
            self._write("\r\033[K")

    @staticmethod
    def _write(text: str) -> None:
        """A terminal that has hung up, or a pipe that has lost its reader, must not cost the checkpoint."""
        try:
            click.echo(text, err=True, nl=False)
        except OSError:
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stderr.fileno())


def _prepare(job_file: Path, out: Path, overwrite: bool, stack: ExitStack) -> tuple[Keys, str]:
    """Files are read here alone, and what they hold goes into the store. Returns the keys and an id."""
    request = make_request(read_job_file(job_file), {}, limit=math.inf)
    if request.axes is not None:
        raise InputError("this job has a sweep, which makes many jobs: use `weylwalk run`")
    keys = request.jobs[0].spec.plain()
    held_record(out)
    stack.enter_context(output_directory(out))
    content = fingerprint(["evolve", {key: value for key, value in keys.items() if key not in _MAY_CHANGE}])
    job = run_key(content, out, overwrite)[:16]
    with explained(out):
        (out / WORK / PAUSED).unlink(missing_ok=True)
    upload_states(request.jobs[0].inputs, LocalStore(out / WORK / "store"))
    return keys, job


def _deliver(record: Keys, store: LocalStore, out: Path, overwrite: bool) -> None:
    prepare_directory(out, record["id"], overwrite=overwrite)
    fetch_result(record, store, f"jobs/{record['id']}/", out, link=True)
    discard_work(out)
    print_summary(open_result(out), out)


def _evolve(team: Team, job_file: Path, out: Path, overwrite: bool) -> None:
    journal = out / WORK / "journal"
    with ExitStack() as stack:
        keys, job = team.first(partial(_prepare, job_file, out, overwrite, stack))
        spec = GraphJob.parse(keys) if is_graph_walk(keys["walk"]) else Evolution.parse(keys)
        store, stopping = LocalStore(out / WORK / "store"), stop_on_signals()
        if spec.device != "gpu":
            warn_of_unused_cores(team)
        progress = stack.enter_context(closing(_Progress(spec.t)))
        lease = team.each(
            lambda: Tenure(job, stopping) if team.rank else Journal(journal, job, stopping, progress.show)
        )
        is_new = isinstance(lease, Journal) and not lease.tries
        try:
            record = carry_out(spec, store, lease, team)
        except InputError:
            # A job that was refused before it stored anything leaves nothing behind.
            if isinstance(lease, Journal) and is_new and not lease.items:
                discard_work(out)
            raise
        except Interrupted:
            if not team.rank:
                with suppress(OSError):
                    (out / WORK / PAUSED).touch()
            raise _Paused(f"stopped on request; {AGAIN}") from None
        except RankDied as error:
            raise JobError(f"the job {error}; {AGAIN}") from None
        progress.close()
        if record:
            _deliver(record, store, out, overwrite)


def evolve_into(job_file: Path, out: Path, *, overwrite: bool) -> None:
    """Under a launcher, every rank comes here. One of them reports a failure, and all end."""
    team = join_team(size) if (size := launched_ranks()) != 1 else ALONE
    try:
        _evolve(team, job_file, out, overwrite)
    except Exception as error:
        failure = JobError(f"the GPU failed: {error_text(error)}") if raised_by_gpu(error) else error
        status = failure.exit_status if isinstance(failure, WeylwalkError) else 1
        if not team.all_fail():
            click.echo(f"error: rank {team.rank}: {failure}", err=True)
            team.abort(status)
        if team.rank:
            sys.exit(status)
        raise failure from None
