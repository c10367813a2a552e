"""What every reader of a state or a potential gives back: sites, and what the file says about them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.fields import AXES

FORMATS = "the formats that are read are CSV and other text tables, .npz, .npy, .mat and a result's directory"


@dataclass(frozen=True)
class Torus:
    """A torus's period, and the coordinate that comes first along each axis once it is cut open."""

    period: tuple[int, ...]
    first: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Sites:
    """`positions` is (site, axis) and `values` is (site, component). `name_row` names a site in errors."""

    positions: np.ndarray
    values: np.ndarray
    name_row: Callable[[int], str] = "row {}".format
    windowed: bool = False
    torus: Torus | None = None

    def pieces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.positions, self.values)]


@dataclass(frozen=True)
class ManySites:
    """Too many to hold. Each call of `pieces` reads their positions and values again, in short runs."""

    pieces: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]
    name_row: Callable[[int], str] = "row {}".format
    windowed: bool = False
    torus: Torus | None = None


Listed = Sites | ManySites


def from_columns(path: Path, columns: Mapping[str, np.ndarray], potential: bool) -> tuple[np.ndarray, ...]:
    """Positions and values from the columns x, y, z, and either phi, or psi0, … or re0, im0, …."""
    axes = AXES[: max((AXES.index(name) + 1 for name in columns if name in tuple(AXES)), default=1)]
    parts = ("psi",) if any(name.startswith("psi") for name in columns) else ("re", "im")
    numbers = [name.removeprefix(part) for name in columns for part in parts if name.startswith(part)]
    count = max((int(number) + 1 for number in numbers if number.isdecimal() and len(number) < 3), default=1)
    wanted = ["phi"] if potential else [f"{part}{c}" for c in range(count) for part in parts]
    if missing := [name for name in (*axes, *wanted) if name not in columns]:
        raise InputError(f"{path} has no column {missing[0]!r}")
    if extra := [name for name in columns if name not in (*axes, *wanted)]:
        raise InputError(f"{path} has the column {extra[0]!r}, which does not belong in this kind of file")
    positions, values = (np.stack([columns[name] for name in names], axis=1) for names in (axes, wanted))
    return positions, values if potential or parts == ("psi",) else values[:, ::2] + 1j * values[:, 1::2]


def is_normalised(values: np.ndarray) -> bool:
    """Evidence for one reading of a file over another: a state has the norm 1, to the digits typed."""
    with np.errstate(all="ignore"):
        return bool(abs(np.square(np.abs(values)).sum() - 1) < 1e-3)
