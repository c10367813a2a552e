"""The store as a laptop sees it, through the HTTP gateway."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import httpx

from weylwalk.errors import InputError, MissingError, ServiceError, StoreError
from weylwalk.store.base import Store, check_key
from weylwalk.support.tables import Keys

_RETRY_DELAYS = (0.2, 0.5, 1, 2, 4)


class GatewayStore(Store):
    def __init__(self, url: str, token: str) -> None:
        if not (token.isascii() and token.isprintable() and token.strip() == token and token):
            raise InputError("the connection file has no valid token for the gateway")
        self.location = url.rstrip("/")
        # Proxies are ignored for a tunnel's end on this machine, where they would only see the token.
        local = httpx.URL(url).host in ("127.0.0.1", "localhost", "::1")
        headers = {"Authorization": f"Bearer {token}"}
        self._http = httpx.Client(headers=headers, timeout=httpx.Timeout(120, connect=5), trust_env=not local)
        self._reached = False

    def _request(self, method: str, key: str, content: bytes | None = None) -> httpx.Response:
        response = self._send(method, f"store/{check_key(key)}", content=content)
        if response.status_code == 404:
            raise MissingError(f"{key} is missing from the store at {self.location}")
        return self._checked(response)

    def post(self, route: str, body: Keys) -> Keys:
        """Have the gateway do some work next to the data, however long that takes, and return its report."""
        response = self._send("POST", route, json=body, timeout=httpx.Timeout(None, connect=5))
        if response.status_code == 404:
            raise ServiceError(f"the gateway at {self.location} has no /v1/{route}: upgrade its weylwalk")
        return self._checked(response).json()

    def copy_to_journals(self, identifiers: Sequence[str]) -> None:
        """Have the gateway bring the journals of these jobs and batches up to date. It is tried once."""
        with suppress(httpx.TransportError):
            self._http.post(f"{self.location}/v1/journal", json={"ids": list(identifiers)}, timeout=5)

    def _send(self, method: str, route: str, **options: Any) -> httpx.Response:
        """Every route is idempotent, so a request whose connection drops is simply repeated."""
        delays = list(_RETRY_DELAYS if self._reached else _RETRY_DELAYS[:1])
        while True:
            try:
                response = self._http.request(method, f"{self.location}/v1/{route}", **options)
                break
            except httpx.TransportError as error:
                if not delays:
                    raise ServiceError(f"cannot reach the gateway at {self.location}: {error}") from None
                time.sleep(delays.pop(0))
        self._reached = True
        return response

    def _checked(self, response: httpx.Response) -> httpx.Response:
        if response.is_success:
            return response
        if response.status_code == 401:
            raise ServiceError(
                f"the gateway at {self.location} refused the token; copy the connection file again"
            )
        problem = InputError if response.status_code in (400, 403, 413) else StoreError
        raise problem(f"the gateway answered {response.status_code}: {' '.join(response.text[:300].split())}")

    def get(self, key: str) -> bytes:
        return self._request("GET", key).content

    def put(self, key: str, *parts: bytes) -> None:
        self._request("PUT", key, b"".join(parts))

    def remove(self, prefix: str) -> None:
        self._request("DELETE", prefix)
