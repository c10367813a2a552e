"""The arguments of public functions, checked by the same rules as the keys of a job."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from weylwalk.errors import InputError
from weylwalk.model.fields import Real, Site, Vector, Whole, first_problem, listed, require_length
from weylwalk.model.lattice import Bounds, Box, Interval, Lattice, Period
from weylwalk.model.messages import brief

_adapter = cache(TypeAdapter)


def _checked(name: str, kind: Any, value: object) -> Any:
    try:
        return _adapter(kind).validate_python(listed(value))
    except ValidationError as error:
        raise InputError(f"{name}: {first_problem(error)}") from None
    except InputError as error:
        raise InputError(f"{name} {error}") from None


def as_whole(name: str, value: object) -> int:
    return _checked(name, Whole, value)


def as_real(name: str, value: object) -> float:
    return _checked(name, Real, value)


def as_site(name: str, value: object, dimension: int) -> tuple[int, ...]:
    site = _checked(name, Site, value)
    require_length(name, site, dimension, "axis")
    return site


def as_vector(name: str, value: object, dimension: int) -> tuple[float, ...]:
    vector = _checked(name, Vector, value)
    require_length(name, vector, dimension, "axis")
    return vector


def as_period(value: object) -> Period:
    return Lattice.parse({"period": value}).period


def as_bounds(value: object, dimension: int) -> Bounds:
    """From one entry per axis, or a table such as {"x": (0, 2)}; on a line, also from a bare pair."""
    if isinstance(value, Mapping):
        bounds = Box.parse(value).bounds(3)
        if any(bounds[dimension:]):
            raise InputError(f"the bounds {brief(value)} name an axis that a state in {dimension}D lacks")
        return bounds[:dimension]
    value = listed(value)
    if isinstance(value, list | tuple) and (dimension, len(value)) == (1, 2):
        value = [value]
    if not isinstance(value, list | tuple) or not all(v is None or hasattr(v, "__len__") for v in value):
        raise InputError(
            f'bounds must be such as {{"x": (0, 2)}}, or a pair or None per axis; found {brief(value)}'
        )
    bounds = _checked("bounds", tuple[Interval | None, ...], value)
    require_length("bounds", bounds, dimension, "axis")
    return bounds


def as_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a string, found {brief(value)}")
    return value


def as_flag(name: str, value: object) -> bool:
    value = listed(value)
    if value is not None and not isinstance(value, int):
        raise InputError(f"{name} must be True or False, found {brief(value)}")
    return bool(value)


def as_path(name: str, value: object) -> Path:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(text, str):
        try:
            encoded = os.fsencode(text)
        except UnicodeError:
            encoded = b"\0"
        if b"\0" not in encoded and len(encoded) < 4000 and max(map(len, encoded.split(b"/"))) <= 255:
            return Path(text)
    raise InputError(f"{name} must be a path, found {brief(value)}")
