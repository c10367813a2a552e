"""Options, tables and the error handling that all commands share."""

import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from weylwalk.errors import InputError, WeylwalkError

connect_option = click.option(
    "--connect",
    envvar="WEYLWALK_CONNECT",
    metavar="FILE",
    help="A connection file, or a redis:// URL. Also WEYLWALK_CONNECT.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
out_option = click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The directory for the result."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace what is already there.")
result_argument = click.argument("directory", type=click.Path(path_type=Path))
time_option = click.option("--t", type=int, help="The time of a snapshot.")


def integers(text: str, name: str, separator: str = ",") -> list[int]:
    try:
        return [int(part) for part in re.split(separator, text.replace("−", "-").strip("()[] "))]
    except ValueError:
        raise InputError(
            f"{name} must be whole numbers with commas between them, found {text[:80]!r}"
        ) from None


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *(["-" if cell in (None, "") else str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    click.echo("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))


def _fail(message: str, status: int) -> None:
    click.echo("error: " + " ".join(message.splitlines()), err=True)
    sys.exit(status)


def run_commands(commands: click.Group) -> None:
    """One line and an exit status for every failure. WEYLWALK_DEBUG=1 shows tracebacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The last collection would go through every imported module, for a tenth of a short command's time.
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
    try:
        sys.exit(commands.main(prog_name="weylwalk", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except Exception as error:
        if os.environ.get("WEYLWALK_DEBUG"):
            raise
        if isinstance(error, WeylwalkError):
            _fail(str(error), error.exit_status)
        if isinstance(error, OSError | MemoryError):
            _fail(str(error) or "out of memory", 1)
        _fail(f"unexpected {type(error).__name__}: {error} (WEYLWALK_DEBUG=1 shows where)", 1)
