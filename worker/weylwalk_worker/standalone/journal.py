"""What takes the ledger's place for one job: a file with a line of JSON for each try and each commit."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from weylwalk.store.group import FORMAT_VERSION, require_version
from weylwalk.store.items import commit_name, supersedes
from weylwalk.store.local import explained, sync, sync_directory
from weylwalk.support.tables import Keys
from weylwalk_worker.service.tenure import Tenure


class Journal(Tenure):
    """`show` is given the progress, as the ledger would be."""

    def __init__(self, path: Path, job: str, stopping: threading.Event, show: Callable[[Keys], None]) -> None:
        super().__init__(job, stopping)
        self._path, self._show, self.tries, self.items = path, show, list[Keys](), dict[str, Keys]()
        with explained(path, "read"):
            lines = path.read_bytes().splitlines() if path.exists() else []
        for line in lines:
            try:
                entry = json.loads(line)
            except ValueError:
                continue  # It was being written when the process was killed.
            if "item" in entry:
                self._take(entry["item"])
            else:
                require_version(entry["format_version"], str(path))
                self.tries.append(entry)

    def _append(self, entry: Keys) -> None:
        with explained(self._path), self._path.open("ab") as file:
            file.write(b"\n" + json.dumps(entry).encode())
            file.flush()
            sync(file.fileno())

    def begin(self, **notes: object) -> None:
        self.tries.append({"format_version": FORMAT_VERSION, "started": time.time(), **notes})
        self._append(self.tries[-1])
        with explained(self._path):
            sync_directory(self._path.parent)
        self.epoch = len(self.tries)

    def _take(self, item: Keys) -> None:
        if item["kind"] in ("checkpoint", "series"):
            self.items = {name: old for name, old in self.items.items() if not supersedes(item, old)}
        self.items[commit_name(item)] = item

    def commit(self, item: Keys, superseded: Sequence[Keys] = ()) -> None:
        """Append the item. Which ones it supersedes is worked out again when the journal is read."""
        # Version 1 of the format has the name, though it follows from the item.
        self._append({"name": commit_name(item), "item": item})
        self._take(item)

    def report(self, t_done: int, progress: float) -> None:
        super().report(t_done, progress)
        self._show(self._fields)
