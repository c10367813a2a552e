"""The arrays of an NPZ file, a few rows at a time."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

import numpy as np

from weylwalk.files import large

PIECE_ROWS = 2**16
_MOST_COLUMNS = 64


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @classmethod
    def of(cls, file: IO[bytes]) -> "Header":
        """The file is left at the first number."""
        old = np.lib.format.read_magic(file) == (1, 0)
        return cls(
            *(np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
        )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def is_long_list(archive: zipfile.ZipFile) -> bool:
    """Anything irregular is left to be read whole, which says what is wrong with it."""
    headers = []
    for member in ("positions", "amplitudes"):
        with archive.open(f"{member}.npy") as file:
            headers.append(Header.of(file))
    regular = len({header.shape[:1] for header in headers}) == 1 and all(
        len(shape) in (1, 2) and 0 < math.prod(shape[1:]) <= _MOST_COLUMNS and dtype.kind in "iufc"
        for shape, _, dtype in headers
    )
    return regular and sum(header.nbytes for header in headers) > large.LARGE_BYTES


def rows_of(archive: zipfile.ZipFile, member: str) -> Iterator[np.ndarray]:
    """(row, column) in pieces. A member may be compressed, so each column of Fortran's order has a stream."""
    with ExitStack() as stack:
        files = [stack.enter_context(archive.open(f"{member}.npy"))]
        (count, *rest), by_column, dtype = Header.of(files[0])
        columns, start = math.prod(rest), files[0].tell()
        for column in range(1, columns if by_column else 1):
            files.append(stack.enter_context(archive.open(f"{member}.npy")))
            files[-1].seek(start + column * count * dtype.itemsize)
        width = columns // len(files)
        for first in range(0, count, PIECE_ROWS):
            rows = min(PIECE_ROWS, count - first)
            parts = (np.frombuffer(file.read(rows * width * dtype.itemsize), dtype) for file in files)
            yield np.hstack([part.reshape(rows, width) for part in parts])
