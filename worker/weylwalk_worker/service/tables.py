"""Running table jobs. The cache of planes is also their checkpoint, and the way that workers share one."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from weylwalk.errors import MissingError
from weylwalk.model.coefficients import fold, table_seconds
from weylwalk.model.exact import TableJob
from weylwalk.store.base import Store
from weylwalk.store.group import seal, unseal
from weylwalk.store.table import write_table
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.table import Plane, Planes
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.lease import Lease
from weylwalk_worker.service.sharing import Colleagues, Stint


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


class TableWork:
    """A part is a plane, by its K₁."""

    def __init__(self, spec: TableJob, store: Store, backend: Backend, pulse: Callable[[], None]) -> None:
        self.planes = Planes(
            backend, spec.t, spec.grid, exact=spec.exact, cache=StoredPlanes(store), pulse=pulse
        )
        self.width = self.planes.width

    def compute(self, parts: Sequence[int]) -> Iterator[tuple[int, None]]:
        for part, _ in zip(parts, self.planes.get(parts), strict=True):
            yield part, None

    def stored(self, part: int) -> None:
        """A plane leaves nothing to remove."""


def run_table(attempt: Attempt[Lease], spec: TableJob, backend: Backend, colleagues: Colleagues) -> None:
    if spec.share or attempt.of_kind("table"):
        return
    lease, hold = attempt.lease, attempt.lease.on_parts()
    work = TableWork(spec, attempt.store, backend, hold.check_not_stopped_or_overtaken)
    planes, hold.heard = work.planes, partial(attempt.report_parts, spec.t, len(work.planes.k1), 0.75)
    if missing := [k1 for k1 in planes.k1 if not planes.cached(k1)]:
        seconds = table_seconds(spec.t) * len(missing) / (spec.t // 2 + 1)
        Stint(hold, attempt.store, colleagues, backend.name).lead(work, lease, missing, seconds)
    plane = lru_cache(1)(lambda k1: next(planes.get([k1])))
    first, last = spec.grid.bounds[2]

    def propagator(z: int) -> np.ndarray:
        done = 0.75 + 0.25 * (z - first) / (last - first + 1)
        lease.report(int(done * spec.t), done)
        lease.check()
        return planes.propagator(
            plane(int(fold(spec.t, (spec.t + z) // 2))), z, 1 if spec.chirality == "+" else -1
        )

    def write(store: Store, prefix: str) -> Keys:
        entry = write_table(store, prefix, spec, propagator, lambda k1: np.asarray(plane(k1).limbs))
        # A cached plane that turns out to be damaged is computed only now.
        return entry | {"planes": len(planes.k1), "planes_computed": planes.computed}

    attempt.publish("table", spec.t, write)
