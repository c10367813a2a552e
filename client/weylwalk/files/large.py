"""An NPY file that is too large to hold. Only the cells that are asked for are read."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.lattice import Cells

LARGE_BYTES = 2**27


@dataclass(frozen=True)
class LargeArray:
    path: Path
    shape: tuple[int, ...]

    @classmethod
    def at(cls, path: Path) -> "LargeArray | None":
        """None for any file but a large array of numbers that could be a state's."""
        try:
            if not path.is_file() or path.stat().st_size < LARGE_BYTES:
                return None
            array = np.lib.format.open_memmap(path, "r")
        except (OSError, ValueError):
            return None
        is_table = array.ndim == 2 and array.shape[1] == 7
        return cls(path, array.shape) if array.dtype.kind in "iufc" and not is_table else None

    def read(self, cells: Cells) -> np.ndarray:
        """Each component has a map of its own, so that what was read does not stay in this process."""
        mapped = partial(np.lib.format.open_memmap, self.path, "r")
        try:
            parts = [np.array(mapped()[c][cells], np.complex128) for c in range(self.shape[0])]
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path} can no longer be read: {error}") from None
        if not np.isfinite(values := np.stack(parts)).all():
            c, *cell = np.argwhere(~np.isfinite(values))[0].tolist()
            index = (c, *(span.start + span.step * n for span, n in zip(cells, cell, strict=True)))
            raise InputError(
                f"{self.path}: amplitudes must be finite, found {values[c, *cell]} at index {index}"
            )
        return values
