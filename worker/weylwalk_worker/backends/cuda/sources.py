"""The text of a CUDA module: a few definitions, made of integers alone, and then the .cu file."""

from functools import cache
from pathlib import Path

KERNELS = Path(__file__).with_name("kernels")
THREADS = 128


@cache
def source(
    file: str, double: bool = True, components: int = 2, terms: tuple[tuple[int, int, int], ...] = ()
) -> str:
    listed, last = [], None
    for entry, (hop, row, column) in enumerate(terms):
        listed.append(f"HOP({hop:d}) " * (hop != last) + f"TERM({entry}, {row:d}, {column:d})")
        last = hop
    definitions = {
        "REAL": "double" if double else "float",
        "THREADS": THREADS,
        "COMPONENTS": int(components),
        "TERMS": " ".join(listed),
    }
    lines = [f"#define {name} {value}" for name, value in definitions.items()]
    return "\n".join([*lines, (KERNELS / "common.cuh").read_text(), (KERNELS / f"{file}.cu").read_text()])
