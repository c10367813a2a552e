"""A store that lasts as long as its object, for what a job in this process would have written."""

from weylwalk.errors import MissingError
from weylwalk.store.base import Store


class MemoryStore(Store):
    location = "memory"

    def __init__(self) -> None:
        self._files: dict[str, tuple[bytes, ...]] = {}

    def get(self, key: str) -> bytes:
        if key not in self._files:
            raise MissingError(f"{key} is missing")
        return b"".join(self._files[key])

    def put(self, key: str, *parts: bytes) -> None:
        self._files[key] = parts

    def remove(self, prefix: str) -> None:
        self._files = {key: data for key, data in self._files.items() if not key.startswith(f"{prefix}/")}
