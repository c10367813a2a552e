"""What an evolution has yet to compute, given what it has stored."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from weylwalk.errors import DamagedError
from weylwalk.support.tables import Keys
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.tenure import Tenure


def _first_time(attempt: Attempt[Tenure], piece: Keys) -> int | None:
    """The time at which a piece of the series begins, or None if that cannot be read."""
    if "first" in piece:
        return piece["first"]
    # weylwalk 0.1 and 0.2 did not note it in the item.
    with suppress(DamagedError):
        return int(attempt.open(piece).read("t")[0])
    return None


def _unobserved(attempt: Attempt[Tenure], times: np.ndarray) -> np.ndarray:
    """Those of the `times` that the stored series lacks."""
    missing = np.ones(len(times), bool)
    for piece in attempt.of_kind("series"):
        if (first := _first_time(attempt, piece)) is not None:
            missing[times.searchsorted(first) : times.searchsorted(piece["t"], "right")] = False
    # A damaged piece goes only when a new one reaches its end, even if others hold all its times.
    ends = [item["t"] for item in attempt.items if item["kind"] == "series" and item.get("recompute")]
    return times[missing | np.isin(times, ends)]


class RemainingWork:
    """The `observations` and the `snapshots` that are still to be taken, by their times.

    Usually they are the last ones, but after damage they may lie between times that are stored.
    """

    def __init__(
        self, attempt: Attempt[Tenure], snapshot_times: Sequence[int], observation_times: np.ndarray
    ) -> None:
        self._attempt = attempt
        self.observations = attempt.team.first(lambda: _unobserved(attempt, observation_times))
        self.stored_snapshots = {item["t"] for item in attempt.of_kind("snapshot")}
        wanted = set(snapshot_times) - self.stored_snapshots
        if len(self.observations):
            # An evolution runs from snapshot to snapshot, so it needs one at or after its last observation.
            wanted.add(min(t for t in snapshot_times if t >= self.observations[-1]))
        self.snapshots = sorted(wanted)

    def states_to_resume_from(self) -> list[Keys]:
        """The items of the whole states that come before all the remaining work, the latest first."""
        latest = self.snapshots[0]
        if len(self.observations):
            latest = min(latest, self.observations[0] - 1)
        states = self._attempt.of_kind("checkpoint") + self._attempt.of_kind("snapshot")
        usable = [item for item in states if 0 < item["t"] <= latest and not item["windowed"]]
        return sorted(usable, key=lambda item: -item["t"])

    def is_observed_at(self, times: np.ndarray) -> np.ndarray:
        """For each of the `times`, whether it is among the remaining observations."""
        if not len(self.observations):
            return np.zeros(len(times), bool)
        places = self.observations.searchsorted(times).clip(max=len(self.observations) - 1)
        return self.observations[places] == times
