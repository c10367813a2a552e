"""Commands that talk to a running service."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING

import click

from weylwalk.cli.common import connect_option, json_option, out_option, overwrite_option, print_table
from weylwalk.errors import InputError
from weylwalk.queue.status import BatchStatus, describe
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text, time_text

if TYPE_CHECKING:
    from weylwalk.client.batch import Batch
    from weylwalk.client.client import Client
    from weylwalk.client.job import Job


def _ranks_text(worker: Keys) -> str:
    each = f" of {size_text(worker['rank_memory'])}" if worker.get("rank_memory") else ""
    return f"{worker['ranks']}{each}" if worker.get("ranks") else ""


def _client(connect: str | None) -> "Client":
    from weylwalk.client.client import Client

    return click.get_current_context().with_resource(Client(connect))


def _on_job(function: Callable[..., None]) -> click.Command:
    """A command whose argument is the id of a job or a batch."""

    @wraps(function)
    def command(identifier: str, connect: str | None, **options: object) -> None:
        function(_client(connect).job(identifier.strip()), **options)

    return click.command()(click.argument("identifier", metavar="ID")(connect_option(command)))


@click.command()
@click.argument("job_file", type=click.Path(path_type=Path))
@click.option("--priority", type=int, help="From 0 to 9; higher runs first.")
@click.option("--name", help="A label for `list`.")
@click.option("--key", help="Submissions with the same key are one job.")
@connect_option
def submit(job_file: Path, key: str | None, connect: str | None, **keys: object) -> None:
    """Queue a job or a sweep, and print its id."""
    from weylwalk.client.prepare import make_request
    from weylwalk.files.jobs import read_job_file

    request = make_request(read_job_file(job_file), keys)
    click.echo(_client(connect)._send(request, key).id)


@_on_job
@json_option
def status(job: "Job | Batch", as_json: bool) -> None:
    """Show how far a job or a batch is, and why it waits or failed."""
    found = job.status()
    if as_json:
        click.echo(json.dumps(asdict(found)))
        return
    rows: dict[str, object] = {"id": found.id, "state": found.state, "progress": f"{found.progress:.0%}"}
    if isinstance(found, BatchStatus):
        rows["jobs"] = describe(found)
    else:
        rows |= {
            "name": found.name,
            "t": f"{found.t_done} of {found.t}",
            "rate": found.rate and f"{found.rate:.3g} steps/s",
            "eta": found.eta and time_text(found.eta),
            "method": found.method and f"{found.method} on {found.device} ({found.choice})",
            "worker": found.worker,
            "attempts": str(found.attempts),
        }
    click.echo(
        "\n".join(f"{name:10}{value}" for name, value in (rows | {"reason": found.reason}).items() if value)
    )


@_on_job
@click.option("--timeout", type=click.FloatRange(0), help="Give up after this many seconds.")
def wait(job: "Job | Batch", timeout: float | None) -> None:
    """Wait until a job or a batch ends. The exit status is 0 only if it is done."""
    from weylwalk.errors import JobError

    found = job.wait(timeout)
    if found.state != "done":
        raise JobError(f"{found.id} {found.state}: {found.reason}")


@_on_job
@out_option
@overwrite_option
def fetch(job: "Job | Batch", out: Path, overwrite: bool) -> None:
    """Copy what a job or a batch has stored so far. Repeat it to resume, or to get what is new."""
    from weylwalk.cli.analysis import print_summary

    print_summary(job.fetch(out, overwrite=overwrite), out)


@_on_job
def cancel(job: "Job | Batch") -> None:
    """Stop a job or a batch. Its snapshots stay."""
    job.cancel()
    state = job.status().state
    click.echo(f"{job.id} {'is stopping' if state == 'running' else f'is {state}'}")


@_on_job
@click.option("--ranks", type=int, help="Resume one job on this many ranks instead.")
def retry(job: "Job | Batch", ranks: int | None) -> None:
    """Resume a failed or cancelled job, or those of a batch."""
    from weylwalk.client.job import Job

    if isinstance(job, Job):
        job.retry(ranks=ranks)
    elif ranks is None:
        job.retry()
    else:
        raise InputError("--ranks is for one job, not for a batch")
    click.echo(f"{job.id} is queued again")


@_on_job
@click.option("--force", is_flag=True, help="Even if it is running.")
def delete(job: "Job | Batch", force: bool) -> None:
    """Forget a job or a batch, and remove its data from the store."""
    job.delete(force=force)
    click.echo(f"{job.id} is deleted")


@click.command("list")
@click.option("--state", help="queued, running, done, failed or cancelled.")
@click.option("--batch", metavar="ID")
@click.option("--name", help="Part of the name.")
@click.option(
    "--page", type=click.IntRange(1), help="1 has the newest jobs, and is the default on a terminal."
)
@click.option("--limit", type=click.IntRange(1), help="The jobs on a page; 50 by default.")
@json_option
@connect_option
def list_jobs(
    page: int | None, limit: int | None, as_json: bool, connect: str | None, **filters: str | None
) -> None:
    """List jobs, oldest first, each with its size on disk."""
    from weylwalk.queue.listing import PAGE, matching, page_of, statuses

    ledger = _client(connect)._ledger
    found, paged = matching(ledger, **filters), page or limit or (sys.stdout.isatty() and not as_json)
    page, limit = page or 1, limit or PAGE
    jobs = statuses(ledger, page_of(found, page, limit) if paged else found)
    sized = list(zip(jobs, ledger.sizes([job.id for job in jobs]), strict=True))
    if as_json:
        click.echo(json.dumps([asdict(job) | {"bytes": size} for job, size in sized]))
        return
    rows = (
        [j.id, j.kind, j.state, f"{j.t_done}/{j.t}", j.priority, j.worker, j.batch, j.name, size_text(size)]
        for j, size in sized
    )
    print_table(["id", "kind", "state", "t", "priority", "worker", "batch", "name", "size"], rows)
    if paged and len(found) > len(jobs):
        older = f"; --page {page + 1} has older ones" * (page * limit < len(found))
        click.echo(
            f"page {page} of {-(-len(found) // limit)}, with {len(jobs)} of {len(found)} jobs{older}",
            err=True,
        )


@click.command()
@json_option
@connect_option
def workers(as_json: bool, connect: str | None) -> None:
    """List the live workers."""
    found = _client(connect).workers()
    if as_json:
        click.echo(json.dumps(found))
        return
    rows = (
        [w["name"], w["threads"], size_text(w["memory"]), w["gpu"], w["job"], _ranks_text(w), w["version"]]
        for w in found
    )
    print_table(["name", "threads", "memory", "gpu", "job", "ranks", "version"], rows)


COMMANDS = (submit, status, wait, fetch, cancel, retry, delete, list_jobs, workers)
