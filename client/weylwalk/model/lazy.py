"""Labelled arrays that are read only where they are indexed."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from weylwalk.model.lattice import Cells


class _Lazy(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Cells], np.ndarray]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._basic
        )

    def __deepcopy__(self, memo: object) -> "_Lazy":
        return self

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        spans = [
            range(n)[k] if isinstance(k, slice) else range(n)[k:][:1]
            for k, n in zip(key, self.shape, strict=True)
        ]
        if all(spans):
            values = self._read(tuple(slice(span[0], span[-1] + 1) for span in spans))
            values = values[tuple(slice(None, None, span.step) for span in spans)]
        else:
            values = np.zeros(list(map(len, spans)), self.dtype)
        return np.asarray(values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)])


def lazy_variable(
    lengths: Mapping[str, int], dtype: np.dtype, read: Callable[[Cells], np.ndarray]
) -> xarray.Variable:
    return xarray.Variable(
        list(lengths), indexing.LazilyIndexedArray(_Lazy((*lengths.values(),), dtype, read))
    )


def lazy_array(
    name: str,
    coordinates: Mapping[str, np.ndarray],
    dtype: np.dtype,
    read: Callable[[Cells], np.ndarray],
    attributes: Mapping[str, object],
) -> xarray.DataArray:
    variable = lazy_variable({axis: len(values) for axis, values in coordinates.items()}, dtype, read)
    variable.attrs = dict(attributes)
    return xarray.Dataset({name: variable}, coords=coordinates)[name]
