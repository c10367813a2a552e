"""The HTTP gateway, through which a client with no shared disk uploads states and reads results.

It also serves the dashboard.
"""

import hmac
import json
import os
import re
import socket
from collections import defaultdict
from dataclasses import asdict
from typing import Annotated, TypeVar

import uvicorn
from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from weylwalk.client.damage import damaged_jobs
from weylwalk.errors import InputError, MissingError, WeylwalkError
from weylwalk.queue.copying import copy_to_store, keep_copying
from weylwalk.queue.ledger import Ledger
from weylwalk.store.base import Store, check_key
from weylwalk.store.journal import JobJournal
from weylwalk.store.local import LocalStore
from weylwalk.store.opening import open_store
from weylwalk.support.tables import Keys
from weylwalk_worker.dashboard.site import POLICY, Endpoint, Site

ENVIRONMENT = "WEYLWALK_GATEWAY"
MAX_FILE_BYTES = 2**26 + 2**16
"""The largest chunk: 2^18 sites of 16 components."""
MAX_CONNECTIONS = 512
"""Beyond these, requests are answered with 503. Each download holds one piece of one file."""
_READABLE = re.compile(r"(jobs/[0-9a-f]{16}|uploads/[0-9a-f]{32})/.+")
_WRITABLE = re.compile(r"uploads/([0-9a-f]{32})/.+")
_REMOVABLE = re.compile(r"jobs/([0-9a-f]{16})|uploads/([0-9a-f]{32})")
_HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
"""Of every answer."""


class _CollectBody(BaseModel, strict=True):
    older_than: Annotated[float, Field(ge=0)] | None
    remove: bool


class _IdsBody(BaseModel, strict=True):
    ids: list[Annotated[str, Field(pattern=r"^(batch-)?[0-9a-f]{16}$")]]


Body = TypeVar("Body", bound=BaseModel)


async def _parse_body(request: Request, kind: type[Body], example: str) -> Body:
    """Parse the body of a request. The error for a wrong one shows the `example`."""
    try:
        return kind.model_validate_json(await request.body())
    except ValidationError:
        raise InputError(f"the body must be JSON such as {example}") from None


class Gateway:
    def __init__(self, store: Store, ledger: Ledger, token: str, upload_limit: int) -> None:
        self._store, self._ledger, self._limit = store, ledger, upload_limit
        self._authorization = f"Bearer {token}".encode()
        self._sizes: defaultdict[str, dict[str, int]] = defaultdict(dict)
        """Of each upload's files, so that one that is sent again counts once."""

    def guarded(self, endpoint: Endpoint) -> Endpoint:
        """It needs the token, and answers an error with its message."""

        async def handle(request: Request) -> Response:
            given = request.headers.get("authorization", "").encode("latin-1")
            if not hmac.compare_digest(given, self._authorization):
                raise HTTPException(401, "the token is missing or wrong", {"WWW-Authenticate": "Bearer"})
            try:
                return await endpoint(request)
            except ClientDisconnect:
                return Response(status_code=400)
            except WeylwalkError as error:
                status = (
                    400 if isinstance(error, InputError) else 404 if isinstance(error, MissingError) else 503
                )
                return PlainTextResponse(str(error), status)

        return handle

    async def file(self, request: Request) -> Response:
        key = check_key(request.path_params["key"])
        if request.method == "PUT":
            return await self._put(key, request)
        if request.method == "DELETE":
            return await run_in_threadpool(self._delete, key)
        return await run_in_threadpool(self._get, key, request.headers.get("range", ""))

    async def collect(self, request: Request) -> Response:
        """Run `gc`."""
        from weylwalk.client.garbage import Collector

        body = await _parse_body(request, _CollectBody, '{"older_than": 86400, "remove": false}')
        collector = await run_in_threadpool(Collector, self._ledger, self._store, body.older_than)
        return JSONResponse(await run_in_threadpool(collector.collect, remove=body.remove))

    async def recover(self, request: Request) -> Response:
        """Run `recover`."""
        from weylwalk.client.recovery import Recovery

        return JSONResponse(asdict(await run_in_threadpool(Recovery(self._ledger, self._store).run)))

    async def verify(self, request: Request) -> Response:
        """Read through the data of some jobs, and name those that are damaged."""
        body = await _parse_body(request, _IdsBody, '{"ids": ["8d9b55215492f9e4"]}')
        damaged = await run_in_threadpool(damaged_jobs, self._ledger, self._store, body.ids)
        return JSONResponse({"damaged": damaged})

    async def journal(self, request: Request) -> Response:
        """Bring the journals of some jobs and batches up to date, for a client that has changed them."""
        body = await _parse_body(request, _IdsBody, '{"ids": ["8d9b55215492f9e4"]}')
        for identifier in body.ids:
            await run_in_threadpool(copy_to_store, self._ledger, self._store, identifier)
        return Response(status_code=204)

    def _get(self, key: str, wanted: str) -> Response:
        if not _READABLE.fullmatch(key):
            raise HTTPException(403, "only results and uploads can be read")
        if isinstance(self._store, LocalStore):
            if not self._store.exists(key):
                raise MissingError(f"{key} is missing")
            return FileResponse(self._store.path(key), media_type="application/octet-stream")
        size = self._store.size(key)
        start = 0
        stop = size
        status = 200
        headers = {}
        span = re.fullmatch(r"bytes=(\d{1,18})-(\d{0,18})", wanted)
        if span and int(span[1]) <= (last := min(int(span[2] or size), size - 1)):
            start = int(span[1])
            stop = last + 1
            status = 206
            headers["Content-Range"] = f"bytes {start}-{last}/{size}"
        headers["Content-Length"] = str(stop - start)
        content = self._store.pieces(key, start, stop)
        return StreamingResponse(content, status, headers, media_type="application/octet-stream")

    async def _put(self, key: str, request: Request) -> Response:
        if not (match := _WRITABLE.fullmatch(key)):
            raise HTTPException(403, "only uploads can be written")
        upload = match[1]
        if await run_in_threadpool(self._ledger.upload_in_use, upload):
            raise HTTPException(403, "a job uses this upload, so it can no longer change")
        size, parts = 0, []
        refusal = HTTPException(
            413,
            f"too large: the limit is {self._limit} bytes for an upload, "
            f"and {MAX_FILE_BYTES} for a file of it",
        )
        if int(request.headers.get("content-length", 0)) > MAX_FILE_BYTES:
            raise refusal
        async for part in request.stream():
            parts.append(part)
            if (size := size + len(part)) > MAX_FILE_BYTES:
                raise refusal
        sizes = self._sizes[upload]
        sizes[key] = size
        try:
            if sum(sizes.values()) <= self._limit:
                await run_in_threadpool(self._store.put, key, *parts)
        finally:
            # Files arrive side by side, so another may pass the limit while this one is being written.
            if sum(sizes.values()) > self._limit:
                await run_in_threadpool(self._store.remove, f"uploads/{upload}")
                raise refusal
        return Response(status_code=204)

    def _is_kept(self, job: str) -> bool:
        """Whether the ledger has the job, or has lost it.

        Clients of weylwalk 0.1 and 0.2 leave no record of a deletion but this request.
        """
        if self._ledger.job(job):
            return True
        return not self._ledger.has_held(job) and JobJournal(self._store, job).entry() is not None

    def _delete(self, key: str) -> Response:
        match = _REMOVABLE.fullmatch(key)
        if not match or (self._is_kept(match[1]) if match[1] else self._ledger.upload_in_use(match[2])):
            raise HTTPException(403, "only the data of a deleted job can be removed")
        self._store.remove(key)
        self._sizes.pop(match[2], None)
        return Response(status_code=204)


def main() -> None:
    """Serve on the socket that the supervisor bound and passed down."""
    config = json.loads(os.environ[ENVIRONMENT])
    store = open_store(config["store"], config["store_id"])
    gateway = Gateway(store, Ledger(config["broker"]), config["token"], config["upload_limit"])
    keep_copying(Ledger(config["broker"], patience=0), store)
    routes = [
        Route("/v1/store/{key:path}", gateway.guarded(gateway.file), methods=["GET", "PUT", "DELETE"]),
        Route("/v1/gc", gateway.guarded(gateway.collect), methods=["POST"]),
        Route("/v1/recover", gateway.guarded(gateway.recover), methods=["POST"]),
        Route("/v1/verify", gateway.guarded(gateway.verify), methods=["POST"]),
        Route("/v1/journal", gateway.guarded(gateway.journal), methods=["POST"]),
        *Site(config["broker"], store).routes(gateway.guarded),
    ]
    options: Keys = {"log_level": "warning", "lifespan": "off", "timeout_graceful_shutdown": 3}
    options["limit_concurrency"] = MAX_CONNECTIONS
    server = uvicorn.Server(
        uvicorn.Config(Starlette(routes=routes), headers=list(_HEADERS.items()), **options)
    )
    server.run([socket.socket(fileno=config["socket"])])
