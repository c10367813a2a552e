"""The client of a service."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self, Unpack, cast, overload

from weylwalk.client.batch import Batch
from weylwalk.client.embedded import EmbeddedService, TemporaryHome
from weylwalk.client.handle import unknown
from weylwalk.client.job import Job
from weylwalk.client.keys import FamilyKeys, JobKeys, Source, TableKeys, showing
from weylwalk.client.prepare import Prepared, Request, make_request, single_request
from weylwalk.client.session import Session
from weylwalk.client.submission import submit
from weylwalk.errors import InputError
from weylwalk.model.arguments import as_path, as_text, as_whole
from weylwalk.model.coefficients import Amplitude
from weylwalk.model.exact import TableJob, amplitude_job
from weylwalk.model.family import FamilyAmplitude
from weylwalk.model.sweep import as_data
from weylwalk.queue.connection import Connection
from weylwalk.queue.ledger import BATCH_ID, ID
from weylwalk.queue.listing import matching, statuses
from weylwalk.queue.status import Status
from weylwalk.store.local import LocalStore
from weylwalk.support.tables import Keys


class Client(Session):
    """Submits jobs and finds them again. Jobs outlive the client, unless it is a `local` one."""

    def __init__(self, connect: str | os.PathLike[str] | None = None) -> None:
        """`connect` is a connection file or a redis:// URL; by default, the one in WEYLWALK_CONNECT."""
        self._open(Connection.load(connect))

    @classmethod
    def local(cls, directory: str | os.PathLike[str] | None = None, *, workers: int = 1) -> Self:
        """A client with its own broker and workers, which stop when it is closed.

        With `directory`, jobs and results persist there. Without one, they last as long as a result does.
        """
        if not 1 <= (workers := as_whole("workers", workers)) <= 1024:
            raise InputError(f"workers must be from 1 to 1024, found {workers}")
        temporary = directory is None or (isinstance(directory, str) and not directory)
        home = TemporaryHome() if temporary else as_path("directory", directory).resolve()
        path = home if isinstance(home, Path) else home.path
        client = cls._attached(EmbeddedService(path, workers))
        client.__dict__["_store"] = LocalStore(path / "store", keep_alive=home)
        return client

    @classmethod
    def _attached(cls, service: EmbeddedService) -> Self:
        client = cls.__new__(cls)
        client._service = service
        try:
            client._open(service.connection())
        except BaseException:
            service.stop()
            raise
        client._ledger.patience = 15
        return client

    def _send(self, request: Request, key: str | None) -> Job | Batch:
        self._check_service()
        accepted = submit(self, request, key)
        return Batch(self, accepted.batch) if accepted.batch else Job(self, accepted.identifier)

    @showing(JobKeys)
    def submit(
        self, initial: Source | None = None, /, *, key: str | None = None, **keys: Unpack[JobKeys]
    ) -> Job:
        """Queue an evolution.

        `initial` is `point(...)`, `gaussian(...)`, `plane_wave(...)`, `formula(...)`, a `State`, an array,
        the path of a state file, or a whole job as a file or a dict. `keys` are those of the job file.
        Submissions with the same `key` are one job.
        """
        return cast(Job, self._send(single_request(initial, keys), key))

    @showing(JobKeys)
    def map(
        self,
        initial: Source,
        /,
        sweep: Mapping[str, object] | None = None,
        *,
        key: str | None = None,
        **keys: Unpack[JobKeys],
    ) -> Batch:
        """Queue a job for each combination in `sweep`, such as {"walk.mass": [0.1, 0.2]}."""
        request = make_request(initial, {**keys, "sweep": sweep})
        if request.axes is None:
            raise InputError('map needs a sweep, such as {"t": [10, 20]}')
        return cast(Batch, self._send(request, key))

    @showing(TableKeys)
    def table(self, t: int, *, key: str | None = None, **keys: Unpack[TableKeys]) -> Job:
        """Queue a table of the propagator, from its closed form: by default, that of the Weyl walk in 3+1."""
        return cast(Job, self._send(Request([Prepared(TableJob.parse(as_data({"t": t, **keys})))]), key))

    @overload
    def amplitude(
        self, t: int, at: Sequence[int], *, chirality: str = "+", device: str = "auto"
    ) -> Amplitude: ...

    @overload
    def amplitude(
        self, t: int, at: Sequence[Sequence[int]], *, chirality: str = "+", device: str = "auto"
    ) -> list[Amplitude]: ...

    @overload
    def amplitude(
        self,
        t: int,
        at: Sequence[int],
        *,
        chirality: str = "+",
        device: str = "auto",
        **walk: Unpack[FamilyKeys],
    ) -> Amplitude | FamilyAmplitude: ...

    @overload
    def amplitude(
        self,
        t: int,
        at: Sequence[Sequence[int]],
        *,
        chirality: str = "+",
        device: str = "auto",
        **walk: Unpack[FamilyKeys],
    ) -> list[Amplitude] | list[FamilyAmplitude]: ...

    @showing(FamilyKeys)
    def amplitude(
        self,
        t: int,
        at: Sequence[int] | Sequence[Sequence[int]],
        *,
        chirality: str = "+",
        device: str = "auto",
        **walk: Unpack[FamilyKeys],
    ) -> Amplitude | FamilyAmplitude | list[Amplitude] | list[FamilyAmplitude]:
        """The exact propagator to one site; or to each of a list of sites, as a list.

        It is that of the Weyl walk in 3+1, unless `kind`, `dimension` and `mass` say otherwise.
        """
        spec, single = amplitude_job(t, at, chirality=chirality, device=device, **walk)
        job = cast(Job, self._send(Request([Prepared(spec)]), None))
        found = job.result().amplitudes()
        return found[0] if single else found

    def job(self, identifier: str) -> Job | Batch:
        """The `Job` or `Batch` with this id."""
        if BATCH_ID.fullmatch(as_text("the id", identifier)) and (record := self._ledger.batch(identifier)):
            return Batch(self, record)
        if ID.fullmatch(identifier) and self._ledger.job(identifier):
            return Job(self, identifier)
        raise unknown(identifier)

    def jobs(
        self, *, state: str | None = None, batch: str | None = None, name: str | None = None
    ) -> list[Status]:
        """The jobs, oldest first, that are in `state`, belong to `batch`, and have `name` in their names."""
        given = {"state": state, "batch": batch, "name": name}
        state, batch, name = (None if value is None else as_text(key, value) for key, value in given.items())
        return statuses(self._ledger, matching(self._ledger, state, batch, name))

    def workers(self) -> list[Keys]:
        """Each live worker's name, process id, threads, memory, GPU and present job."""
        return self._ledger.workers()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._messenger.close()
            self._ledger.close()
            if self._service:
                self._service.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client of {self._ledger.address}{' (closed)' * self._closed}>"
