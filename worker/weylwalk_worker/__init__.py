"""The computing side of weylwalk. `evolve` and `amplitude` run in the calling process, for notebooks."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from weylwalk_worker.inprocess import amplitude, evolve

__all__ = ["amplitude", "evolve"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'weylwalk_worker' has no attribute {name!r}")
    from weylwalk_worker import inprocess

    return getattr(inprocess, name)
