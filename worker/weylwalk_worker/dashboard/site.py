"""The dashboard's routes. The page itself holds no data, so it is served without the token."""

import secrets
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from weylwalk.store.base import Store

if TYPE_CHECKING:
    from weylwalk_worker.dashboard.api import Api

Endpoint = Callable[[Request], Awaitable[Response]]

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
TICKET_SECONDS = 60
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Site:
    def __init__(self, broker: str, store: Store) -> None:
        self._broker, self._store = broker, store
        self._tickets: dict[str, tuple[float, str, Iterator[bytes]]] = {}

    @cached_property
    def _api(self) -> "Api":
        """A gateway whose dashboard nobody opens never loads what that needs."""
        from weylwalk_worker.dashboard.api import Api

        return Api(self._broker, self._store)

    async def _static(self, request: Request) -> Response:
        name = request.path_params.get("name", "index.html")
        if not (path := next((path for path in _STATIC.iterdir() if path.name == name), None)):
            raise HTTPException(404)
        return Response(path.read_bytes(), media_type=_TYPES[path.suffix])

    async def _ask(self, name: str, request: Request) -> Response:
        endpoint: Endpoint = getattr(await run_in_threadpool(lambda: self._api), name)
        return await endpoint(request)

    async def _ticket(self, request: Request) -> Response:
        """A browser sends no header with a download. So it gets an address that serves one job, once."""
        identifier, ticket, now = request.path_params["id"], secrets.token_hex(24), time.monotonic()
        content = await run_in_threadpool(lambda: self._api.archive(identifier))
        self._tickets = {name: entry for name, entry in self._tickets.items() if entry[0] > now}
        self._tickets[ticket] = now + TICKET_SECONDS, identifier, content
        return JSONResponse({"url": f"dashboard/download/{ticket}"})

    async def _download(self, request: Request) -> Response:
        expires, identifier, content = self._tickets.pop(request.path_params["ticket"], (0, "", iter(())))
        if expires < time.monotonic():
            raise HTTPException(404, "this download has been used, or has expired")
        headers = {"Content-Disposition": f'attachment; filename="{identifier}.zip"'}
        return StreamingResponse(content, media_type="application/zip", headers=headers)

    def routes(self, guarded: Callable[[Endpoint], Endpoint]) -> list[Route]:
        reads = {"jobs": "jobs", "workers": "workers", "jobs/{id}": "job"}
        reads |= {"jobs/{id}/series": "series", "jobs/{id}/picture": "picture"}
        return [
            Route("/", self._static),
            Route("/dashboard/static/{name}", self._static),
            Route("/dashboard/download/{ticket}", self._download),
            *(Route(f"/dashboard/{path}", guarded(partial(self._ask, name))) for path, name in reads.items()),
            Route("/dashboard/jobs/{id}/download", guarded(self._ticket), methods=["POST"]),
            Route("/dashboard/jobs/{id}/{action}", guarded(partial(self._ask, "act")), methods=["POST"]),
        ]
