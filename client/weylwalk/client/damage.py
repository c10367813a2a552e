"""Finding the finished jobs whose stored data is damaged."""

from collections.abc import Sequence

from weylwalk.queue.ledger import Ledger
from weylwalk.store.base import Store
from weylwalk.store.group import damaged_items
from weylwalk.store.items import result_items


def damaged_jobs(ledger: Ledger, store: Store, jobs: Sequence[str]) -> list[str]:
    """Those of the `jobs` that have a damaged item. It reads all their data."""
    found = []
    for job in jobs:
        _, items = ledger.with_items(job)
        if any(damaged_items(store, f"jobs/{job}", result_items(items))):
            found.append(job)
    return found
