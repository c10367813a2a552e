"""Commands that take a job from submission to result: run, table and amplitude."""

import json
import signal
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from weylwalk.cli.common import connect_option, integers, json_option, out_option, overwrite_option
from weylwalk.errors import InputError
from weylwalk.support.tables import Keys

if TYPE_CHECKING:
    from weylwalk.client.prepare import Request

_chirality = click.option("--chirality", type=click.Choice(["+", "-"]), default="+", show_default=True)
_device = click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
_time = click.option("--t", required=True, type=float, metavar="INTEGER", help="The number of steps.")
_kind = click.option(
    "--kind", type=click.Choice(["weyl", "dirac"], case_sensitive=False), help="weyl by default."
)
_dimension = click.option("--dimension", type=int, help="Of space: 3 by default.")
_mass = click.option(
    "--mass", metavar="DECIMAL", help="Of the Dirac walk. It is taken exactly as it is written."
)


def _carry_out(request: "Request", out: Path, connect: str | None, overwrite: bool) -> None:
    from weylwalk.cli.analysis import print_summary
    from weylwalk.client.runs import run_into

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        print_summary(run_into(request, out, connect, overwrite=overwrite), out)
    except KeyboardInterrupt:
        click.echo("Run the same command again to resume.", err=True)
        raise


@click.command()
@click.argument("job_file", type=click.Path(path_type=Path))
@out_option
@connect_option
@overwrite_option
def run(job_file: Path, out: Path, connect: str | None, overwrite: bool) -> None:
    """Submit a job, show its progress and fetch it. An interrupted run resumes when repeated."""
    from weylwalk.client.prepare import make_request
    from weylwalk.files.jobs import read_job_file

    _carry_out(make_request(read_job_file(job_file), {}), out, connect, overwrite)


@click.command()
@_time
@out_option
@click.option("--x", metavar="FIRST,LAST", help="Keep only this window; one number gives a plane.")
@click.option("--y", metavar="FIRST,LAST")
@click.option("--z", metavar="FIRST,LAST")
@click.option("--exact", is_flag=True, help="Store the exact integers too.")
@_kind
@_dimension
@_mass
@_chirality
@_device
@connect_option
@overwrite_option
def table(out: Path, connect: str | None, overwrite: bool, **keys: str | None) -> None:
    """Compute the table of a propagator from its closed form."""
    from weylwalk.client.prepare import Prepared, Request
    from weylwalk.model.exact import TableJob

    limits = {
        axis: integers(text, f"--{axis}", "[,:]") for axis in "xyz" if (text := keys.pop(axis)) is not None
    }
    region = {axis: values[0] if len(values) == 1 else values for axis, values in limits.items()}
    _carry_out(
        Request([Prepared(TableJob.parse({**keys, "region": region or None}))]), out, connect, overwrite
    )


def _print_amplitude(data: Keys, digits: int | None) -> None:
    walk = f"{data['kind']} {data['dimension']}+1, " if "kind" in data else ""
    walk += f"mass {data['mass']}, " if data.get("kind") == "dirac" else ""
    click.echo(f"{walk}t = {data['t']}, at = {tuple(data['at'])}, chirality {data['chirality']}")
    for key, (re, im) in data.get("c", {}).items():
        click.echo(f"c_{key} = {re if im == '0' else im + 'i'}")
    # Doubles would show the smallest entries as zeros.
    exact = digits or any(size is not None and size < -300 for row in data["log10_abs"] for size in row)
    for n, row in enumerate(data["decimal" if exact else "propagator"]):
        parts = [
            [f"{Decimal(x) if exact and x != '0' else float(x):+.{(digits or 17) - 1}e}" for x in entry]
            for entry in row
        ]
        click.echo(f"{'' if n else 'propagator':12}" + "  ".join(f"{re}{im}i" for re, im in parts))
    click.echo(
        f"log10 of its magnitude: {'-inf' if data['log10_magnitude'] is None else data['log10_magnitude']}"
    )


@click.command()
@_time
@click.option("--at", "sites", required=True, multiple=True, metavar="X,Y,Z", help="A site; repeat for more.")
@_kind
@_dimension
@_mass
@_chirality
@_device
@click.option("--digits", type=int, help="The significant digits of each entry; 20 in the JSON by default.")
@json_option
@connect_option
def amplitude(
    t: int, sites: tuple[str, ...], digits: int | None, as_json: bool, connect: str | None, **keys: Any
) -> None:
    """Print the exact propagator from the origin to a site. With several sites, the JSON is a list."""
    from weylwalk.client.client import Client
    from weylwalk.model.exact import amplitude_job
    from weylwalk.model.surds import DIGITS, as_digits

    at, axes = [integers(site, "--at") for site in sites], keys["dimension"] or 3
    if axes in (1, 2, 3) and (wrong := [site for site in at if len(site) != axes]):
        count = ("one coordinate", "two coordinates", "three coordinates")[axes - 1]
        raise InputError(f"--at needs {count}, found {len(wrong[0])}")
    amplitude_job(t, at, **keys)
    shown = DIGITS if digits is None else as_digits(digits)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Client(connect) if connect else Client.local() as client:
        found = [value.to_json(shown) for value in client.amplitude(t, at, **keys)]
    if as_json:
        click.echo(json.dumps(found if len(found) > 1 else found[0]))
    for data in () if as_json else found:
        _print_amplitude(data, digits)


COMMANDS = (run, table, amplitude)
