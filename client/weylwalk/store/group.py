"""Immutable Zarr v3 groups with a manifest.

Zarr reads a missing chunk as its fill value, never calls fsync, and takes a second to import, so the few
files of an uncompressed group are written and read here. The tests open them with Zarr and xarray.
"""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import google_crc32c
import numpy as np

from weylwalk.errors import DamagedError, MissingError, StoreError
from weylwalk.model.lattice import Cells, tiles
from weylwalk.store.base import Link, Store
from weylwalk.support.tables import Keys

MANIFEST = "manifest.json"
FORMAT_VERSION = 1
_WRITERS = 4
_SMALL_BYTES = 2**18

Files = dict[str, tuple[int, int]]
"""The size and the checksum of each."""


def crc(data: bytes) -> int:
    return int(google_crc32c.value(data))


def seal(payload: bytes) -> tuple[bytes, bytes]:
    """The payload and its trailer, as Zarr's crc32c codec lays them out."""
    return payload, crc(payload).to_bytes(4, "little")


def unseal(data: bytes) -> bytes | None:
    payload = data[:-4]
    return payload if len(data) >= 4 and seal(payload)[1] == data[-4:] else None


def require_version(found: object, what: str) -> None:
    if found != FORMAT_VERSION:
        raise StoreError(
            f"{what} has format version {found}, and this weylwalk reads version {FORMAT_VERSION}: upgrade it"
        )


@dataclass(frozen=True)
class Array:
    """An array to be stored, which is read one chunk at a time.

    If there are `sources`, nothing is read. They have, for the index of each chunk, a stored group and
    the name of an array in it that is just that chunk.
    """

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Cells], np.ndarray]
    last_axis_slowest: bool = False
    sources: "Mapping[tuple[int, ...], tuple[Group, str]] | None" = None

    @classmethod
    def of(cls, values: np.ndarray, *dimensions: str) -> "Array":
        rows = max(1, min(len(values), 2**22 * len(values) // max(1, values.nbytes)))
        return cls(dimensions, values.shape, (rows, *values.shape[1:]), values.dtype, values.__getitem__)

    def metadata(self) -> Keys:
        # NaN, so that a reader who ignores the manifest still cannot take a lost chunk for zeros.
        fill = {"c": ["NaN", "NaN"], "f": "NaN", "b": False}.get(self.dtype.kind, 0)
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
            "dimension_names": self.dimensions,
            "attributes": {},
        }

    def payload(self, cells: Cells) -> tuple[str, bytes]:
        """The name and the bytes of one chunk."""
        values = self.read(cells)
        if values.shape != self.chunks:
            padded = np.zeros(self.chunks, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        index = (c.start // n for c, n in zip(cells, self.chunks, strict=True))
        return _chunk_name(index), np.ascontiguousarray(values, self.dtype.newbyteorder("<")).tobytes()

    def payloads(self) -> Iterator[tuple[str, bytes]]:
        order = -1 if self.last_axis_slowest else 1
        return (self.payload(cells[::order]) for cells in tiles(self.shape[::order], self.chunks[::order]))


def _chunk_name(index: Iterable[int]) -> str:
    return ".".join(["c", *map(str, index)])


def write_group(
    store: Store,
    prefix: str,
    arrays: Mapping[str, Array],
    attributes: Mapping[str, object],
    *,
    bare: bool = False,
    stored: Files | None = None,
) -> Keys:
    """Publish a group, and return its size and the checksum of its manifest.

    A `bare` one has its arrays' metadata only at the root, which halves the files of small arrays.
    `stored` are the chunks of some arrays, which others have already put in their places.
    """
    files: Files = dict(stored or {})
    complete = {key.partition("/")[0] for key in files}
    metadata = {name: array.metadata() for name, array in arrays.items()}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {**attributes, "format_version": FORMAT_VERSION},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": metadata},
    }
    publishing = store.publish(prefix) if stored is None else store.publish_in_place(prefix)
    with publishing as put, ThreadPoolExecutor(_WRITERS) as pool:
        pending: deque[Future[None]] = deque()

        def send(key: str, *parts: bytes) -> None:
            checksum = int.from_bytes(parts[1], "little") if len(parts) > 1 else crc(parts[0])
            files[key] = (sum(map(len, parts)), checksum)
            pending.append(pool.submit(put, key, *parts))
            # Large files are held few at a time. Small ones need not wait for each other.
            while len(pending) > (_WRITERS if files[key][0] > _SMALL_BYTES else 16 * _WRITERS):
                pending.popleft().result()

        send("zarr.json", json.dumps(root).encode())
        for name, array in arrays.items():
            if not bare:
                send(f"{name}/zarr.json", json.dumps(metadata[name]).encode())
            for index, (source, own) in (array.sources or {}).items():
                size, checksum = source.files[only := f"{own}/{_chunk_name([0] * len(index))}"]
                files[key := f"{name}/{_chunk_name(index)}"] = size, checksum
                pending.append(pool.submit(put, key, Link(f"{source.prefix}/{only}")))
            for chunk, payload in () if array.sources or name in complete else array.payloads():
                send(f"{name}/{chunk}", *seal(payload))
        for written in pending:
            written.result()
        manifest = json.dumps({"format_version": FORMAT_VERSION, "files": files}).encode()
        put(MANIFEST, manifest)
    return {"checksum": crc(manifest), "bytes": sum(size for size, _ in files.values())}


class Group:
    """A stored group. Every file is checked against the manifest when it is read."""

    def __init__(self, store: Store, prefix: str, checksum: int | None = None) -> None:
        self.store, self.prefix = store, prefix
        self.manifest = self._get(MANIFEST)
        if checksum is not None and crc(self.manifest) != checksum:
            raise self._damaged(MANIFEST)
        try:
            manifest = json.loads(self.manifest)
            require_version(manifest["format_version"], f"{store.location}/{prefix}")
            self.files: dict[str, list[int]] = manifest["files"]
        except (ValueError, KeyError, TypeError):
            raise self._damaged(MANIFEST) from None
        root = json.loads(self.payload("zarr.json", self._get("zarr.json")))
        self.attributes: Keys = root["attributes"]
        self._arrays: Keys = root["consolidated_metadata"]["metadata"]

    def _get(self, key: str) -> bytes:
        try:
            return self.store.get(f"{self.prefix}/{key}" if self.prefix else key)
        except MissingError as error:
            raise MissingError(f"stored data is incomplete: {error}") from None

    def _damaged(self, key: str) -> DamagedError:
        return DamagedError(
            f"{self.store.location}/{self.prefix}/{key} is damaged: its size or checksum is wrong"
        )

    def payload(self, key: str, data: bytes) -> bytes:
        """The content of the file `key`, if `data` is that file."""
        chunk = not key.endswith("zarr.json")
        payload = data[:-4] if chunk else data
        checksum = crc(payload)
        if self.files.get(key) != [len(data), checksum] or (
            chunk and data[-4:] != checksum.to_bytes(4, "little")
        ):
            raise self._damaged(key)
        return payload

    def file(self, key: str) -> bytes:
        data = self._get(key)
        self.payload(key, data)
        return data

    def pieces(self, key: str) -> Iterator[bytes]:
        """The file `key`, a little at a time. If it is damaged, an error follows the last piece."""
        size, checksum = self.files[key]
        if key.endswith("zarr.json"):
            yield self.file(key)
            return
        path = f"{self.prefix}/{key}"
        if self.store.size(path) != size:
            raise self._damaged(key)
        found = 0
        for piece in self.store.pieces(path, 0, size):
            found = google_crc32c.extend(found, piece)
            yield piece
        if found != google_crc32c.extend(checksum, checksum.to_bytes(4, "little")):
            raise self._damaged(key)

    def verify(self, pulse: Callable[[], None] = lambda: None) -> None:
        """Read every file, and raise `DamagedError` if one is wrong. `pulse` is called before each."""

        def check(key: str) -> None:
            pulse()
            self.file(key)

        large = [key for key, (size, _) in self.files.items() if size > _SMALL_BYTES]
        for key in self.files.keys() - large:
            check(key)
        if large:
            pool = ThreadPoolExecutor(_WRITERS)
            try:
                list(pool.map(check, large))
            finally:
                pool.shutdown(cancel_futures=True)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._arrays[name]["shape"])

    def read(self, name: str, cells: Cells = ()) -> np.ndarray:
        """Part of an array, from just the chunks that hold it. Axes left out of `cells` are read whole."""
        metadata, shape = self._arrays[name], self.shape(name)
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        spans = [
            range(*c.indices(n)) for c, n in zip((*cells, *[slice(None)] * len(shape)), shape, strict=False)
        ]
        result = np.empty([len(span) for span in spans], metadata["data_type"])
        indices = [
            range(s.start // n, -(-s.stop // n)) if s else () for s, n in zip(spans, chunks, strict=True)
        ]
        for index in product(*indices):
            key = f"{name}/{_chunk_name(index)}"
            chunk = np.frombuffer(self.payload(key, self._get(key)), result.dtype.newbyteorder("<"))
            source, target = [], []
            for i, span, n in zip(index, spans, chunks, strict=True):
                lo, hi = max(span.start, i * n), min(span.stop, (i + 1) * n)
                source.append(slice(lo - i * n, hi - i * n))
                target.append(slice(lo - span.start, hi - span.start))
            result[tuple(target)] = chunk.reshape(chunks)[tuple(source)]
        return result


def damaged_items(
    store: Store, prefix: str, items: Iterable[Keys], pulse: Callable[[], None] = lambda: None
) -> Iterator[tuple[Keys, DamagedError]]:
    """Read through the items of the job in the folder `prefix`, and yield each damaged one with its error."""
    for item in items:
        try:
            Group(store, f"{prefix}/{item['path']}", item["checksum"]).verify(pulse)
        except DamagedError as error:
            yield item, error
