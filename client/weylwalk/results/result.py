"""Results: the record of a job, and what it stored."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from weylwalk.errors import DamagedError, InputError, JobError, OutOfRangeError, StoreError
from weylwalk.model.arguments import as_flag, as_whole
from weylwalk.model.coefficients import Amplitude
from weylwalk.model.drift import is_sure_to_step, warn_of_rounding
from weylwalk.model.family import FamilyAmplitude
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk.model.messages import brief
from weylwalk.model.series import Series
from weylwalk.model.state import State
from weylwalk.model.sweep import as_data, combinations
from weylwalk.store import family
from weylwalk.store.base import Store
from weylwalk.store.group import Group
from weylwalk.store.records import RECORD, Record, decode_record
from weylwalk.store.series import read_series
from weylwalk.store.snapshot import read_state
from weylwalk.store.table import Table, read_amplitudes
from weylwalk.support.cards import card
from weylwalk.support.units import size_text, time_text

if TYPE_CHECKING:
    import xarray

    from weylwalk.results.ensemble import EnsembleData

_NO_STATES = (
    "an ensemble keeps no states: use its series or its distribution, "
    "or run one member as a job with realisation = r and no [ensemble]"
)
_FOLDERS = {
    "snapshot": "snapshots",
    "series": "series",
    "checkpoint": "checkpoints",
    "distribution": "distributions",
}


def item_name(kind: str, number: int) -> str:
    """Where an item lies in a fetched result. In the service's store, the lease's epoch comes first.

    The `number` is a part's index, and the time of anything else.
    """
    if kind == "part":
        return f"parts/{number:05d}.zarr"
    folder = _FOLDERS.get(kind)
    return f"{folder}/t{number:06d}.zarr" if folder else f"{kind}.zarr"


def deleted_record(identifier: str) -> Record:
    """What stands in a batch's result for a job that was deleted."""
    return {"id": identifier, "kind": "evolution", "state": "deleted", "job": {}, "items": []}


class Result:
    """What one job produced. Amplitudes are read when they are used, not when it is opened.

    `record` holds the job's keys, the package version, the method, the device, timings and norms.
    """

    def __init__(self, record: Record, store: Store | None, prefix: str = "") -> None:
        self.record, self._store, self._prefix = record, store, prefix
        self._rounding_checked = False

    def _items(self, kind: str) -> list[Record]:
        return sorted(
            (item for item in self.record["items"] if item["kind"] == kind), key=lambda item: item["t"]
        )

    def _group(self, item: Record) -> Group:
        if self._store is None:
            raise InputError("this result is held in memory and has no stored files")
        if item.get("recompute"):
            raise DamagedError(
                f"{item['path']} of {self.record['id']} is not sound, and has yet to be computed again"
            )
        return Group(self._store, self._prefix + item["path"], item["checksum"])

    def _only(self, kind: str) -> Group:
        if not (items := self._items(kind)):
            raise InputError(
                f"this result, of a {self.record['state']} {self.record['kind']} job, has no {kind}"
            )
        return self._group(items[0])

    @property
    def _is_ensemble(self) -> bool:
        return bool(self.record["kind"] == "ensemble")

    def _finished_items(self) -> list[Record]:
        if self._store is None or not self._store.exists(self._prefix + RECORD):
            return []
        record = decode_record(self._store.get(self._prefix + RECORD), self._prefix + RECORD)
        return record["items"] if record["state"] == "done" else []

    @cached_property
    def _ensemble(self) -> "EnsembleData":
        from weylwalk.results.ensemble import EnsembleData

        return EnsembleData(self.record, self._group, self._finished_items)

    @property
    def times(self) -> list[int]:
        """The times of the snapshots, or of an ensemble's distributions."""
        if self._is_ensemble and self.record["items"]:
            return Evolution.parse(self.record["job"]).snapshot_times
        return [item["t"] for item in self._items("snapshot")]

    @property
    def method(self) -> str | None:
        return self.record.get("method")

    @property
    def device(self) -> str | None:
        return self.record.get("device")

    def _time(self, t: int | None) -> int:
        times, t = self.times, None if t is None else as_whole("t", t)
        if not times:
            raise InputError(
                f"this result, of a {self.record['state']} {self.record['kind']} job, has no snapshots"
            )
        if t is not None and t not in times:
            shown = times if len(times) <= 12 else [*times[:6], "...", *times[-3:]]
            raise InputError(f"there is no snapshot at t = {t}; the times are {', '.join(map(str, shown))}")
        return times[-1] if t is None else t

    def _check_rounding(self) -> None:
        """Warn, once, of a long job that the planner chose to step. Others warn as they are prepared."""
        if self._rounding_checked:
            return
        self._rounding_checked = True
        job = self.record["job"]
        # In double precision, no plan would take so many steps if it could jump.
        if self.method == "step" and job.get("precision") == "single":
            spec = Evolution.parse(job)
            if not is_sure_to_step(spec):
                warn_of_rounding(spec)

    def snapshot(self, t: int | None = None) -> State:
        """The state at `t`; the last one by default."""
        if self._is_ensemble:
            raise InputError(_NO_STATES)
        t = self._time(t)
        self._check_rounding()
        state = read_state(self._group(next(item for item in self._items("snapshot") if item["t"] == t)))
        state = replace(state, job=self.record["job"])
        if state.period and not state.reach:
            # The first release did not store the reach, but the job gives it.
            layout = Layout(Evolution.parse(self.record["job"]))
            return replace(state, reach=layout.spread(layout.source(), t))
        return state

    def _series(self) -> Series:
        return read_series([self._group(item) for item in self._items("series")])

    def distribution(self, t: int | None = None) -> "xarray.DataArray":
        """The probability at each site at a snapshot's time, the last by default, averaged over realisations.

        It has the coordinates `standard_error` and `realisations`, and is read only where it is indexed.
        """
        from weylwalk.analysis.labelled import state_distribution

        if self._is_ensemble:
            return self._ensemble.distribution(self._time(t))
        return state_distribution(self.snapshot(t))

    def observe(
        self, t: int | None = None, *, snapshots: bool = False, mean: bool = False
    ) -> "xarray.Dataset":
        """Observables against time.

        They are the series that the worker recorded, if there is one. Otherwise, or with `snapshots`, or
        for the single time `t`, they are computed from the snapshots.

        An ensemble has a dimension for each key of `over`, and one for the realisation. With `mean`, or if
        that is all it kept, each variable is instead the mean over realisations, beside its NAME_error.
        """
        from weylwalk.analysis.labelled import result_dataset

        snapshots, mean = as_flag("snapshots", snapshots), as_flag("mean", mean)
        if self._is_ensemble:
            if snapshots:
                raise InputError(_NO_STATES)
            return self._ensemble.series(None if t is None else as_whole("t", t), mean=mean)
        self._check_rounding()
        series = self._series() if t is None and not snapshots else {}
        times = [self._time(t)] if t is not None or not (series or self.times) else self.times
        return result_dataset(series, map(self.snapshot, times))

    def table(self) -> Table | family.FamilyTable:
        group = self._only("table")
        return family.FamilyTable(group) if "walk" in group.attributes else Table(group)

    def amplitudes(self) -> list[Amplitude] | list[FamilyAmplitude]:
        group = self._only("amplitudes")
        return (family.read_amplitudes if "walk" in group.attributes else read_amplitudes)(group)

    def verify(self) -> None:
        """Read every stored byte, and raise `StoreError` if one is missing or wrong."""
        if self.record["state"] == "fetching":
            raise StoreError(f"the result {self.record['id']} is only partly here: fetch it again")
        for item in self.record["items"]:
            self._group(item).verify()

    def __repr__(self) -> str:
        record, times = self.record, self.times
        if record["state"] == "deleted":
            return f"<Result {record['id']} deleted>"
        what = record["job"]["walk"]["kind"] + " walk" if "walk" in record["job"] else record["kind"]
        held = (
            f", snapshots at {times}" if 0 < len(times) <= 6 else f", {len(times)} snapshots" if times else ""
        )
        if self._is_ensemble:
            what, held = f"{Evolution.parse(record['job']).members} members of a {what}", ""
        how = f" by {self.method} on {self.device}" if self.method else ""
        return f"<Result {record['id']} {record['state']}: {what} to t={record['job']['t']}{how}{held}>"

    def _repr_html_(self) -> str:
        record, job = self.record, self.record["job"]
        total, size = (
            record.get("timings", {}).get("total"),
            sum(item.get("bytes", 0) for item in record["items"]),
        )
        rows = {
            "name": job.get("name"),
            "state": record["state"],
            "reason": record.get("failure"),
            "job": f"{record['kind']}, {job['walk']['kind']} walk" if "walk" in job else record["kind"],
            "t": job.get("t"),
            "times": brief(self.times)[1:-1],
            "method": self.method and f"{self.method} on {self.device}",
            "took": total and time_text(total),
            "size": size_text(size) if size else "",
        }
        return card(f"Result {record['id']}", rows)


class BatchResult:
    """The results of a sweep: `batch[0]`, or by parameters, `batch[{"walk.mass": 0.1}]`."""

    def __init__(self, record: Record, member: Callable[[int], Result]) -> None:
        self.record, self._member = record, member
        self.axes: dict[str, list[object]] = dict(record["axes"])
        self.parameters = combinations(self.axes)

    def __len__(self) -> int:
        return len(self.parameters)

    def __iter__(self) -> Iterator[Result]:
        return map(self._member, range(len(self)))

    def __getitem__(self, which: int | Mapping[str, object]) -> Result:
        if not isinstance(which, Mapping):
            if not -len(self) <= (index := as_whole("the index of a job", which)) < len(self):
                raise OutOfRangeError(f"the batch has {len(self)} jobs, so none has the index {index}")
            return self._member(index % len(self))
        wanted = as_data(which)
        found = [
            i for i, own in enumerate(self.parameters) if all(own.get(k) == v for k, v in wanted.items())
        ]
        if len(found) != 1:
            raise InputError(
                f"{len(found)} jobs match {brief(wanted)}; the parameters are {', '.join(self.axes)}"
            )
        return self._member(found[0])

    def observe(
        self, t: int | None = None, *, snapshots: bool = False, mean: bool = False
    ) -> "xarray.Dataset":
        """`Result.observe` with one more dimension per parameter. Jobs that stored nothing give NaN."""
        from weylwalk.analysis.labelled import batch_dataset

        datasets = [r.observe(t, snapshots=snapshots, mean=mean) if r.record["items"] else None for r in self]
        if all(dataset is None for dataset in datasets):
            raise JobError("no job of this batch has stored anything")
        return batch_dataset(self.axes, datasets)

    def __repr__(self) -> str:
        axes = " × ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        return f"<BatchResult {self.record['id']}: {len(self)} jobs over {axes}>"

    def _repr_html_(self) -> str:
        rows = {name: brief(values) for name, values in self.axes.items()}
        return card(f"Results of {self.record['id']}", {"jobs": len(self)} | rows)
