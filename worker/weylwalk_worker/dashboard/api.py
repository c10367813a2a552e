"""The dashboard's data, and its actions. Only the page uses these routes."""

import asyncio
from collections.abc import Iterator
from functools import lru_cache

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from weylwalk.client.batch import Batch
from weylwalk.client.client import Client
from weylwalk.client.job import Job
from weylwalk.errors import InputError
from weylwalk.results.archive import File, files_of, zipped
from weylwalk.results.opening import member_name
from weylwalk.results.result import Result
from weylwalk.store.base import Store
from weylwalk.store.records import BATCH_RECORD
from weylwalk.support.tables import Keys
from weylwalk_worker.dashboard import figures, views


def _number(request: Request, name: str) -> int:
    text = request.query_params.get(name) or "0"
    if not (text.isascii() and text.isdecimal() and len(text) < 15):
        raise InputError(f"{name} must be a whole number")
    return int(text)


class Api:
    """One picture and one series are made at a time, which bounds the memory."""

    def __init__(self, broker: str, store: Store) -> None:
        self._client, self._store = Client._beside(broker, store), store
        self._drawing, self._observing = asyncio.Lock(), asyncio.Lock()
        self._series = lru_cache(32)(self._read_series)

    def _result(self, identifier: str) -> Result:
        if not isinstance(job := self._client.job(identifier), Job):
            raise InputError("a batch has no pictures and no series of its own")
        return job.result(partial=True)

    def _read_series(self, identifier: str, revision: str) -> Keys:
        return figures.series(self._result(identifier))

    async def jobs(self, request: Request) -> Response:
        state, name, batch = (request.query_params.get(key, "") for key in ("state", "name", "batch"))
        page = max(1, _number(request, "page"))
        return JSONResponse(await run_in_threadpool(views.job_list, self._client, state, name, batch, page))

    async def workers(self, request: Request) -> Response:
        return JSONResponse(await run_in_threadpool(views.workers, self._client))

    async def job(self, request: Request) -> Response:
        return JSONResponse(await run_in_threadpool(views.details, self._client, request.path_params["id"]))

    async def series(self, request: Request) -> Response:
        result = await run_in_threadpool(self._result, identifier := request.path_params["id"])
        async with self._observing:
            return JSONResponse(
                await run_in_threadpool(self._series, identifier, figures.revision(result, None))
            )

    async def picture(self, request: Request) -> Response:
        result = await run_in_threadpool(self._result, request.path_params["id"])
        options = _number(request, "t"), request.query_params.get("kind", ""), bool(_number(request, "log"))
        drawing = await run_in_threadpool(figures.Drawing, result, self._store, *options)
        if not (png := await run_in_threadpool(drawing.cached)):
            async with self._drawing:
                png = await run_in_threadpool(lambda: drawing.cached() or drawing.make())
        return Response(png, media_type="image/png")

    def _act(self, identifier: str, action: str) -> None:
        handle = self._client.job(identifier)
        actions = {"cancel": handle.cancel, "retry": handle.retry, "delete": handle.delete}
        if action not in actions:
            raise InputError(f"the actions are {', '.join(actions)}")
        actions[action]()

    async def act(self, request: Request) -> Response:
        await run_in_threadpool(self._act, request.path_params["id"], request.path_params["action"])
        return JSONResponse({})

    def _files_of_batch(self, batch: Batch) -> Iterator[File]:
        records = batch._records(batch.jobs)
        yield f"{batch.id}/{BATCH_RECORD}", [batch._encoded(records)]
        for index, record in enumerate(records):
            if record["state"] != "deleted":
                yield from files_of(record, self._store, f"{batch.id}/{member_name(index)}")

    def archive(self, identifier: str) -> Iterator[bytes]:
        """Raises at once if there is no such job, and reads nothing until it is iterated."""
        handle = self._client.job(identifier)
        if isinstance(handle, Batch):
            return zipped(self._files_of_batch(handle))
        return zipped(files_of(handle._record(), self._store, identifier))
