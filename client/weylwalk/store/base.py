"""A store maps keys such as `jobs/<id>/e1/...` to bytes, in a directory, in S3 or behind the gateway."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from weylwalk.errors import InputError, MissingError, UnreachableError

IDENTITY = "identity"
"""A random name that tells a store from another at the same path on another machine."""
BATCHES = "batches"
"""The folder of the batches' journals."""
_KEY = re.compile(r"\w[\w.-]{0,127}(/\w[\w.-]{0,127}){0,7}", re.ASCII)

Put = Callable[..., None]
"""put(key, *parts) stores the concatenation of the parts, or what one `Link` stands for."""


class Link(NamedTuple):
    """The bytes under another key of the same store. A directory shares them instead of copying."""

    key: str


class Usage(NamedTuple):
    """`modified` is the Unix time of the latest change."""

    size: int
    modified: float


def check_key(key: str) -> str:
    """No part of a key can be empty or start with a dot, so no key leads outside a store."""
    if not _KEY.fullmatch(key):
        raise InputError(f"{key[:200]!r} is not a valid path inside the store")
    return key


class Store(ABC):
    """Bytes under keys. If `identity` is set, the store must hold that name in its file `identity`."""

    location: str
    identity: str | None = None

    def read_identity(self) -> str:
        """The name in the store's file `identity`, or "" if there is no such file."""
        try:
            return self.get(IDENTITY).decode(errors="replace")
        except MissingError:
            return ""

    def require_identity(self) -> None:
        """Raise `UnreachableError` if something else is in the store's place, as after a lost mount."""
        if self.identity is not None and self.read_identity() != self.identity:
            raise UnreachableError(
                f"{self.location} is not the store of this service: is its disk mounted? "
                f"If only its file `{IDENTITY}` is lost, `weylwalk recover` writes that again"
            )

    @abstractmethod
    def get(self, key: str) -> bytes:
        """The bytes, or `MissingError`."""

    @abstractmethod
    def put(self, key: str, *parts: bytes) -> None:
        """Store the bytes durably. Readers see all of them or none."""

    def put_spare(self, key: str, data: bytes) -> None:
        """As `put`, for a second copy of what is durable elsewhere. It need not wait for the disk."""
        self.put(key, data)

    @abstractmethod
    def remove(self, prefix: str) -> None:
        """Delete everything below `prefix`, if there is anything."""

    def require_removable(self, prefix: str) -> None:  # noqa: B027  (only directories can tell)
        """Raise `DeniedError` if it is known that `remove` would."""

    def remove_partial(self, prefix: str) -> None:  # noqa: B027  (only directories have them)
        """Delete the temporary names that interrupted writers left directly below `prefix`."""

    def names(self, prefix: str) -> list[str]:
        """What lies directly below `prefix`."""
        raise NotImplementedError(f"{self.location} cannot be listed")

    def entries(self, prefix: str) -> list[str]:
        """The same, with the temporary names of writers, which `usage` and `discard` take too."""
        return self.names(prefix)

    def usage(self, prefix: str, name: str) -> Usage:
        """Of one of the `entries`, with all below it."""
        raise NotImplementedError(f"{self.location} cannot be listed")

    def discard(self, prefix: str, name: str) -> None:
        """Delete one of the `entries`."""
        raise NotImplementedError(f"{self.location} cannot be listed")

    def exists(self, key: str) -> bool:
        try:
            self.get(key)
        except MissingError:
            return False
        return True

    def size(self, key: str) -> int:
        """The number of bytes under the key, or `MissingError`."""
        return len(self.get(key))

    def pieces(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """The bytes from `start` to `stop`, a little at a time, so that a slow reader holds little memory."""
        yield self.get(key)[start:stop]

    def free_bytes(self) -> int | None:
        """Free space, where the store has a limit that can be known."""
        return None

    def publish(self, prefix: str) -> AbstractContextManager[Put]:
        """Write a group of keys. The group counts as present once its manifest, put last, is."""
        return self.publish_in_place(prefix)

    @contextmanager
    def publish_in_place(self, prefix: str) -> Iterator[Put]:
        """The same, beside keys of the group that are already there."""

        def put(key: str, *parts: bytes | Link) -> None:
            self.put(f"{prefix}/{key}", *(self.get(p.key) if isinstance(p, Link) else p for p in parts))

        yield put
