"""The kinds of job, by their names in the ledger."""

from collections.abc import Mapping

from weylwalk.errors import InputError
from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import Evolution

Spec = Evolution | GraphJob | TableJob | AmplitudeJob
KINDS: Mapping[str, type[Spec]] = {
    "evolution": Evolution,
    "ensemble": Evolution,
    "graph": GraphJob,
    "table": TableJob,
    "amplitude": AmplitudeJob,
}


def kind_of(spec: Spec) -> str:
    if isinstance(spec, Evolution) and spec.ensemble:
        return "ensemble"
    return next(name for name, cls in KINDS.items() if isinstance(spec, cls))


def parse_spec(kind: str, keys: object) -> Spec:
    if kind not in KINDS:
        raise InputError(f"unknown kind of job {kind!r}")
    return KINDS[kind].parse(keys)
