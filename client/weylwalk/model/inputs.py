"""Values for each site that a job takes from its user: a state, a potential or a parameter.

A `File` or `Held` part stays on the user's machine. Before the job is sent, it becomes an `Upload`.
"""

from typing import Annotated, Literal

from pydantic import Field, InstanceOf

from weylwalk.model.fields import Frozen, Site, Whole
from weylwalk.model.lattice import Grid
from weylwalk.model.state import State


class File(Frozen):
    kind: Literal["file"] = "file"
    path: str
    origin: Site | None = None
    spacing: Annotated[Whole, Field(ge=1, le=2)] | None = None
    """With `origin`, where the cells of a bare array lie."""


class Held(Frozen):
    """Values in the memory of the submitting process."""

    kind: Literal["held"] = "held"
    state: InstanceOf[State]
    sweep_length: int | None = None
    """The number of a parameter's values, if they were given in the way that those of a sweep are."""


class Upload(Frozen):
    """Values that the client put in the store, described well enough to plan the job."""

    kind: Literal["upload"] = "upload"
    id: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    grids: Annotated[tuple[Grid, ...], Field(max_length=8)]
    source: Annotated[str, Field(max_length=4096)] = "array"


Input = File | Held | Upload
INPUT_KINDS: dict[str, type[Frozen]] = {"file": File, "held": Held, "upload": Upload}
