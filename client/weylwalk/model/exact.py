"""The specifications of jobs that evaluate the closed form: tables, and amplitudes at single sites."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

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
from weylwalk.model.fields import Site, Whole, require_length
from weylwalk.model.job import Evolution, Queued, Time
from weylwalk.model.lattice import Box, Grid, bounds_text
from weylwalk.model.sweep import as_data
from weylwalk.model.walks import Chirality
from weylwalk.support.units import time_text

MAX_SITES = 100_000


def cone(t: int) -> Grid:
    return Grid((-t,) * 3, (2,) * 3, (t + 1,) * 3)


def folded_counts(t: int, grid: Grid) -> tuple[range, ...]:
    """The ranges of K₁, K₂ and K₃ in the computed octant that cover `grid`."""
    folded = (fold(t, k) for k in counts(t, [grid.coordinates(axis) for axis in range(3)]))
    return tuple(range(int(np.min(k)), int(np.max(k)) + 1) for k in folded)


class TableJob(Queued):
    t: Time
    chirality: Chirality = "+"
    region: Box | None = None
    exact: StrictBool = False
    share: tuple[Annotated[Whole, Field(ge=0)], Annotated[Whole, Field(ge=1)]] | None = None
    """A ledger of the first release may hold helpers of a table, which have this key. They need no work."""

    @property
    def grid(self) -> Grid:
        return cone(self.t).crop(self.region.bounds(3) if self.region else None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.t > MAX_TABLE_T:
            raise InputError(
                f"t = {self.t} is past the limit of {MAX_TABLE_T} for tables ({table_cost_text(self.t)}); "
                'try `weylwalk amplitude` for single sites, or method = "spectral" with a [region]'
            )
        if self.region and not self.grid.size:
            raise InputError(
                f"the window {bounds_text(self.region.bounds(3))} holds no site at t = {self.t}: "
                f"coordinates must be {'odd' if self.t % 2 else 'even'} and at most t in size"
            )
        return self


class AmplitudeJob(Queued):
    t: Time
    sites: Annotated[tuple[Site, ...], Field(min_length=1, max_length=MAX_SITES)]
    chirality: Chirality = "+"

    @model_validator(mode="after")
    def _check(self) -> Self:
        for site in self.sites:
            require_length("a site", site, 3, "axis")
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


Spec = Evolution | TableJob | AmplitudeJob
KINDS: Mapping[str, type[Spec]] = {
    "evolution": Evolution,
    "ensemble": Evolution,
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
