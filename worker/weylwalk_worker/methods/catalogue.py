"""The class that carries out each method."""

from weylwalk.model.initial import Point
from weylwalk.model.job import Evolution
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.pathsum import PathSum
from weylwalk_worker.methods.point import PointSource
from weylwalk_worker.methods.slabs import SlabSteps
from weylwalk_worker.methods.spectral import Spectral
from weylwalk_worker.methods.step import Steps

_EVOLVERS: dict[str, type[Evolver]] = {"step": Steps, "spectral": Spectral, "pathsum": PathSum}


def evolver_for(spec: Evolution, method: str) -> type[Evolver]:
    if spec.slabs > 1:
        return SlabSteps
    point = isinstance(spec.initial, Point) and spec.weyl_sign and not spec.period
    return PointSource if method == "spectral" and point else _EVOLVERS[method]
