"""Field types, and the base class that turns validation failures into one clear line."""

import cmath
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Self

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
from weylwalk.model.formulas.graph import AXES as AXES
from weylwalk.model.formulas.parser import names_in, parse, syntax_tree
from weylwalk.model.formulas.scope import blaming, constant_formula, varies_by_member
from weylwalk.model.messages import brief, misspelt, suggestion
from weylwalk.model.numerals import parse_complex
from weylwalk.support.tables import Keys

MAX_COORDINATE = 10**15
MAX_VALUES = 10**6
_WORD_KEYS = {
    "kind",
    "method",
    "device",
    "precision",
    "coin",
    "shift",
    "axis",
    "marked_coin",
    "family",
    "group",
}
NAMED_TABLES = ("parameters", "measure", "over", "generators")
"""Their keys are the user's own names, so they keep their letter case."""


def _number(value: object) -> float:
    """A number, or a formula for one."""
    if isinstance(value, str):
        with nullcontext() if varies_by_member(value) else blaming("must be a number"):
            number = constant_formula(value)
        value = number if number.imag else number.real
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a {'real ' * isinstance(value, complex)}number, found {brief(value)}")
    if not abs(value) < 1e300:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, found {brief(value)}")
    return float(value)


def _whole(value: object) -> int:
    if not (number := _number(value)).is_integer():
        raise ValueError(f"must be a whole number, found {value}")
    if abs(number) > MAX_COORDINATE:
        raise ValueError(f"must not exceed {MAX_COORDINATE:.0e} in size, found {number:.3g}")
    return int(number)


def _complex(value: object) -> complex:
    problem = f'must be a finite number such as 0.5 or "0.6-0.8i", found {brief(value)}'
    try:
        if isinstance(value, str):
            value = constant_formula(value) if (numeral := parse_complex(value)) is None else numeral
        if isinstance(value, bool | np.bool_) or not cmath.isfinite(number := complex(value)):  # type: ignore[call-overload]
            raise ValueError
    except InputError as error:
        raise ValueError(str(error) if varies_by_member(str(value)) else f"{problem}: {error}") from None
    except (TypeError, ValueError, OverflowError):
        raise ValueError(problem) from None
    return number


def _term(value: object) -> float | str:
    """A real number, or a formula whose names are checked with the rest of the job."""
    if isinstance(value, str):
        syntax_tree(value)
        return value
    if isinstance(listed(value), list | tuple):
        raise ValueError("must be a number or a formula; give an array a name in `parameters`, and use that")
    return _number(value)


def _terms(value: object) -> float | str | tuple[float | str, ...]:
    items = listed(value)
    return tuple(map(_term, items)) if isinstance(items, list | tuple) else _term(value)


def _entry(value: object) -> complex | str:
    """A complex number, or a formula. One that names nothing is its number."""
    if not isinstance(value, str):
        return _complex(value)
    literal = None if names_in(value) else parse(value, {}).literal
    return value if literal is None else literal


def _or_varying(validate: Callable[[object], object]) -> PlainValidator:
    """A formula stays one if the members of an ensemble give it different values."""
    return PlainValidator(
        lambda value: value if isinstance(value, str) and varies_by_member(value) else validate(value)
    )


def spelled(value: complex | str) -> str:
    """As JSON holds it."""
    return value if isinstance(value, str) else repr(value).strip("()")


def _one_or_more(value: object) -> object:
    """A lone number stands for a list of one, as in a one-dimensional job."""
    return [value] if isinstance(value, numbers.Real | str) else value


def _sign(value: object) -> object:
    return value.strip().replace("−", "-") if isinstance(value, str) else value


ONE_OR_MORE = BeforeValidator(_one_or_more)
Whole = Annotated[int, BeforeValidator(_whole)]
Real = Annotated[float, BeforeValidator(_number)]
Complex = Annotated[complex, PlainValidator(_complex), PlainSerializer(spelled)]
VaryingReal = Annotated[float | str, _or_varying(_number)]
VaryingComplex = Annotated[complex | str, _or_varying(_complex), PlainSerializer(spelled)]
VaryingVector = Annotated[tuple[VaryingReal, ...], ONE_OR_MORE]
Term = Annotated[float | str, PlainValidator(_term)]
Terms = Annotated[
    float | str | tuple[float | str, ...], PlainValidator(_terms), PlainSerializer(lambda terms: terms)
]
Entry = Annotated[complex | str, PlainValidator(_entry), PlainSerializer(spelled)]
Site = Annotated[tuple[Whole, ...], ONE_OR_MORE]
Vector = Annotated[tuple[Real, ...], ONE_OR_MORE]
Matrix = tuple[tuple[Complex, ...], ...]
AS_SIGN = BeforeValidator(_sign)


def listed(value: object) -> Any:
    """An array, a range or an iterator as plain lists, if it is not too long. Others are unchanged."""
    if isinstance(value, Iterator) or (isinstance(value, range) and not value[MAX_VALUES:]):
        value = list(islice(value, MAX_VALUES + 1))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        value = array.tolist() if array.size <= MAX_VALUES else range(array.size)
    if isinstance(value, list | tuple | range) and value[MAX_VALUES:]:
        raise InputError(f"holds more than {MAX_VALUES} values")
    return value


def fold_keys(table: Mapping[str, object]) -> Keys:
    """The table with its names in lower case, and arrays as lists unless they are a state or edges."""
    folded: Keys = {}
    for name, value in table.items():
        parts = str(name).strip().split(".")
        known = next((n for n, part in enumerate(parts, 1) if part.lower() in NAMED_TABLES), len(parts))
        key = ".".join([*map(str.lower, parts[:known]), *parts[known:]])
        if key in folded:
            raise InputError(f"the key {key!r} is given twice")
        if key in _WORD_KEYS and isinstance(value, str):
            value = value.strip().lower()
        try:
            folded[key] = value if key in ("initial", "edges") else listed(value)
        except InputError as error:
            raise InputError(f"{brief(key)} {error}, which is more than a job can take") from None
    return folded


class Frozen(BaseModel):
    """An immutable table of a job, validated once."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    if not TYPE_CHECKING:

        def __init__(self, /, *values: object, **keys: object) -> None:
            """Values stand for the first keys, after `kind`. Subclasses declare their own signatures."""
            names = [name for name in type(self).model_fields if name != "kind"]
            if len(values) > len(names) or keys.keys() & names[: len(values)]:
                raise InputError(f"{type(self).__name__} takes each of {', '.join(names)} at most once")
            try:
                super().__init__(**dict(zip(names, values, strict=False)), **keys)
            except ValidationError as error:
                raise InputError(first_problem(error)) from None

        # As in pydantic's RootModel, this keeps the validation of inner tables from calling it.
        __init__.__pydantic_base_init__ = True

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if not isinstance(table, Mapping):
            return table
        return cls._only_known(fold_keys(table))

    @classmethod
    def _only_known(cls, folded: Keys) -> Keys:
        for key in folded:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {brief(key)}; {cls._suggestion(key)}")
        return folded

    @classmethod
    def inner_tables(cls) -> Mapping[str, Sequence[type["Frozen"]]]:
        """The kinds of each table inside this one. Their keys may be put here by mistake."""
        return {}

    @classmethod
    def _suggestion(cls, key: str) -> str:
        homes: dict[str, set[str]] = {}
        for table, kinds in cls.inner_tables().items():
            for name in (name for kind in kinds for name in kind.model_fields):
                homes.setdefault(name, set()).add(f"{table}.{name}")
                homes[f"{table}.{name}"] = {f"{table}.{name}"}
        meant = misspelt(key, [*homes, *cls.model_fields])
        if meant is None or meant in cls.model_fields:
            return suggestion(key, cls.model_fields)
        names = sorted(homes[meant])
        tables = " or ".join(repr(name.split(".")[0]) for name in names)
        return f"did you mean {' or '.join(map(repr, names))}? It goes in the table {tables}"

    @classmethod
    def parse(cls, table: object) -> Self:
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(first_problem(error)) from None

    def plain(self) -> Keys:
        """The table as JSON data, which `parse` reads back exactly."""
        return self.model_dump(mode="json", exclude_none=True)


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    parts = (f"[{p}]" if isinstance(p, int) else f".{p[:70]}" for p in problem["loc"] if p != "[key]")
    where = " ".join("".join(parts).lstrip(".").splitlines())
    if problem["type"] == "missing":
        return f"{where} is missing"
    if problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    else:
        rule = re.sub(r"^(Input|Tuple|String) should", "must", problem["msg"])
        rule = re.sub(r"a valid dictionary.*", "a table", rule.replace("a valid tuple", "a list"))
        text = f"{rule}, found {brief(problem['input'])}"
    return f"{where}: {text}" if where else text


def by_kind(
    kinds: Mapping[str, type[Frozen]], default: str | None = None, *, others: Sequence[str] = ()
) -> Callable[[object], object]:
    """A validator that picks a table's class by its `kind` key.

    `others` are further kinds that the table may have, which another validator reads. Errors list them too.
    """

    def pick(table: object) -> object:
        if isinstance(table, tuple(kinds.values())):
            return table
        if not isinstance(table, Mapping):
            raise ValueError(f"must be a table, found {brief(table)}")
        kind = fold_keys(table).get("kind", default)
        offered = [name for name in kinds if name not in ("upload", "held")]
        if kind is None:
            raise ValueError(f"kind is missing; the choices are {', '.join([*offered, *others])}")
        if not isinstance(kind, str) or kind not in kinds:
            raise ValueError(f"unknown kind {brief(kind)}; {suggestion(str(kind), [*offered, *others])}")
        for key in fold_keys(table).keys() - kinds[kind].model_fields.keys():
            if owners := [f'"{name}"' for name in offered if key in kinds[name].model_fields]:
                raise ValueError(
                    f'{key!r} is a key of kind = {" or ".join(owners)}, and the kind here is "{kind}"'
                )
        return kinds[kind].model_validate(table)

    return pick


def require_length(name: str, values: tuple[object, ...] | None, length: int, meaning: str) -> None:
    if values is not None and len(values) != length:
        raise InputError(f"{name} needs {length} entries, one per {meaning}, found {len(values)}")
