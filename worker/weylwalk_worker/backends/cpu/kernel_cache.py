"""Numba's cache on disk, made optional: a container may have nowhere to write, and a home may be full."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache in which a file that cannot be read or written costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def cache_if_possible(function: Any) -> None:
    """Do what Numba's `cache=True` does, unless none of its directories can be written."""
    with suppress(RuntimeError):  # Numba's "cannot cache function".
        function._cache = _OptionalCache(function.py_func)
