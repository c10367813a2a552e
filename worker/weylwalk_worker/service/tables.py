"""Running table jobs. The cache of planes is also their checkpoint, and the way that workers share one."""

import io
import json
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from weylwalk.errors import MissingError, StoreError
from weylwalk.model.coefficients import fold, table_seconds
from weylwalk.model.exact import TableJob
from weylwalk.queue.messages import Messenger
from weylwalk.queue.status import ledger_fields
from weylwalk.store.base import Store
from weylwalk.store.group import seal, unseal
from weylwalk.store.table import write_table
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.table import Plane, Planes
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.lease import Interrupted

SPLIT_SECONDS = 2.0
"""A table predicted to take longer than this on one core is shared between the workers."""


class StoredPlanes:
    """Planes are exact, so any worker may write any of them, with no lease. A damaged one is made again."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @staticmethod
    def _keys(t: int, k1: int, k2: range, k3: range, exact: bool) -> Iterator[tuple[str, range, range]]:
        """The files that would serve: the plane as asked for, and the whole one."""
        for rows, columns in dict.fromkeys([(k2, k3), (range(t // 2 + 1),) * 2]):
            for kind in ("exact",) if exact else ("rounded", "exact"):
                yield (
                    f"tables/v1/t{t}/{kind}_{k1}_{rows[0]}-{rows[-1]}_{columns[0]}-{columns[-1]}",
                    rows,
                    columns,
                )

    def has(self, t: int, k1: int, k2: range, k3: range, exact: bool) -> bool:
        return any(self._store.exists(key) for key, *_ in self._keys(t, k1, k2, k3, exact))

    def get(self, t: int, k1: int, k2: range, k3: range, exact: bool) -> Plane | None:
        for key, rows, columns in self._keys(t, k1, k2, k3, exact):
            with suppress(MissingError):
                if payload := unseal(self._store.get(key)):
                    cells = (
                        slice(None),
                        *(
                            slice(k.start - held.start, k.stop - held.start)
                            for k, held in ((k2, rows), (k3, columns))
                        ),
                    )
                    file = io.BytesIO(payload)
                    return Plane(np.load(file)[cells], np.load(file)[cells] if exact else None)
        return None

    def put(self, t: int, k1: int, k2: range, k3: range, plane: Plane) -> None:
        file = io.BytesIO()
        for array in (plane.rounded, plane.limbs):
            if array is not None:
                np.save(file, array)
        self._store.put(next(self._keys(t, k1, k2, k3, plane.limbs is not None))[0], *seal(file.getvalue()))


def _dismiss(attempt: Attempt, helpers: list[str]) -> None:
    attempt.lease.ledger.delete(helpers)
    with suppress(StoreError):
        for helper in helpers:
            attempt.store.remove(f"jobs/{helper}")


def _call_helpers(attempt: Attempt, spec: TableJob, count: int, messenger: Messenger) -> list[str]:
    """Each try has helpers of its own. It notes them first, so that the next try can dismiss them."""
    lease = attempt.lease
    keys = spec.plain() | {"name": f"share of table {lease.job}"}
    helpers = {
        secrets.token_hex(8): ledger_fields("table", keys | {"share": [i, count]}) for i in range(1, count)
    }
    lease.renew(helpers=list(helpers))
    lease.check_held()
    lease.ledger.submit(helpers)
    messenger.wake((helper, spec.device) for helper in helpers)
    return list(helpers)


def run_table(
    attempt: Attempt, spec: TableJob, backend: Backend, messenger: Messenger, outranked: Callable[[], bool]
) -> None:
    lease = attempt.lease
    earlier = json.loads(lease.ledger.job(lease.job).get("helpers", "[]"))
    lease.renew()
    lease.check_held()
    _dismiss(attempt, earlier)
    if attempt.of_kind("table"):
        return
    planes = Planes(
        backend, spec.t, spec.grid, exact=spec.exact, cache=StoredPlanes(attempt.store), pulse=lease.check
    )
    missing = {k1 for k1 in planes.k1 if not planes.cached(k1)}
    index, count = spec.share or (0, 1)
    helpers = []
    if not spec.share and table_seconds(spec.t) * len(missing) / (spec.t // 2 + 1) > SPLIT_SECONDS:
        count = max(
            1, min(len(missing), sum(spec.device != "gpu" or bool(w["gpu"]) for w in lease.ledger.workers()))
        )
        helpers = _call_helpers(attempt, spec, count, messenger)

    def report(done: float) -> None:
        lease.report(int(done * spec.t), done)

    # After its own share, the job takes the helpers' from the far end. So it never waits for one.
    own = [k1 for k1 in planes.k1 if k1 % count == index]
    order = own if spec.share else own + [k1 for k1 in reversed(planes.k1) if k1 % count != index]
    try:
        for start in range(0, len(order), planes.width):
            if chosen := [
                k1 for k1 in order[start : start + planes.width] if k1 in missing and not planes.cached(k1)
            ]:
                list(planes.get(chosen))
                # Committed, so that a death after this plane does not count as one without progress.
                lease.commit("checkpoint", {"kind": "checkpoint", "t": 0, "path": "planes"})
                if outranked():
                    raise Interrupted("paused for a job of higher priority")
            report(0.75 * start / len(order))
    finally:
        _dismiss(attempt, helpers)
    if spec.share:
        return
    plane = lru_cache(1)(lambda k1: next(planes.get([k1])))
    first, last = spec.grid.bounds[2]

    def propagator(z: int) -> np.ndarray:
        report(0.75 + 0.25 * (z - first) / (last - first + 1))
        return planes.propagator(
            plane(int(fold(spec.t, (spec.t + z) // 2))), z, 1 if spec.chirality == "+" else -1
        )

    def write(store: Store, prefix: str) -> Keys:
        entry = write_table(store, prefix, spec, propagator, lambda k1: np.asarray(plane(k1).limbs))
        # A cached plane that turns out to be damaged is computed only now.
        return entry | {"planes": len(planes.k1), "planes_computed": planes.computed}

    attempt.publish("table", spec.t, write)
