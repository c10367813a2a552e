"""Submit quantum walks to a weylwalk service, and analyse what comes back.

Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from weylwalk.analysis.observables import (
        marginal,
        momentum_distribution,
        observe,
        overlap,
        radial_distribution,
    )
    from weylwalk.analysis.plots import plot
    from weylwalk.client import Client
    from weylwalk.errors import InputError, JobError, ServiceError, StoreError, WeylwalkError
    from weylwalk.files.exports import export
    from weylwalk.files.states import read_state
    from weylwalk.model.initial import gaussian, plane_wave, point
    from weylwalk.model.state import State, from_array, from_sites
    from weylwalk.store.result import open_result

_HOMES = {
    "analysis.observables": "marginal momentum_distribution observe overlap radial_distribution",
    "analysis.plots": "plot",
    "client": "Client",
    "errors": "InputError JobError ServiceError StoreError WeylwalkError",
    "files.exports": "export",
    "files.states": "read_state",
    "model.initial": "gaussian plane_wave point",
    "model.state": "State from_array from_sites",
    "store.result": "open_result",
}

__all__ = [
    "Client",
    "InputError",
    "JobError",
    "ServiceError",
    "State",
    "StoreError",
    "WeylwalkError",
    "export",
    "from_array",
    "from_sites",
    "gaussian",
    "marginal",
    "momentum_distribution",
    "observe",
    "open_result",
    "overlap",
    "plane_wave",
    "plot",
    "point",
    "radial_distribution",
    "read_state",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"weylwalk.{module}"), name)
    raise AttributeError(f"module 'weylwalk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
