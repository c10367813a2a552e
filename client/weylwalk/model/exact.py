"""The specifications of jobs that evaluate the closed form: tables, and amplitudes at single sites."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from weylwalk.errors import InputError
from weylwalk.model.coefficients import (
    MAX_SITE_T,
    MAX_TABLE_T,
    counts,
    fold,
    in_cone,
    site_seconds,
    table_cost_text,
)
from weylwalk.model.family import ClosedWalk, exact_mass
from weylwalk.model.fields import Site, Whole, require_length
from weylwalk.model.lattice import Box, Grid, bounds_text
from weylwalk.model.schedule import Queued, Time
from weylwalk.model.sweep import as_data
from weylwalk.model.walks import Chirality, Dimension
from weylwalk.support.units import time_text

MAX_SITES = 100_000


def cone(t: int) -> Grid:
    return Grid((-t,) * 3, (2,) * 3, (t + 1,) * 3)


def folded_counts(t: int, grid: Grid) -> tuple[range, ...]:
    """The ranges of K₁, K₂ and K₃ in the computed octant that cover `grid`."""
    folded = (fold(t, k) for k in counts(t, [grid.coordinates(axis) for axis in range(3)]))
    return tuple(range(int(np.min(k)), int(np.max(k)) + 1) for k in folded)


class _ClosedForm(Queued):
    """With no `kind` and no `dimension`, it is that of the Weyl walk in 3+1."""

    t: Time
    chirality: Chirality = "+"
    kind: Literal["weyl", "dirac"] | None = None
    dimension: Dimension | None = None
    mass: Annotated[str, BeforeValidator(exact_mass)] | None = None

    @property
    def axes(self) -> int:
        return self.dimension or 3

    @property
    def family(self) -> ClosedWalk | None:
        """The walk, unless it is the Weyl walk in 3+1, which has a closed form of its own."""
        if self.kind != "dirac" and self.axes == 3:
            return None
        return ClosedWalk(self.kind or "weyl", self.axes, self.chirality, self.mass or "0")

    @model_validator(mode="after")
    def _check_walk(self) -> Self:
        if (self.kind == "dirac") != (self.mass is not None):
            raise InputError(
                "the Dirac walk needs a mass" if self.mass is None else 'mass needs kind = "dirac"'
            )
        if self.kind != "dirac" and self.axes == 1:
            raise InputError('the Weyl walk has 2 or 3 dimensions; in 1+1, take kind = "dirac" with mass 0')
        return self


class TableJob(_ClosedForm):
    region: Box | None = None
    exact: StrictBool = False
    share: tuple[Annotated[Whole, Field(ge=0)], Annotated[Whole, Field(ge=1)]] | None = None
    """A ledger of the first release may hold helpers of a table, which have this key. They need no work."""

    ways_to_shrink: ClassVar[tuple[str, ...]] = ("a smaller window", "`weylwalk amplitude` for single sites")

    @property
    def grid(self) -> Grid:
        whole = self.family.cone(self.t) if self.family else cone(self.t)
        return whole.crop(self.region.bounds(self.axes) if self.region else None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.family and (reason := self.family.table_obstacle(self.t)):
            raise InputError(f"{reason}; try `weylwalk amplitude` for single sites")
        if self.region and any(self.region.bounds(3)[self.axes :]):
            raise InputError(f"the window has limits on more than the walk's {self.axes} dimensions")
        if self.t > MAX_TABLE_T:
            raise InputError(
                f"t = {self.t} is past the limit of {MAX_TABLE_T} for tables ({table_cost_text(self.t)}); "
                'try `weylwalk amplitude` for single sites, or method = "spectral" with a [region]'
            )
        if self.region and not self.grid.size:
            parity = "" if self.kind == "dirac" else "odd and " if self.t % 2 else "even and "
            raise InputError(
                f"the window {bounds_text(self.region.bounds(3))} holds no site at t = {self.t}: "
                f"coordinates must be {parity}at most t in size"
            )
        return self


class AmplitudeJob(_ClosedForm):
    sites: Annotated[tuple[Site, ...], Field(min_length=1, max_length=MAX_SITES)]

    ways_to_shrink: ClassVar[tuple[str, ...]] = ("fewer sites", "a smaller t")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for site in self.sites:
            require_length("a site", site, self.axes, "axis")
        if self.family and (reason := self.family.site_obstacle(self.t)):
            raise InputError(reason)
        if self.t > MAX_SITE_T:
            cost = site_seconds(self.t) * max(1, sum(in_cone(self.t, site) for site in self.sites))
            raise InputError(
                f"t = {self.t} is past the limit of {MAX_SITE_T} for exact amplitudes: "
                f"it would take about {time_text(cost)} on one core"
            )
        return self


def amplitude_job(t: int, at: object, **keys: object) -> tuple[AmplitudeJob, bool]:
    """The job for one site or a list of them, and whether it was one."""
    sites = as_data(at)
    single = not (isinstance(sites, list) and sites and isinstance(sites[0], list))
    return AmplitudeJob.parse({"t": t, "sites": [sites] if single else sites, **keys}), single
