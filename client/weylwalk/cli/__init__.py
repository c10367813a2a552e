"""Thin commands over the Python API. Each imports what it needs when it runs, so `--help` is instant."""

import os
from collections.abc import Sequence

import click

from weylwalk.cli import analysis, housekeeping, running, service
from weylwalk.cli.common import run_commands
from weylwalk.support.version import __version__

_WORKER_COMMANDS = {
    "serve": "Run a broker, a gateway and workers.",
    "worker": "Work for a service.",
    "evolve": "Run a job with no service, alone or under mpiexec or srun.",
    "plan": "Show a job's method, memory, disk and rough time.",
    "doctor": "Show the driver, CuPy, devices, MPI, broker and store.",
}


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """Evolve quantum walks on a queue of workers, and analyse the snapshots."""


def _handed_over(name: str, summary: str) -> click.Command:
    @click.command(
        name, help=summary, add_help_option=False, context_settings={"ignore_unknown_options": True}
    )
    @click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
    def command(arguments: Sequence[str]) -> None:
        from weylwalk.client.embedded import worker_command

        line = worker_command(name, *arguments)
        os.execv(line[0], line)

    return command


for _command in (
    *running.COMMANDS,
    *service.COMMANDS,
    *housekeeping.COMMANDS,
    *analysis.COMMANDS,
    *map(_handed_over, _WORKER_COMMANDS, _WORKER_COMMANDS.values()),
):
    commands.add_command(_command)


def main() -> None:
    run_commands(commands)
