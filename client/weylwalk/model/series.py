"""The variables of a series, and the names that a job may add to them."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from weylwalk.model.messages import brief

DIMENSIONS = {"mean": ("axis",), "covariance": ("axis", "other_axis"), "spin": ("spin_axis",)}
"""The dimensions, after `t`, of each observable that is not one number."""
ERROR = "_error"
"""In an average over realisations, this ends the name of a variable's standard error."""
_TAKEN = re.compile(
    r"t|t_final|norm|entropy|absorbed|participation_ratio|return_probability|realisation"
    r"|(mean|covariance|spin)(_[xyz]{1,2})?|(other_|spin_)?axis"
)


def is_column(name: str) -> bool:
    """Whether a table of a series may have a column of its own by this name."""
    return bool(_TAKEN.fullmatch(name))


def _series_name(name: str) -> str:
    """It becomes the name of a folder and of a column."""
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        raise ValueError(f"a name is an ASCII letter and up to 63 more, or digits or _; found {brief(name)}")
    if is_column(name.lower()):
        raise ValueError(f"the series already has a {name!r}: choose another name")
    return name


SeriesName = Annotated[str, AfterValidator(_series_name)]

Series = dict[str, np.ndarray]
"""Each variable, with time as its first axis."""


def stack(rows: Sequence[Mapping[str, object]]) -> Series:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def joined(parts: Sequence[Series]) -> Series:
    """One after another.

    A variable that some part lacks, as one from an earlier release may, is NaN there.
    """
    shapes = {name: values.shape[1:] for part in parts for name, values in part.items()}
    return {
        name: np.concatenate([part.get(name, np.full((len(part["t"]), *shape), np.nan)) for part in parts])
        for name, shape in shapes.items()
    }
