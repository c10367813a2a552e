"""The commands that need the worker's package. `weylwalk` hands them over to `python -m weylwalk_worker`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from weylwalk.cli.common import connect_option, json_option, out_option, overwrite_option, run_commands
from weylwalk_worker.devices.launcher import LAUNCHER, RANK_MEMORY, RANKS
from weylwalk_worker.service.config import LEASE_SECONDS, start_logging

F = TypeVar("F", bound=Callable[..., Any])
_PORT = click.IntRange(1, 65535)
_store = click.option(
    "--store", metavar="DIR|URL", help="A directory that all workers share, or s3://bucket/prefix."
)
_device = click.option(
    "--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto", help="What workers compute on."
)
_lease = click.option(
    "--lease-seconds", "lease", type=click.FloatRange(0.5, 3600), default=LEASE_SECONDS, show_default=True,
    help="How long a silent worker keeps its job.",
)  # fmt: skip


def _exported(variable: str, *names: str, **settings: Any) -> Callable[[F], F]:
    """An option that stands for a variable of the environment, which the workers inherit."""

    def export(context: click.Context, option: click.Parameter, value: object) -> None:
        if value is not None:
            os.environ[variable] = str(value)

    return click.option(*names, expose_value=False, callback=export, **settings)


def _ranks(command: F) -> F:
    options = (
        _exported(
            LAUNCHER, "--launcher", metavar="COMMAND", help="What starts ranks: mpiexec, or srun in Slurm."
        ),
        _exported(RANKS, "--ranks", type=click.IntRange(1), help="The most ranks that it can start."),
        _exported(
            RANK_MEMORY,
            "--rank-memory",
            type=click.FloatRange(1),
            metavar="BYTES",
            help="The memory of each rank. By default they share this machine's.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


@click.group()
def commands() -> None:
    """Run a weylwalk service."""


@commands.command()
@click.option(
    "--dir",
    "directory",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Home of the ledger and store.",
)
@click.option("--workers", "count", type=click.IntRange(0, 1024), default=1, show_default=True)
@click.option(
    "--broker",
    envvar="WEYLWALK_BROKER",
    metavar="URL",
    help="An outside Redis. If it has a password, set WEYLWALK_BROKER instead.",
)
@_store
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--advertise", metavar="NAME", help="The host name to write into the connection file.")
@click.option("--broker-port", type=_PORT, help="By default a free port, kept for later starts.")
@click.option("--gateway-port", type=_PORT, help="By default a free port, kept for later starts.")
@click.option(
    "--upload-limit", type=click.IntRange(1), default=65 * 10**9, help="The largest upload, in bytes."
)
@_device
@_lease
@_ranks
@click.option("--embedded", is_flag=True, hidden=True)
def serve(directory: Path, count: int, device: str, lease: float, **options: Any) -> None:
    """Run a broker, a gateway and workers. Writes DIR/connection.toml when ready."""
    from weylwalk_worker.service import crew, launch

    start_logging()
    options |= {"broker": None} if options["embedded"] else {}
    launch.serve(
        launch.ServeOptions(directory.resolve(), **options), crew.WorkerOptions(count, device, lease)
    )


@commands.command()
@connect_option
@_store
@click.option(
    "--workers", "count", type=click.IntRange(1, 1024), help="By default one for each visible GPU, or one."
)
@_device
@_lease
@_ranks
def worker(connect: str | None, store: str | None, count: int | None, device: str, lease: float) -> None:
    """Work for a service until SIGTERM or Ctrl-C, which checkpoints and hands back the job."""
    from weylwalk.queue.connection import Connection
    from weylwalk_worker.service import crew

    start_logging()
    crew.run_workers(Connection.load(connect), store, crew.WorkerOptions(count, device, lease))


@commands.command()
@click.argument("job_file", type=click.Path(path_type=Path))
@json_option
@click.option("--source", is_flag=True, help="Print the step kernel that is generated for the job's device.")
def plan(job_file: Path, as_json: bool, source: bool) -> None:
    """Show the method, memory, disk and rough time of a job on this machine, without running it."""
    from weylwalk_worker.commands.plan_report import plan_report, source_report

    if source and as_json:
        raise click.UsageError("give --source or --json, not both")
    click.echo(source_report(job_file) if source else plan_report(job_file, as_json=as_json))


@commands.command()
@click.argument("job_file", type=click.Path(path_type=Path))
@out_option
@overwrite_option
def evolve(job_file: Path, out: Path, overwrite: bool) -> None:
    """Run a job with no service, alone or under mpiexec or srun. It resumes when repeated."""
    from weylwalk_worker.commands.evolve import evolve_into

    evolve_into(job_file, out, overwrite=overwrite)


@commands.command()
@connect_option
@click.option("--self-test", is_flag=True, help="Check every kernel on each device, and measure the step.")
@json_option
def doctor(connect: str | None, self_test: bool, as_json: bool) -> None:
    """Show the driver, CuPy, devices, MPI, broker and store."""
    from weylwalk_worker.commands.doctor import examine

    examine(connect, self_test=self_test, as_json=as_json)


def main() -> None:
    run_commands(commands)
