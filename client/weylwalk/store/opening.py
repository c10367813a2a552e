"""From a location to its store."""

from weylwalk.errors import InputError
from weylwalk.store.base import Store
from weylwalk.store.local import LocalStore


def open_store(location: str, identity: str | None = None) -> Store:
    """Open a directory or an s3:// URL. With `identity`, another store in its place counts as an outage."""
    store = _store_at(location)
    store.identity = identity
    return store


def _store_at(location: str) -> Store:
    if location.startswith("s3://"):
        from weylwalk.store.s3 import S3Store

        return S3Store(location)
    if "://" in location:
        raise InputError(
            f"the store must be a directory or an s3:// URL, found {location.split('://')[0]}://"
        )
    return LocalStore(location)
