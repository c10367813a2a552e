"""Items: the entries by which a job commits what it has stored, such as a snapshot or a checkpoint.

An item has a `kind`, a time `t`, the `path` of its group below the job's folder, and the `checksum` of that
group's manifest. One that is marked `recompute` was found damaged or outdated, and is yet to be replaced.
"""

from collections.abc import Iterable

from weylwalk.support.tables import Keys

TRANSIENT_KINDS = ("checkpoint", "part")
"""A job needs these only until it is done."""


def commit_name(item: Keys) -> str:
    """The name under which the item is committed. A job has one item of each name."""
    if item["kind"] == "part":
        return f"part:{item['index']}"
    if item["kind"] == "checkpoint" and "follows" not in item:
        return "checkpoint"  # weylwalk 0.1 and 0.2 kept a single one.
    return f"{item['kind']}:{item['t']}"


def supersedes(item: Keys, old: Keys) -> bool:
    """Whether `old` is no longer needed once `item` is committed.

    A checkpoint leaves the one that it `follows`, in case it is damaged itself. It also leaves later ones,
    which could not be read when the job resumed, but may be readable the next time.
    """
    if item["kind"] != old["kind"]:
        return False
    if commit_name(item) == commit_name(old):
        return True
    if old["t"] > item["t"] or item.get("recompute"):
        return False
    if item["kind"] == "checkpoint":
        return bool(old["t"] != item.get("follows"))
    return item["kind"] == "series" and bool(old.get("recompute"))


def result_items(items: Iterable[Keys]) -> list[Keys]:
    """Those that belong to a finished result."""
    return [item for item in items if item["kind"] not in TRANSIENT_KINDS]
