"""Commands that take a job from submission to result: run, table and amplitude."""

import json
import signal
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import click

from weylwalk.cli.common import connect_option, integers, json_option, out_option, overwrite_option
from weylwalk.errors import InputError
from weylwalk.support.tables import Keys

if TYPE_CHECKING:
    from weylwalk.client.prepare import Request

_chirality = click.option("--chirality", type=click.Choice(["+", "-"]), default="+", show_default=True)
_device = click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
_time = click.option("--t", required=True, type=float, metavar="INTEGER", help="The number of steps.")


def _carry_out(request: "Request", out: Path, connect: str | None, overwrite: bool) -> None:
    from weylwalk.cli.analysis import print_summary
    from weylwalk.cli.progress import wait_with_bar
    from weylwalk.client.runs import run_into

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        print_summary(run_into(request, out, connect, wait_with_bar, overwrite=overwrite), out)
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
@_chirality
@_device
@connect_option
@overwrite_option
def table(out: Path, connect: str | None, overwrite: bool, **keys: str | None) -> None:
    """Compute the table of the Weyl propagator from its closed form."""
    from weylwalk.client.prepare import Prepared, Request
    from weylwalk.model.exact import TableJob

    limits = {
        axis: integers(text, f"--{axis}", "[,:]") for axis in "xyz" if (text := keys.pop(axis)) is not None
    }
    region = {axis: values[0] if len(values) == 1 else values for axis, values in limits.items()}
    _carry_out(
        Request([Prepared(TableJob.parse({**keys, "region": region or None}))]), out, connect, overwrite
    )


def _print_amplitude(data: Keys) -> None:
    click.echo(f"t = {data['t']}, at = {tuple(data['at'])}, chirality {data['chirality']}")
    for key, (re, im) in data["c"].items():
        click.echo(f"c_{key} = {re if im == '0' else im + 'i'}")
    # Doubles would show the smallest entries as zeros.
    tiny = any(size is not None and size < -300 for row in data["log10_abs"] for size in row)
    for label, row in zip(("propagator", ""), data["decimal" if tiny else "propagator"], strict=True):
        parts = [[f"{Decimal(x) if tiny and x != '0' else float(x):+.16e}" for x in entry] for entry in row]
        click.echo(f"{label:12}" + "  ".join(f"{re}{im}i" for re, im in parts))
    click.echo(
        f"log10 of its magnitude: {'-inf' if data['log10_magnitude'] is None else data['log10_magnitude']}"
    )


@click.command()
@_time
@click.option("--at", "sites", required=True, multiple=True, metavar="X,Y,Z", help="A site; repeat for more.")
@_chirality
@_device
@json_option
@connect_option
def amplitude(
    t: int, sites: tuple[str, ...], chirality: str, device: str, as_json: bool, connect: str | None
) -> None:
    """Print the exact propagator from the origin to a site. With several sites, the JSON is a list."""
    from weylwalk.client.client import Client
    from weylwalk.model.exact import amplitude_job

    at = [integers(site, "--at") for site in sites]
    if wrong := [site for site in at if len(site) != 3]:
        raise InputError(f"--at needs three coordinates, found {len(wrong[0])}")
    amplitude_job(t, at)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Client(connect) if connect else Client.local() as client:
        found = [value.to_json() for value in client.amplitude(t, at, chirality=chirality, device=device)]
    if as_json:
        click.echo(json.dumps(found if len(found) > 1 else found[0]))
    for data in () if as_json else found:
        _print_amplitude(data)


COMMANDS = (run, table, amplitude)
