"""Sites and arrays in the binary files of NumPy and MATLAB. Sizes are checked before anything is unpacked."""

import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from weylwalk.errors import InputError
from weylwalk.files.npz_rows import Header, is_long_list, rows_of
from weylwalk.files.sites import FORMATS, Listed, ManySites, Sites, Torus, from_columns, is_normalised
from weylwalk.files.text import require_file
from weylwalk.model.arguments import as_period, as_site
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.messages import brief
from weylwalk.support.units import size_text

MAX_BYTES = 8 * 10**9
_MARKS = ("window", "period", "first")


@contextmanager
def _reading(path: Path | str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A damaged file makes these libraries fail in many ways.
        raise InputError(f"{path} is not a readable {kind} file: {str(error)[:200]}") from None


def _require_small(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} unpacks to {size_text(size)}; the limit is {size_text(MAX_BYTES)}")


def _array(path: Path, file: IO[bytes], unpacked: int = 0) -> np.ndarray:
    _require_small(path, unpacked + Header.of(file).nbytes)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _marked_torus(path: Path, arrays: Mapping[str, np.ndarray]) -> Torus | None:
    with blaming(str(path)):
        if "period" in arrays and (period := as_period(arrays["period"].ravel())):
            first = as_site("first", arrays["first"].ravel(), len(period)) if "first" in arrays else None
            return Torus(period, first)
    return None


def _named_sites(path: Path, arrays: Mapping[str, np.ndarray], name: str) -> Sites:
    return Sites(
        arrays["positions"], arrays[name], windowed="window" in arrays, torus=_marked_torus(path, arrays)
    )


def _bare(path: Path, array: np.ndarray, name: str) -> Sites | np.ndarray:
    """An array is taken for a table of sites if its fields are named, or it can only be a Weyl state's."""
    if array.dtype.names:
        columns = {field.lower(): array[field].ravel() for field in array.dtype.names}
        return Sites(*from_columns(path, columns, name == "phi"))  # type: ignore[arg-type]
    if name != "phi" and array.ndim == 2 and array.shape[1] == 7 and array.dtype.kind in "if":
        whole = (array[:, :3] == np.round(array[:, :3])).all()
        if whole and (len(array) > 16 or (is_normalised(array[:, 3:]) and not is_normalised(array))):
            return Sites(array[:, :3], array[:, 3::2] + 1j * array[:, 4::2])
    return array


def _pieces(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    with _reading("it", "NPZ"), zipfile.ZipFile(path) as archive:
        yield from zip(rows_of(archive, "positions"), rows_of(archive, "amplitudes"), strict=True)


def read_npz(path: Path, name: str) -> Listed:
    arrays: dict[str, np.ndarray] = {}
    with _reading(path, "NPZ"), zipfile.ZipFile(path) as archive:
        held = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        if not held:
            raise InputError(f"{path} holds no NumPy arrays; {FORMATS}")
        if not {"positions", name} <= set(held):
            raise InputError(f"{path} must hold the arrays 'positions' and {name!r}, found {brief(held)}")
        in_pieces = name == "amplitudes" and is_long_list(archive)
        for member in {*_MARKS, *(() if in_pieces else ("positions", name))} & set(held):
            with archive.open(f"{member}.npy") as file:
                arrays[member] = _array(path, file, sum(array.nbytes for array in arrays.values()))
    if in_pieces:
        return ManySites(
            partial(_pieces, path), windowed="window" in arrays, torus=_marked_torus(path, arrays)
        )
    return _named_sites(path, arrays, name)


def read_npy(path: Path, name: str) -> Sites | np.ndarray:
    with _reading(path, "NPY"), path.open("rb") as file:
        return _bare(path, _array(path, file), name)


def read_mat(path: Path, name: str) -> Sites | np.ndarray:
    import scipy.io

    require_file(path, MAX_BYTES)
    with _reading(path, "MAT"), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise InputError(f"{path} is in MATLAB's format 7.3, which is not read: save it with -v7")
        shapes = {variable: shape for variable, shape, _ in scipy.io.whosmat(file)}
        named = {"positions", name} <= set(shapes)
        if not named and len(shapes) != 1:
            held = brief(list(shapes))
            raise InputError(f"{path} must hold one array, or both 'positions' and {name!r}; found {held}")
        wanted = list({"positions", name, *_MARKS} & set(shapes) if named else shapes)
        _require_small(path, sum(16 * math.prod(shapes[variable]) for variable in wanted))
        arrays = scipy.io.loadmat(file, variable_names=wanted)
        if not named:
            array = np.asarray(arrays[wanted[0]])
            return _bare(path, array.ravel() if name == "phi" and 1 in array.shape else array, name)
        # MATLAB has no array of one dimension, and a list of numbers is usually a row there.
        count = max(len(arrays["positions"]), len(arrays[name]))
        if name == "phi":
            count = arrays[name].size
        for variable in ("positions", name):
            if arrays[variable].shape == (1, count):
                arrays[variable] = arrays[variable].T
        return _named_sites(path, arrays, name)


def write_member(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[np.ndarray]
) -> None:
    """One array of an NPZ file, from its consecutive parts."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        for part in parts:
            file.write(part.astype(dtype, copy=False).tobytes())
