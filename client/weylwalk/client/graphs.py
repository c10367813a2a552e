"""Preparing a walk on a group or a graph. Its edges become an upload, and the job is checked against them."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from weylwalk.errors import InputError
from weylwalk.files.graphs.reading import read_graph
from weylwalk.model.arguments import as_path
from weylwalk.model.fields import fold_keys
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.edges import as_network
from weylwalk.model.graphs.families import Family
from weylwalk.model.graphs.graph import Graph, UploadedEdges
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.graphs.network import Network

CHECKED_ARCS = 2**18
"""A larger graph of a family is built by the worker alone."""


def with_held_edges(walk: object) -> object:
    """Edges in memory are read at once, since they may be more than the keys of a job can hold."""
    keys = fold_keys(walk) if isinstance(walk, Mapping) else {}
    edges = keys.get("edges")
    if keys.get("kind") != "graph" or edges is None or isinstance(edges, str | Path | dict | Network):
        return walk
    with blaming("walk.edges"):
        return keys | {"edges": as_network(edges)}


class GraphResolver:
    """The jobs of a sweep share the reading of a file, and the building of a family's graph."""

    def __init__(self) -> None:
        self._read, self._build = lru_cache(64)(read_graph), lru_cache(1)(Family.network)

    def resolve(self, keys: Mapping[str, object]) -> tuple[GraphJob, dict[str, Network]]:
        spec = GraphJob.parse(keys)
        if not isinstance(walk := spec.walk, Graph):
            return spec, {}
        if walk.member:
            if walk.member.arcs <= CHECKED_ARCS:
                spec.placed(self._build(walk.member))
            return spec, {}
        if isinstance(walk.edges, UploadedEdges):
            raise InputError('kind = "upload" is set by the client; give walk.edges as a file or a list')
        path = None if isinstance(walk.edges, Network) else as_path("walk.edges", walk.edges)
        network = walk.edges if isinstance(walk.edges, Network) else self._read(path)
        spec.placed(network)
        source = path.name if path else "edges"
        edges = UploadedEdges(id=network.digest, vertices=network.vertices, arcs=network.arcs, source=source)
        return spec.with_inputs({"walk.edges": edges}), {edges.id: network}
