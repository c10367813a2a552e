"""A store in a directory."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from stat import S_ISDIR

from weylwalk.errors import DamagedError, DeniedError, InputError, MissingError, StoreError, UnreachableError
from weylwalk.store.base import IDENTITY, Link, Put, Store, Usage, check_key

_PIECE_BYTES = 2**17
_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS)
_CUT_OFF = (errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH)
"""What a network file system answers while its server is away."""
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524)
"""What a file system answers that has no such operation. 524 is Linux's own ENOTSUPP, as from Cray's DVS."""


def sync(descriptor: int) -> None:
    """Write a file or a directory through to its disk, if its file system can do that."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def write_synced(path: Path, *parts: bytes, mode: int = 0o666) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.writelines(parts)
        file.flush()
        sync(file.fileno())


def sync_directory(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def make_directory(path: Path) -> None:
    """Create `path` so that it survives a power cut, parents included."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(exist_ok=True)
        sync_directory(path.parent)


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}.partial{path.suffix}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place only if the block succeeds."""
    temporary = _temporary_beside(path)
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


def _store_error(error: OSError, verb: str, path: Path) -> StoreError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return StoreError(f"the disk is full: no space left to {verb} {path}")
    kind = StoreError
    if error.errno in _DENIED:
        kind = DeniedError
    elif error.errno in _CUT_OFF:
        kind = UnreachableError
    elif error.errno == errno.ENOENT:
        kind = MissingError
    elif error.errno == errno.EIO and verb == "read":
        kind = DamagedError
    return kind(f"cannot {verb} {path}: {error.strerror or error}")


@contextmanager
def explained(path: Path, verb: str = "write") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _store_error(error, verb, path) from error


def margin(disk_bytes: int) -> int:
    """What a store leaves free on its disk, for the ledger that may share it."""
    return min(2**25, disk_bytes // 16)


class LocalStore(Store):
    """A store in a directory.

    Where a mount is lost, an empty directory takes the store's place. So the store's identity is checked
    before anything is written or removed, and before a file is reported as missing.
    """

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

    @contextmanager
    def _blaming_the_mount(self) -> Iterator[None]:
        """Report a failure as an outage, if the store is no longer in its place."""
        try:
            yield
        except (StoreError, OSError):
            self.require_identity()
            raise

    def _read(self, key: str) -> bytes:
        try:
            return self.path(key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise MissingError(f"{self.root / key} is missing") from None
        except OSError as error:
            raise _store_error(error, "read", self.root / key) from error

    def read_identity(self) -> str:
        try:
            return self._read(IDENTITY).decode(errors="replace")
        except DamagedError:
            return ""

    def get(self, key: str) -> bytes:
        with self._blaming_the_mount():
            return self._read(key)

    def exists(self, key: str) -> bool:
        with explained(self.root / key, "read"):
            found = self.path(key).is_file()
        if not found:
            self.require_identity()
        return found

    def size(self, key: str) -> int:
        with self._blaming_the_mount(), explained(self.root / key, "read"):
            return self.path(key).stat().st_size

    def pieces(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        with self._blaming_the_mount(), explained(self.root / key, "read"), self.path(key).open("rb") as file:
            file.seek(start)
            for offset in range(start, stop, _PIECE_BYTES):
                yield file.read(min(_PIECE_BYTES, stop - offset))

    def _require_room(self, parts: Sequence[bytes]) -> None:
        if sum(map(len, parts)) > self.free_bytes():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def put(self, key: str, *parts: bytes) -> None:
        self.require_identity()
        with self._blaming_the_mount():
            with explained(self.path(key)):
                self._require_room(parts)
            write_atomically(self.path(key), *parts)

    def put_spare(self, key: str, data: bytes) -> None:
        self.require_identity()
        path = self.path(key)
        temporary = _temporary_beside(path)
        with self._blaming_the_mount(), explained(path):
            self._require_room([data])
            make_directory(path.parent)
            try:
                temporary.write_bytes(data)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)

    def remove(self, prefix: str) -> None:
        self.require_identity()
        self._remove(self.path(prefix))

    def discard(self, prefix: str, name: str) -> None:
        """A temporary folder is renamed first, so that its writer cannot publish what is left of it."""
        self.require_identity()
        path = self.path(prefix) / name
        if path.is_dir() and name.startswith("."):
            with suppress(OSError):
                path = path.rename(_temporary_beside(path))
        self._remove(path)

    @staticmethod
    def _remove(path: Path) -> None:
        # A worker that has not yet learnt of the deletion may add or rename files meanwhile, and one that
        # has may be removing them too. The lenient pass outlasts that; the strict one finds what is wrong.
        for tries_left in reversed(range(20)):
            try:
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path, ignore_errors=True)
                    if path.exists():
                        shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
                return
            except OSError as error:
                if not tries_left or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                    raise _store_error(error, "remove", path) from error

    def require_removable(self, prefix: str) -> None:
        path = self.path(prefix)
        for folder in (path.parent, path):
            if folder.is_dir() and not os.access(folder, os.W_OK):
                raise DeniedError(f"cannot remove {path}: this user may not write to {folder}")

    def remove_partial(self, prefix: str) -> None:
        for path in self.path(prefix).glob(".*.partial*"):
            shutil.rmtree(path, ignore_errors=True)

    def entries(self, prefix: str) -> list[str]:
        with explained(self.root / prefix, "list"), suppress(FileNotFoundError, NotADirectoryError):
            return sorted(path.name for path in self.path(prefix).iterdir())
        self.require_identity()
        return []

    def names(self, prefix: str) -> list[str]:
        return [name for name in self.entries(prefix) if not name.startswith(".")]

    def usage(self, prefix: str, name: str) -> Usage:
        """A file with several links counts in equal shares."""
        top, size, modified = self.path(prefix) / name, 0, 0.0
        below = () if top.is_symlink() else os.walk(top)
        for path in chain(
            [top], (Path(home, own) for home, folders, files in below for own in folders + files)
        ):
            with explained(path, "measure"), suppress(FileNotFoundError):
                found = path.lstat()
                size += 0 if S_ISDIR(found.st_mode) else found.st_size // max(1, found.st_nlink)
                modified = max(modified, found.st_mtime)
        return Usage(size, modified)

    def free_bytes(self) -> int:
        with explained(self.root, "measure"):
            usage = shutil.disk_usage(next(filter(os.path.exists, chain([self.root], self.root.parents))))
        return max(0, usage.free - margin(usage.total))

    @contextmanager
    def publish(self, prefix: str) -> Iterator[Put]:
        """Write beside the final name and rename, so that even a directory listing shows no half group."""
        self.remove(prefix)
        with self._blaming_the_mount(), replacing(self.path(prefix)) as temporary:
            temporary.mkdir()
            folders = {temporary}

            def write(key: str, *parts: bytes | Link) -> None:
                path = temporary / check_key(key)
                if path.parent not in folders:
                    path.parent.mkdir(exist_ok=True)
                    folders.add(path.parent)
                if isinstance(parts[0], Link):
                    with suppress(OSError):  # Not every file system has hard links.
                        return os.link(self.root / check_key(parts[0].key), path, follow_symlinks=False)
                data = [self.get(part.key) if isinstance(part, Link) else part for part in parts]
                self._require_room(data)
                return write_synced(path, *data)

            def put(key: str, *parts: bytes | Link) -> None:
                with self._blaming_the_mount():
                    write(key, *parts)

            yield put
            for folder in folders:
                sync_directory(folder)
