"""The text of a CUDA module: a few definitions, and then files of `kernels/`."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

KERNELS = Path(__file__).with_name("kernels")


@cache
def _read(name: str) -> str:
    return (KERNELS / name).read_text()


def module_text(
    double: bool,
    definitions: Mapping[str, int | str],
    before: Sequence[str],
    generated: str = "",
    *after: str,
) -> str:
    """`before` and `after` are the files on either side of what is `generated`."""
    lines = [
        f"#define {name} {value}"
        for name, value in {"REAL": "double" if double else "float", **definitions}.items()
    ]
    return "\n".join([*lines, *map(_read, ("common.cuh", *before)), generated, *map(_read, after)])


@cache
def source(file: str, double: bool = True, components: int = 2) -> str:
    """Of a kernel that is not generated."""
    return module_text(double, {"COMPONENTS": int(components)}, [f"{file}.cu"])
