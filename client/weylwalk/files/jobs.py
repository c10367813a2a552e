"""Job files, in TOML or JSON."""

import json
from collections import Counter
from pathlib import Path

from weylwalk.errors import InputError, warn
from weylwalk.files.text import read_text
from weylwalk.files.toml import parse_toml, untypeset
from weylwalk.model.sweep import as_data
from weylwalk.support.tables import Keys

MAX_BYTES = 10**6


def _no_repeats(pairs: list[tuple[str, object]]) -> Keys:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"the key {repeated[0]!r} is given twice")
    return dict(pairs)


def _anchored(value: object, directory: Path, key: str = "") -> object:
    """Paths are relative to the job file, also where a sweep lists them."""
    if isinstance(value, dict):
        return {name: _anchored(item, directory, name) for name, item in value.items()}
    last = key.split(".")[-1]
    if isinstance(value, list):
        # In a list of edges, the inner lists hold labels.
        return [
            item if last == "edges" and isinstance(item, list) else _anchored(item, directory, key)
            for item in value
        ]
    return str(directory / value) if isinstance(value, str) and last in ("path", "edges") else value


def read_job_file(path: Path) -> Keys:
    text, guessed = read_text(path, MAX_BYTES)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = as_data(
            json.loads(untypeset(text), object_pairs_hook=_no_repeats) if is_json else parse_toml(text)
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {str(error)[:300]}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} must hold a table of job keys")
    if guessed and not json.dumps(table, ensure_ascii=False, default=str).isascii():
        problem = f"{path} is not Unicode, so its names and paths are read as Windows-1252"
        warn(f"{problem}; save it as UTF-8 if they come out wrong")
    return {key: _anchored(value, path.parent, key) for key, value in table.items()}
