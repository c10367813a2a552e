"""Field types, and the base class that turns validation failures into one clear line."""

import cmath
import difflib
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from weylwalk.errors import InputError
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.numerals import parse_complex

AXES = "xyz"
MAX_COORDINATE = 10**15
MAX_VALUES = 10**6
_WORD_KEYS = {"kind", "method", "device", "precision", "coin", "shift", "axis"}


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, found {brief(value)}")
    if not abs(value) < 1e300:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, found {brief(value)}")
    return value


def _whole(value: Any) -> int:
    if _number(value) != int(value):
        raise ValueError(f"must be a whole number, found {value}")
    if abs(value) > MAX_COORDINATE:
        raise ValueError(f"must not exceed {MAX_COORDINATE:.0e} in size, found {value:.3g}")
    return int(value)


def _complex(value: Any) -> complex:
    problem = ValueError(f'must be a finite number such as 0.5 or "0.6-0.8i", found {brief(value)}')
    if isinstance(value, str):
        value = parse_complex(value)
    elif isinstance(value, bool | np.bool_):
        raise problem
    try:
        number = complex(value)
    except (TypeError, ValueError, OverflowError):
        raise problem from None
    if not cmath.isfinite(number):
        raise problem
    return number


def _one_or_more(value: Any) -> Any:
    """A lone number stands for a list of one, as in a one-dimensional job."""
    return [value] if isinstance(value, numbers.Real) else value


def _sign(value: Any) -> Any:
    return value.strip().replace("−", "-") if isinstance(value, str) else value


Whole = Annotated[int, BeforeValidator(_whole)]
Real = Annotated[float, BeforeValidator(_number)]
Complex = Annotated[complex, PlainValidator(_complex), PlainSerializer(lambda z: repr(z).strip("()"))]
Site = Annotated[tuple[Whole, ...], BeforeValidator(_one_or_more)]
Vector = Annotated[tuple[Real, ...], BeforeValidator(_one_or_more)]
Matrix = tuple[tuple[Complex, ...], ...]
AS_SIGN = BeforeValidator(_sign)


def listed(value: Any) -> Any:
    """An array, a range or an iterator as plain lists, if it is not too long. Others are unchanged."""
    if isinstance(value, Iterator | range):
        value = list(islice(value, MAX_VALUES + 1))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        value = array.tolist() if array.size <= MAX_VALUES else range(array.size)
    if isinstance(value, list | tuple | range) and len(value) > MAX_VALUES:
        raise InputError(f"holds more than {MAX_VALUES} values")
    return value


def fold_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    """The table with its names in lower case, and arrays as lists unless they are a state."""
    folded: dict[str, Any] = {}
    for name, value in table.items():
        key = str(name).strip().lower()
        if key in folded:
            raise InputError(f"the key {key!r} is given twice")
        if key in _WORD_KEYS and isinstance(value, str):
            value = value.strip().lower()
        try:
            folded[key] = value if key == "initial" else listed(value)
        except InputError as error:
            raise InputError(f"{brief(key)} {error}, which is more than a job can take") from None
    return folded


class Frozen(BaseModel):
    """An immutable table of a job, validated once."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        folded = fold_keys(table)
        for key in folded:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {brief(key)}; {cls._suggestion(key)}")
        return folded

    @classmethod
    def inner_keys(cls) -> dict[str, str]:
        """The full names of keys that belong in a table inside this one, and may be put here by mistake."""
        return {}

    @classmethod
    def _suggestion(cls, key: str) -> str:
        inner = cls.inner_keys()
        close = difflib.get_close_matches(key[:100], [*inner, *inner.values(), *cls.model_fields], 1, 0.75)
        if close and close[0] not in cls.model_fields:
            name = inner.get(close[0], close[0])
            return f"did you mean {name!r}? It goes in the table {name.split('.')[0]!r}"
        return suggestion(key, cls.model_fields)

    @classmethod
    def parse(cls, table: Any) -> Self:
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(first_problem(error)) from None

    def plain(self) -> dict[str, Any]:
        """The table as JSON data, which `parse` reads back exactly."""
        return self.model_dump(mode="json", exclude_none=True)


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    where = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"]).lstrip(".")
    if problem["type"] == "missing":
        return f"{where} is missing"
    if problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    else:
        rule = re.sub(r"^(Input|Tuple|String) should", "must", problem["msg"])
        rule = re.sub(r"a valid dictionary.*", "a table", rule.replace("a valid tuple", "a list"))
        text = f"{rule}, found {brief(problem['input'])}"
    return f"{where}: {text}" if where else text


def by_kind(kinds: Mapping[str, type[Frozen]], default: str | None = None) -> Callable[[Any], Any]:
    """A validator that picks a table's class by its `kind` key."""

    def pick(table: Any) -> Any:
        if isinstance(table, tuple(kinds.values())):
            return table
        if not isinstance(table, Mapping):
            raise ValueError(f"must be a table, found {brief(table)}")
        kind = fold_keys(table).get("kind", default)
        offered = [name for name in kinds if name != "upload"]
        if kind is None:
            raise ValueError(f"kind is missing; the choices are {', '.join(offered)}")
        if not isinstance(kind, str) or kind not in kinds:
            raise ValueError(f"unknown kind {brief(kind)}; {suggestion(str(kind), offered)}")
        for key in fold_keys(table).keys() - kinds[kind].model_fields.keys():
            if owners := [f'"{name}"' for name in offered if key in kinds[name].model_fields]:
                raise ValueError(
                    f'{key!r} is a key of kind = {" or ".join(owners)}, and the kind here is "{kind}"'
                )
        return kinds[kind].model_validate(table)

    return pick


def require_length(name: str, values: tuple[Any, ...] | None, length: int, meaning: str) -> None:
    if values is not None and len(values) != length:
        raise InputError(f"{name} needs {length} entries, one per {meaning}, found {len(values)}")
