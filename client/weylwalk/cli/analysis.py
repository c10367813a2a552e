"""Commands that read a fetched result: info, export, observe and plot."""

import csv
import json
import math
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from weylwalk.cli.common import json_option, overwrite_option, print_table, result_argument, time_option
from weylwalk.errors import InputError, warn
from weylwalk.files.text import inert
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text, time_text

if TYPE_CHECKING:
    from weylwalk.results.result import BatchResult, Result

MAX_TABLE_ROWS = 200_000
"""Of an ensemble."""


def _open(directory: Path) -> "Result | BatchResult":
    from weylwalk.results.opening import open_result

    return open_result(directory)


def _members_text(record: Keys) -> str:
    ensemble = record["job"]["ensemble"]
    lengths = {name: len(values) for name, values in ensemble["over"].items()} | {
        "realisation": ensemble["realisations"]
    }
    boxes = [item["cells"] for item in record["items"] if item["kind"] == "part"]
    held = (
        "" if record["state"] == "done" else f"{sum(math.prod(b - a for a, b in box) for box in boxes)} of "
    )
    axes = " × ".join(f"{name} ({n})" for name, n in lengths.items())
    return f"{held}{math.prod(lengths.values())} members: {axes}"


def print_summary(result: "Result | BatchResult", directory: Path) -> None:
    if isinstance(result, Iterable):
        click.echo(f"{result.record['id']}: {len(result)} jobs in {directory}")
        rows = (
            [f"jobs/{i:04d}", *map(json.dumps, result.parameters[i].values()), r.record["state"]]
            for i, r in enumerate(result)
        )
        print_table(["directory", *result.axes, "state"], rows)
        return
    record = result.record
    took = f" in {time_text(record['timings']['total'])}" if record["timings"] else ""
    outcome = f"{record['failure'] or record['state']}{took}"
    click.echo(f"{record['kind']} {record['id']} to t = {record['job']['t']}: {outcome}, in {directory}")
    if result.method:
        click.echo(f"method {result.method} on device {result.device} ({record['reason']})")
    if record["kind"] == "ensemble":
        click.echo(_members_text(record))
    rows = (
        [
            item["path"],
            item["t"],
            f"{item['norm']:.15f}" if "norm" in item else "",
            size_text(item["bytes"]) + " (window only)" * item.get("windowed", False),
        ]
        for item in record["items"]
        if item["kind"] != "part"
    )
    print_table(["stored", "t", "norm", "size"], rows)


@click.command()
@result_argument
@click.option("--verify", is_flag=True, help="Check every stored byte.")
@json_option
def info(directory: Path, verify: bool, as_json: bool) -> None:
    """Describe a fetched result."""
    result = _open(directory)
    for member in (result if isinstance(result, Iterable) else [result]) if verify else ():
        member.verify()
    if as_json:
        click.echo(json.dumps(result.record))
    else:
        print_summary(result, directory)


def _single(directory: Path) -> "Result":
    result = _open(directory)
    if isinstance(result, Iterable):
        raise InputError(
            f"{directory} holds a batch: name one of its jobs, such as {directory / 'jobs' / '0000'}"
        )
    return result


@click.command()
@result_argument
@click.argument("file", type=click.Path(path_type=Path))
@time_option
@click.option("--distribution", is_flag=True, help="Write the probability at each site or vertex instead.")
@overwrite_option
def export(directory: Path, file: Path, t: int | None, distribution: bool, overwrite: bool) -> None:
    """Write a snapshot, the last by default, as .npz, .csv or .vti; or an ensemble's distribution."""
    from weylwalk.files import exports

    result = _single(directory)
    data = (
        result.distribution(t) if distribution or result.record["kind"] == "ensemble" else result.snapshot(t)
    )
    exports.export(data, file, overwrite=overwrite)
    click.echo(f"wrote {file}")


@click.command()
@result_argument
@time_option
@click.option("--snapshots", is_flag=True, help="Compute from the snapshots, even if a series was recorded.")
@click.option("--members", is_flag=True, help="Print each member of an ensemble, and not their mean.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def observe(
    directory: Path, t: int | None, snapshots: bool, members: bool, as_csv: bool, as_json: bool
) -> None:
    """Print observables against time."""
    from weylwalk.analysis.labelled import flat_rows

    dataset = _open(directory).observe(t, snapshots=snapshots, mean=not members)
    if members and "realisation" not in dataset.dims:
        raise InputError('--members needs an ensemble that kept them, with keep = "members"')
    count = dataset["norm"].size if {"realisation", "realisations"} & {*dataset.coords} else 0
    if count > MAX_TABLE_ROWS and not (as_csv or as_json):
        raise InputError(f"{count} rows are too many for a table: pass --csv, or one time with --t")
    first = next(rest := flat_rows(dataset))
    rows = chain([first], rest)
    if as_json:
        for n, row in enumerate(rows):
            finite = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
            sys.stdout.write((", " if n else "[") + json.dumps(finite))
        click.echo("]")
    elif as_csv:
        guarded = (list(map(inert, row.values())) for row in rows)
        csv.writer(sys.stdout, lineterminator="\n").writerows(chain([list(first)], guarded))
    else:
        print_table(
            list(first), ([f"{v:.8g}" if isinstance(v, float) else v for v in row.values()] for row in rows)
        )


@click.command()
@result_argument
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help="A .png, .svg, .pdf or .gif; by default KIND.png in the directory.",
)
@click.option(
    "--kind",
    help="projection, slice, phase, radial, spacetime, distribution, series, width, map, velocity, "
    "dispersion or animation; for a graph, series, distance or drawing.",
)
@time_option
@click.option("--axis", type=click.Choice(["x", "y", "z"]), help="The axis to sum over or cut across.")
@click.option("--at", type=int, help="Where to cut a slice; 0 by default.")
@click.option("--variable", help="What a series or a map shows: a column of `observe`, such as mean_x.")
@click.option("--log", is_flag=True, help="A logarithmic scale.")
def plot(directory: Path, file: Path | None, out: Path | None, **options: Any) -> None:
    """Draw a picture of a result, with no display."""
    from weylwalk.pictures import plots

    result = _open(directory)
    named_by_kind = options["variable"] or result.record.get("kind") in ("ensemble", "graph")
    kind = options["kind"] or (
        plots.usual_kind(result, options["variable"]) if named_by_kind else "projection"
    )
    if out and file and out != file:
        warn(f"{file} is ignored: the picture goes to --out")
    path = out or file or directory / f"{kind}.{'gif' if kind == 'animation' else 'png'}"
    plots.plot(result, path, **options)
    click.echo(f"wrote {path}")


COMMANDS = (info, export, observe, plot)
