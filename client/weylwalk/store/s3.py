"""A store in S3. Credentials, region and endpoint come from the usual AWS_* variables."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from weylwalk.errors import InputError, MissingError, StoreError, UnreachableError, log
from weylwalk.store.base import Store, Usage, check_key

_PIECE_BYTES = 2**20
_OUTAGE = re.compile(r"HTTP error: (?!builder)|status code: (5\d\d|408|429)")
"""obstore has one class for most failures. Only its text marks a lost connection or a busy server."""


def _require_http_allowed() -> None:
    """obstore itself says only "builder error"."""
    allowed = os.environ.get("AWS_ALLOW_HTTP", "").lower() in ("1", "true", "on", "yes", "y")
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"):
        if os.environ.get(name, "").lower().startswith("http://") and not allowed:
            raise InputError(
                f"{name} is an http:// address, with no encryption: set AWS_ALLOW_HTTP=true to use it"
            )


def _warn_of_profile() -> None:
    """obstore reads no profile, and would silently use the machine's own role, or fail to find one."""
    if os.environ.get("AWS_PROFILE") and not os.environ.get("AWS_ACCESS_KEY_ID"):
        log.warning(
            "AWS_PROFILE is not read for an s3:// store: to use that profile, "
            'first run eval "$(aws configure export-credentials --format env)" and set AWS_REGION'
        )


class S3Store(Store):
    def __init__(self, url: str) -> None:
        try:
            import obstore.store
        except ImportError:
            raise InputError(
                "an s3:// store needs the package's `s3` extra, which installs obstore"
            ) from None
        self.location = url.rstrip("/")
        _require_http_allowed()
        _warn_of_profile()
        with self._explained(""):
            # Enough for a hiccup. An outage is reported at once, and workers wait it out themselves.
            retry = {"max_retries": 4, "retry_timeout": timedelta(seconds=20)}
            self._bucket = obstore.store.S3Store.from_url(self.location, retry_config=retry)  # type: ignore[arg-type]

    @contextmanager
    def _explained(self, key: str) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except FileNotFoundError:
            raise MissingError(f"{self.location}/{key} is missing") from None
        except (BaseError, OSError) as error:
            cause = str(error).splitlines()[0]
            if _OUTAGE.search(cause):
                raise UnreachableError(f"cannot reach {self.location}: {cause[:300]}") from None
            raise StoreError(f"cannot use {self.location}/{key}: {cause[:300]}") from None

    def get(self, key: str) -> bytes:
        with self._explained(key):
            return bytes(self._bucket.get(check_key(key)).bytes())

    def exists(self, key: str) -> bool:
        try:
            with self._explained(key):
                self._bucket.head(check_key(key))
        except MissingError:
            return False
        return True

    def size(self, key: str) -> int:
        with self._explained(key):
            return self._bucket.head(check_key(key))["size"]

    def pieces(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        for offset in range(start, stop, _PIECE_BYTES):
            with self._explained(key):
                piece = self._bucket.get_range(
                    check_key(key), start=offset, end=min(stop, offset + _PIECE_BYTES)
                )
            yield bytes(piece)

    def put(self, key: str, *parts: bytes) -> None:
        with self._explained(key):
            self._bucket.put(check_key(key), b"".join(parts), use_multipart=False)

    def remove(self, prefix: str) -> None:
        with self._explained(prefix):
            for page in self._bucket.list(check_key(prefix), chunk_size=1000):
                self._bucket.delete([item["path"] for item in page])

    def names(self, prefix: str) -> list[str]:
        with self._explained(prefix):
            listing = self._bucket.list_with_delimiter(check_key(prefix))
        paths = [*listing["common_prefixes"], *(item["path"] for item in listing["objects"])]
        return sorted(path.rsplit("/", 1)[-1] for path in paths)

    def usage(self, prefix: str, name: str) -> Usage:
        with self._explained(key := f"{prefix}/{name}"):
            items = [item for page in self._bucket.list(key, chunk_size=1000) for item in page]
            with suppress(FileNotFoundError):
                items = items or [self._bucket.head(key)]
        times = (item["last_modified"].timestamp() for item in items)
        return Usage(sum(item["size"] for item in items), max(times, default=0))

    def discard(self, prefix: str, name: str) -> None:
        self.remove(key := f"{prefix}/{name}")
        with self._explained(key):
            self._bucket.delete(key)
