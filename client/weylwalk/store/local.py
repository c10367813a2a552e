"""A store in a directory."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from weylwalk.errors import InputError, MissingError, StoreError
from weylwalk.store.base import Put, Store, check_key


def write_synced(path: Path, *parts: bytes, mode: int = 0o666) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def sync_directory(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_directory(path: Path) -> None:
    """Create `path` so that it survives a power cut, parents included."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(exist_ok=True)
        sync_directory(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place only if the block succeeds."""
    temporary = path.with_name(f".{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        with explained(path):
            make_directory(path.parent)
            yield temporary
            temporary.replace(path)
            sync_directory(path.parent)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        elif temporary.exists():
            temporary.unlink()


def write_atomically(path: Path, *parts: bytes, mode: int = 0o666) -> None:
    with replacing(path) as temporary:
        write_synced(temporary, *parts, mode=mode)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise StoreError(f"the disk is full: no space left to write {path}") from error
        raise StoreError(f"cannot write {path}: {error.strerror or error}") from error


class LocalStore(Store):
    def __init__(self, root: str | os.PathLike[str], keep_alive: object = None) -> None:
        """`keep_alive` is held for as long as the store is: the owner of a temporary directory."""
        self.root = Path(root).resolve()
        self.location = str(self.root)
        self._keep_alive = keep_alive

    def path(self, key: str) -> Path:
        path = self.root / check_key(key)
        if not os.path.realpath(path).startswith(self.location.rstrip(os.sep) + os.sep):
            raise InputError(f"{key!r} is a link that leads outside the store")
        return path

    def get(self, key: str) -> bytes:
        try:
            return self.path(key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise MissingError(f"{self.root / key} is missing") from None
        except OSError as error:
            raise StoreError(f"cannot read {self.root / key}: {error.strerror}") from error

    def exists(self, key: str) -> bool:
        return self.path(key).is_file()

    def put(self, key: str, *parts: bytes) -> None:
        write_atomically(self.path(key), *parts)

    def remove(self, prefix: str) -> None:
        path = self.path(prefix)
        shutil.rmtree(path, ignore_errors=True)
        if path.is_file():
            path.unlink(missing_ok=True)

    def remove_partial(self, prefix: str) -> None:
        for path in self.path(prefix).glob(".*.partial*"):
            shutil.rmtree(path, ignore_errors=True)

    def names(self, prefix: str) -> list[str]:
        try:
            return sorted(
                entry.name for entry in self.path(prefix).iterdir() if not entry.name.startswith(".")
            )
        except FileNotFoundError:
            return []

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(p for p in (self.root, *self.root.parents) if p.exists())).free

    @contextmanager
    def publish(self, prefix: str) -> Iterator[Put]:
        """Write beside the final name and rename, so that even a directory listing shows no half group."""
        self.remove(prefix)
        with replacing(self.path(prefix)) as temporary:
            temporary.mkdir()
            folders = {temporary}

            def put(key: str, *parts: bytes) -> None:
                path = temporary / check_key(key)
                if path.parent not in folders:
                    path.parent.mkdir(exist_ok=True)
                    folders.add(path.parent)
                write_synced(path, *parts)

            yield put
            for folder in folders:
                sync_directory(folder)
