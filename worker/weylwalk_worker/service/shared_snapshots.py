"""An ordinary snapshot, written by several ranks. Each stores the chunks that begin in its own slab."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from weylwalk.model.lattice import Cells, Grid, tile_shape, tiles
from weylwalk.model.state import Block, State
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Files, seal
from weylwalk.store.snapshot import amplitude_arrays, write_state
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.team import CHUNK, Parcel, Team

_WRITERS = 3


@dataclass(frozen=True)
class _Piece:
    """Some sites, and the rank and the block of its state that hold them."""

    rank: int
    block: int
    grid: Grid


class _Writer:
    """A rank that fails goes on sending its pieces, so that none waits for it. It raises at the end."""

    def __init__(self, team: Team, store: Store, prefix: str, own: State) -> None:
        self._team, self._store, self._prefix, self._own = team, store, prefix, own
        held = team.gather(lambda: [block.grid for block in own.blocks])
        self._pieces = [
            _Piece(rank, n, grid) for rank, grids in enumerate(held) for n, grid in enumerate(grids)
        ]
        self._received: dict[_Piece, np.ndarray] = {}
        self._pool, self._writing = ThreadPoolExecutor(_WRITERS), deque[Future[None]]()
        self._failure: Exception | None = None
        self.files: Files = {}

    def _within(self, grid: Grid) -> list[_Piece]:
        """In the order of x."""
        same = (
            replace(piece, grid=piece.grid.crop(grid.bounds))
            for piece in self._pieces
            if piece.grid.parity == grid.parity
        )
        return [piece for piece in same if piece.grid.size]

    def _values(self, piece: _Piece) -> np.ndarray:
        if piece.rank != self._team.rank:
            return self._received.pop(piece)
        block = self._own.blocks[piece.block]
        return block.read(block.grid.cells_of(piece.grid))

    def read(self, grid: Grid, cells: Cells) -> np.ndarray:
        first, *others = map(self._values, self._within(grid.part(cells)))
        return np.concatenate([first, *others], axis=1) if others else first

    def _store_chunk(self, name: str, array: Array, cells: Cells) -> None:
        try:
            if not self._failure:
                chunk, payload = array.payload((slice(0, self._own.components), *cells))
                _, checksum = sealed = seal(payload)
                self.files[key := f"{name}/{chunk}"] = (
                    sum(map(len, sealed)),
                    int.from_bytes(checksum, "little"),
                )
                self._writing.append(self._pool.submit(self._store.put, f"{self._prefix}/{key}", *sealed))
            while len(self._writing) > _WRITERS:
                self._writing.popleft().result()
        except Exception as error:
            self._failure = self._failure or error

    def write(self, name: str, array: Array, grid: Grid) -> None:
        """A column of chunks at a time, since a chunk across a cut needs planes from the next ranks."""
        rank, chunks = self._team.rank, tile_shape(grid.shape)
        whole = tuple(slice(0, n) for n in grid.shape[1:])
        rows = [(row, self._within(grid.part((*row, *whole)))) for row in tiles(grid.shape[:1], chunks[:1])]
        rows = [(row, pieces) for row, pieces in rows if any(piece.rank == rank for piece in pieces)]
        for column in tiles(grid.shape[1:], chunks[1:]):
            outgoing, incoming, self._received = [], [], {}
            for row, pieces in rows:
                owner = pieces[0].rank
                for piece in self._within(grid.part(row + column)) if pieces[-1].rank != owner else ():
                    if piece.rank == rank != owner:
                        outgoing.append(Parcel(np.ascontiguousarray(self._values(piece)), owner, CHUNK))
                    elif piece.rank != rank == owner:
                        self._received[piece] = np.empty(
                            (self._own.components, *piece.grid.shape), self._own.dtype
                        )
                        incoming.append(Parcel(self._received[piece], piece.rank, CHUNK))
            self._team.swap(outgoing, incoming)
            for row, pieces in rows:
                if pieces[0].rank == rank:
                    self._store_chunk(name, array, row + column)

    def finish(self) -> Files:
        self._pool.shutdown()
        if self._failure:
            raise self._failure
        for written in self._writing:
            written.result()
        return self.files


def write_shared_state(store: Store, prefix: str, team: Team, own: State, grids: Sequence[Grid]) -> Keys:
    """`own` is this rank's part of a state whose blocks have these `grids`."""
    team.first(partial(store.remove, prefix))
    writer, norms = _Writer(team, store, prefix, own), list[float]()
    state = replace(own, blocks=tuple(Block(grid, partial(writer.read, grid)) for grid in grids))
    for (name, array), grid in zip(amplitude_arrays(state, norms, lambda: None).items(), grids, strict=True):
        writer.write(name, array, grid)
    shares = team.gather(lambda: (writer.finish(), norms))
    stored = (
        {key: entry for files, _ in shares for key, entry in files.items()},
        [n for _, each in shares for n in each],
    )
    return team.first(partial(write_state, store, prefix, state, stored=stored))
