"""Warnings about valid jobs that probably do not do what was meant."""

from weylwalk.errors import warn
from weylwalk.model.fields import AXES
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


def warn_of_traps(spec: Evolution) -> None:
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
