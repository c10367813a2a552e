"""The commands for looking after a service: dashboard, gc and recover."""

import json
import re
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from weylwalk.cli.common import connect_option, json_option, print_table
from weylwalk.errors import DeniedError, InputError, warn
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text

if TYPE_CHECKING:
    from weylwalk.client.client import Client

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _seconds(age: str) -> float:
    found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *([A-Za-z]*)", age.strip())
    if found and not float(found[1]):
        return 0
    # A capital M might be meant as months.
    units = [length for name, length in _UNITS.items() if found and found[2] and name.startswith(found[2])]
    if not (found and units):
        raise InputError(
            f"--older-than needs a number and one of s, m, h, d and w, as in 30d; found {age[:40]!r}"
        )
    return float(found[1]) * units[0]


def _collect(client: "Client", older_than: float | None, remove: bool) -> Keys:
    """Next to the data, where this machine cannot see the store, or may not change it."""
    from weylwalk.client.garbage import Collector
    from weylwalk.store.remote import GatewayStore

    if not isinstance(client._store, GatewayStore):
        try:
            return Collector(client._ledger, client._store, older_than).collect(remove=remove)
        except DeniedError:
            if not client._connection.gateway:
                raise
    return client._gateway.post("gc", {"older_than": older_than, "remove": remove})


@click.command()
@click.option("--yes", is_flag=True, help="Free it.")
@click.option("--older-than", metavar="AGE", help="Also the jobs that ended so long ago, such as 30d or 12h.")
@json_option
@connect_option
def gc(yes: bool, older_than: str | None, as_json: bool, connect: str | None) -> None:
    """Report the space that no job needs, and with --yes free it."""
    from weylwalk.client.client import Client

    seconds = None if older_than is None else _seconds(older_than)
    with Client(connect) as client:
        report = _collect(client, seconds, yes)
    if as_json:
        click.echo(json.dumps(report))
        return
    kinds = report["kinds"]
    print_table(["what", "count", "size"], ([k, v["count"], size_text(v["bytes"])] for k, v in kinds.items()))
    total = size_text(sum(kind["bytes"] for kind in kinds.values()))
    click.echo(f"freed {total}" if yes else f"--yes would free {total}")
    if count := report["unknown_results"]:
        click.echo(
            f"the ledger lacks {count} of the jobs in the store, so they and all uploads are kept: "
            "`weylwalk recover` takes them in"
        )


def _recover(client: "Client", store: str | None) -> Keys:
    """Through the gateway if there is one, since that is sure to see the store."""
    from weylwalk.client.recovery import Recovery
    from weylwalk.store.opening import open_store

    if client._connection.gateway and not store:
        return client._gateway.post("recover", {})
    location = store or client._connection.store or client._ledger.settings().get("store")
    if not location:
        raise InputError("the ledger no longer names its store: pass --store with its directory or s3:// URL")
    return asdict(Recovery(client._ledger, open_store(location)).run())


@click.command()
@click.option("--store", metavar="DIR|URL", help="The store, for a service that has no gateway.")
@json_option
@connect_option
def recover(store: str | None, as_json: bool, connect: str | None) -> None:
    """Rebuild a lost ledger from the store. Jobs that were unfinished resume."""
    from weylwalk.client.client import Client

    with Client(connect) as client:
        report = _recover(client, store)
        client._messenger.wake(["cpu", "gpu"])
    for folder in report["unreadable"]:
        advice = (
            "its jobs can still be listed and fetched one by one; " if folder.startswith("batches/") else ""
        )
        warn(f"{folder} in the store has no readable record of what it is: {advice}remove it if unwanted")
    for job in report["missing"]:
        warn(f"{job} is done, but not in the store: `delete` forgets it, and `retry` computes it again")
    if as_json:
        click.echo(json.dumps(report))
        return
    states = ", ".join(f"{count} {state}" for state, count in report["jobs"].items())
    click.echo(f"recovered jobs: {states or 'none'}")
    click.echo(f"recovered batches: {report['batches']}")


@click.command()
@click.option(
    "--print", "only_print", is_flag=True, help="Print its URL, which holds the token, and open nothing."
)
@connect_option
def dashboard(only_print: bool, connect: str | None) -> None:
    """Open the service's dashboard in a browser."""
    from urllib.parse import quote

    from weylwalk.cli.browser import open_privately
    from weylwalk.queue.connection import Connection

    connection = Connection.load(connect)
    if not (connection.gateway and connection.token):
        raise InputError(
            "the dashboard is served by the gateway, and this connection has none: "
            "use the file that `weylwalk serve` writes"
        )
    page = f"{connection.gateway.rstrip('/')}/"
    url = f"{page}#token={quote(connection.token, safe='')}"
    if only_print:
        click.echo(url)
    else:
        open_privately(url)
        click.echo(f"opened {page}")


COMMANDS = (dashboard, gc, recover)
