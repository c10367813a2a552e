"""Submit quantum walks to a weylwalk service, and analyse what comes back.

Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from weylwalk.support.version import __version__ as __version__

_HOMES = {
    "analysis.bands": "dispersion",
    "analysis.observables": "marginal momentum_distribution observe overlap radial_distribution",
    "pictures.plots": "plot",
    "client.client": "Client",
    "errors": "InputError JobError ServiceError StoreError WeylwalkError",
    "files.exports": "export",
    "files.states": "read_state",
    "model.initial": "formula gaussian plane_wave point uniform",
    "model.graphs.cayley": "Cayley",
    "model.graphs.graph": "Graph",
    "model.layers": "Absorb Coin Phase Shift",
    "model.state": "State",
    "model.building": "from_array",
    "model.gathering": "from_sites",
    "model.walks": "Coined Custom Dirac Hop Layers Weyl",
    "results.opening": "open_result",
}

if TYPE_CHECKING:
    from weylwalk.analysis.bands import dispersion
    from weylwalk.analysis.observables import (
        marginal,
        momentum_distribution,
        observe,
        overlap,
        radial_distribution,
    )
    from weylwalk.client.client import Client
    from weylwalk.errors import InputError, JobError, ServiceError, StoreError, WeylwalkError
    from weylwalk.files.exports import export
    from weylwalk.files.states import read_state
    from weylwalk.model.building import from_array
    from weylwalk.model.gathering import from_sites
    from weylwalk.model.graphs.cayley import Cayley
    from weylwalk.model.graphs.graph import Graph
    from weylwalk.model.initial import formula, gaussian, plane_wave, point, uniform
    from weylwalk.model.layers import Absorb, Coin, Phase, Shift
    from weylwalk.model.state import State
    from weylwalk.model.walks import Coined, Custom, Dirac, Hop, Layers, Weyl
    from weylwalk.pictures.plots import plot
    from weylwalk.results.opening import open_result
else:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"weylwalk.{module}"), name)
        raise AttributeError(f"module 'weylwalk' has no attribute {name!r}")


__all__ = [
    "Absorb",
    "Cayley",
    "Client",
    "Coin",
    "Coined",
    "Custom",
    "Dirac",
    "Graph",
    "Hop",
    "InputError",
    "JobError",
    "Layers",
    "Phase",
    "ServiceError",
    "Shift",
    "State",
    "StoreError",
    "Weyl",
    "WeylwalkError",
    "dispersion",
    "export",
    "formula",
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
    "uniform",
]


def __dir__() -> list[str]:
    return __all__
