"""Warnings about valid jobs that probably do not do what was meant."""

from weylwalk.errors import warn
from weylwalk.model.drift import warn_of_drift
from weylwalk.model.fields import AXES
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.initial import Formula, Gaussian
from weylwalk.model.inputs import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import bounds_text, hull, wrap
from weylwalk.model.layout import Layout
from weylwalk.model.terms import Disorder


def _source_bounds(spec: Evolution) -> tuple[tuple[float, float], ...]:
    if isinstance(spec.initial, Upload):
        return hull(spec.initial.grids)
    if isinstance(spec.initial, Formula):
        return hull(spec.formula_state(spec.initial).grids)
    middle = (
        (spec.initial.center or (0,) * spec.walk.axes) if isinstance(spec.initial, Gaussian) else spec.start
    )
    places = [wrap(x, spec.period[axis]) if spec.period else x for axis, x in enumerate(middle or ())]
    return tuple((x, x) for x in places)


def sweep_spellings(key: str) -> str:
    """How to write the values of the parameter `key` if each is meant for a walk of its own."""
    name = key.removeprefix("parameters.")
    return (
        f'for one walk for each value, give {name} one number and write [sweep] "{key}" = [...] '
        f"or [ensemble.over] {name} = [...]"
    )


def warn_of_short_list(spec: Evolution, key: str, length: int) -> None:
    """For a parameter on a line that resembles a sweep: unless it has a value wherever the walk can be."""
    first = -(length // 2)
    last = first + length - 1
    layout = Layout(spec)
    reached = [layout.bounds(family, max(0, spec.t - 1))[0] for family in layout.families]
    if any(lo < first or hi > last for lo, hi in reached):
        warn(
            f"{key} is a list, which gives the values at x = {first} to {last}, and 0 at all other sites; "
            f"{sweep_spellings(key)}; for values at sites, list all that the walk reaches, or give a file "
            "or ww.from_array(values[None], origin, 1)"
        )


def warn_of_marked_coordinates(walk: Graph) -> None:
    """For a flat list of marked vertices that could also be the coordinates, or the bits, of one vertex."""
    numbers = [vertex for vertex in walk.marked if isinstance(vertex, int)]
    family = walk.member
    if not family or len(numbers) != len(walk.marked) or len(numbers) < 2:
        return
    if family.name == "grid":
        sides = family.size
        one_vertex = f"[{numbers}]"
    elif family.name == "hypercube" and len(numbers) > 2:
        sides = (2,) * family.size[0]
        one_vertex = "the number that has those bits"
    else:
        return
    if len(numbers) == len(sides) and all(x < side for x, side in zip(numbers, sides, strict=True)):
        warn(
            f"walk.marked = {numbers} marks the vertices with these numbers: for the one vertex at "
            f"{tuple(numbers)}, write {one_vertex}; for several, {[[x] for x in dict.fromkeys(numbers)]}"
        )


def warn_of_traps(spec: Evolution) -> None:
    warn_of_drift(spec)
    unseeded = (isinstance(term, Disorder) and "seed" not in term.model_fields_set for term in spec.potential)
    if spec.seed and any(unseeded):
        warn(
            f"seed = {spec.seed} does not reach a disorder potential, which has a seed of its own: "
            "set potential.seed, or every seed will give the same disorder"
        )
    if spec.window:
        layout = Layout(spec)
        if empty := [t for t in spec.snapshot_times[-64:] if not layout.state_bytes(t, stored=True)]:
            problem = f"the region {bounds_text(spec.window)} holds no site at t = {empty[-1]}"
            warn(f"{problem}, so that snapshot is empty")
    if absorber := spec.absorber:
        for axis, (first, last) in enumerate(_source_bounds(spec)):
            if absorber.damps_all(axis, first, last):
                warn(
                    f"along {AXES[axis]} the source lies outside the absorber's box, or in its soft layer, "
                    f"which is {absorber.width} deep, so it is absorbed from the start; "
                    "move the box, or set absorber.width = 0 for a hard wall"
                )
