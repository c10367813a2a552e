"""Stepping one rank's slabs of a family, and renewing their halos."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from weylwalk.model.lattice import Bounds
from weylwalk.model.layout import Family
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.stepping import Look
from weylwalk_worker.backends.team import DOWN, UP, Parcel
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.methods.base import DeviceBlock, Setting, in3, whole
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.observation import Sitting
from weylwalk_worker.methods.track import Track, check_steps

PARCEL_BYTES = 2**23


@dataclass(frozen=True)
class _Transfer:
    """Cells of one slot that go one way: `source` to the next slab, and `target` from the one before.

    The `way` is 1 or −1. Cells count along the whole ring, and so pass its ends in the outermost halos.
    """

    way: int
    slot: int
    source: range
    target: range


class SlabSteps(Evolver):
    gradual = True

    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        self._cuts, self._slabs = setting.cuts[family], setting.slabs[family]
        self._tracks = [Track(setting, family, slab) for slab in self._slabs]
        self._own = range(self._slabs[0].cells.start, self._slabs[-1].cells.stop)
        self._slots, self._halo_lasts = range(len(family.parities)), 0
        ring, spec = self._slabs[0].ring, setting.spec
        self._plane = on_kernel_axes(ring.shape, 1)[1:] if spec.walk.axes > 1 else (1, 1)
        self._fill()

    def _fill(self) -> None:
        """The rank's part is worked out once, however many slabs it is in."""
        setting, first = self._setting, self._slabs[0]
        for slot in self._slots:
            grid = first.sites(slot, self._own, self._t)
            if len(self._slabs) == 1:
                setting.fill(self._tracks[0].block(grid).view(whole(grid.shape)), grid, first.whole.lengths)
                continue
            amplitudes = np.zeros((setting.spec.walk.size, *grid.shape), setting.spec.dtype)
            setting.write(amplitudes, grid, first.whole.lengths)
            for slab, track in zip(self._slabs, self._tracks, strict=True):
                part = slab.sites(slot, slab.cells, self._t)
                values = amplitudes[:, *grid.cells_of(part)].reshape(-1, *in3(part.shape, 1))
                setting.backend.fill(
                    track.block(part).view(whole(part.shape)), partial(np.copyto, src=values)
                )

    def _planes(self, n: int, slot: int, cells: range) -> Iterator[tuple[slice, Array]]:
        track = self._tracks[n]
        return track.planes(self._slabs[n].sites(slot, cells, track.t))

    def _buffer(self, cells: range) -> Array:
        spec = self._setting.spec
        return self._setting.backend.xp.empty((spec.walk.size, len(cells), *self._plane), spec.dtype)

    def _pack(self, n: int, slot: int, cells: range) -> Array:
        buffer = self._buffer(cells)
        for place, planes in self._planes(n, slot, cells):
            buffer[:, place] = planes
        return buffer

    def _unpack(self, n: int, slot: int, cells: range, buffer: Array) -> None:
        for place, planes in self._planes(n, slot, cells):
            planes[...] = buffer[:, place]

    def _transfers(self, cells: range) -> Iterator[_Transfer]:
        """For whatever has these cells: its edges go out and its halos come in, a few planes at a time."""
        halo, spec = self._cuts.halo, self._setting.spec
        most = max(
            1, PARCEL_BYTES // (spec.walk.size * spec.dtype.itemsize * self._plane[0] * self._plane[1])
        )
        ways = [
            (1, cells[-halo.below :], range(cells.start - halo.below, cells.start)),
            (-1, cells[: halo.above], range(cells.stop, cells.stop + halo.above)),
        ]
        for way, source, target in ways:
            for slot in self._slots:
                for i in range(0, len(source), most):
                    yield _Transfer(way, slot, source[i : i + most], target[i : i + most])

    def _neighbour(self, way: int) -> int | None:
        """Beyond the ends of the infinite lattice there are only zeros."""
        team = self._setting.team
        return (
            (team.rank + way) % team.size
            if self._setting.spec.period or 0 <= team.rank + way < team.size
            else None
        )

    def _exchange(self, transfers: Sequence[_Transfer], meanwhile: Callable[[], None] = lambda: None) -> None:
        backend, outgoing, incoming = self._setting.backend, [], []
        buffers = [self._buffer(transfer.target) for transfer in transfers]
        for transfer, buffer in zip(transfers, buffers, strict=True):
            edge, tag = (-1, UP) if transfer.way > 0 else (0, DOWN)
            if (rank := self._neighbour(transfer.way)) is not None:
                outgoing.append(Parcel(self._pack(edge, transfer.slot, transfer.source), rank, tag))
            if (rank := self._neighbour(-transfer.way)) is not None:
                incoming.append(Parcel(buffer, rank, tag))
            else:
                buffer[...] = 0
        backend.synchronize()
        meanwhile()
        backend.swap(self._setting.team, outgoing, incoming)
        for transfer, buffer in zip(transfers, buffers, strict=True):
            self._unpack(0 if transfer.way > 0 else -1, transfer.slot, transfer.target, buffer)

    def _renew_halos(self, step_middle: Callable[[], None]) -> None:
        transfers = list(self._transfers(self._own))
        if len(self._slabs) == 1:
            for transfer in transfers:
                self._exchange([transfer])
            return
        for own in self._transfers(self._slabs[1].cells):
            self._unpack(1 + own.way, own.slot, own.source, self._pack(1, own.slot, own.source))
            self._unpack(1, own.slot, own.target, self._pack(1 - own.way, own.slot, own.target))
        self._exchange(transfers, step_middle)

    def _stretch(self, t: int, looks: Sequence[Sequence[Look]], since: int) -> list[Array]:
        """Each slab's tallies, for steps that one halo lasts for. It takes the looks from `since` to `t`."""
        tallies: dict[int, Array] = {}

        def launch(n: int) -> None:
            if n not in tallies:
                due = (look.between(since, t) for look in looks[n])
                tallies[n] = self._tracks[n].launch(t, [look for look in due if len(look.steps)])

        if t > self._t and not self._halo_lasts:
            self._renew_halos(lambda: launch(1))
            self._halo_lasts = self._cuts.steps
        for n in range(len(self._tracks)):
            launch(n)
        self._halo_lasts, self._t = self._halo_lasts - (t - self._t), t
        return [tallies[n] for n in range(len(self._tracks))]

    def advance(self, t: int, sittings: Sequence[Sitting]) -> np.ndarray:
        setting, since = self._setting, self._t
        check_steps(setting, np.arange(self._t, t))
        looks, stretches = [track.looks(sittings) for track in self._tracks], []
        while since <= t:
            times = np.arange(self._t, stop := min(t, self._t + (self._halo_lasts or self._cuts.steps)))
            stretches.append((times, self._stretch(stop, looks, since)))
            since = stop + 1

        def losses() -> np.ndarray:
            each = (
                [track.losses(own, times) for track, own in zip(self._tracks, tallies, strict=True)]
                for times, tallies in stretches
            )
            return np.concatenate([np.sum(parts, axis=0) for parts in each])

        return np.sum(setting.team.gather(losses), axis=0)

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        """This rank's."""
        return [block for track in self._tracks for block in track.blocks()]
