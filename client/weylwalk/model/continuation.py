"""Warnings for a job that starts from a snapshot of another job, but does not carry that one on.

A job takes only the amplitudes of a snapshot. It has its own walk, and counts its own t from 0.
"""

from collections.abc import Iterator

from weylwalk.errors import InputError, warn
from weylwalk.model.dynamics.operations import Mix, Move, flattened, formulas_of
from weylwalk.model.fields import Frozen
from weylwalk.model.formulas.graph import TIME, Expr, constant, in_order, rewritten
from weylwalk.model.formulas.hashing import STREAM
from weylwalk.model.inputs import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.state import State

_STEP_KEYS = ("walk", "potential", "vector_potential", "nonlinearity", "absorber")


def _with_numbers(formula: Expr, spec: Evolution) -> Expr:
    numbers = spec.dynamics.scope.numbers
    return rewritten(
        formula, lambda part: part.op == "parameter", lambda part: constant(numbers[part.detail])
    )


def _clock_offset(part: Expr) -> float | None:
    """The number c, if `part` is t + c, however that sum is written."""
    offset = 0.0
    while part.op == "add" and part.depends == {"t"}:
        first, second = part.args
        if first.literal is None and second.literal is None:
            return None
        offset += (first.literal or 0) + (second.literal or 0)
        part = first if first.literal is None else second
    return offset if part is TIME else None


def _delayed(formula: Expr, delay: int) -> Expr:
    """The formula with t + delay in place of t."""
    return rewritten(
        formula,
        lambda part: _clock_offset(part) is not None,
        lambda part: TIME + ((_clock_offset(part) or 0) + delay),
    )


def _step_from(spec: Evolution, t: int) -> list[object]:
    """All that the steps from time `t` on do, in a form that is equal for jobs that do the same."""
    step: list[object] = [_comparable(part) for key, part in spec.inputs.items() if key != "initial"]
    for operation in flattened(spec.dynamics.operations):
        step.append(type(operation))
        if isinstance(operation, Mix):
            step.append(operation.on)
        if isinstance(operation, Move):
            step.append(operation.displacements)
        step += [_delayed(_with_numbers(formula, spec), t) for formula in formulas_of(operation)]
    return step


def _formulas(spec: Evolution) -> list[Expr]:
    return [
        formula for operation in flattened(spec.dynamics.operations) for formula in formulas_of(operation)
    ]


def _clock_offsets(spec: Evolution) -> set[float]:
    """The numbers that the step adds to t. A bare t gives 0, and a step that has no t gives none."""
    formulas = [_with_numbers(formula, spec) for formula in _formulas(spec)]
    parts = in_order(formulas, stop=lambda part: _clock_offset(part) is not None)
    return {offset for offset in map(_clock_offset, parts) if offset is not None}


def _clock_restarts(earlier: Evolution | None, spec: Evolution, t: int) -> bool:
    """Whether the formulas go back to an earlier time than `t`, which the state has reached."""
    offsets = _clock_offsets(spec)
    if not offsets or t == 0:
        return False
    if earlier is None:
        return min(offsets) < t
    return not offsets.isdisjoint(_clock_offsets(earlier))


def _comparable(value: object) -> object:
    """The value with each upload replaced by its sites, since its id need not follow from its content."""
    if isinstance(value, tuple):
        return tuple(map(_comparable, value))
    if isinstance(value, Upload):
        return value.grids
    return value.plain() if isinstance(value, Frozen) else value


def _change(key: str, before: object, after: object) -> str:
    if before and not after:
        return f"{key} (left out)"
    return f"{key} (added)" if after and not before else key


def _changes(earlier: Evolution, spec: Evolution) -> Iterator[str]:
    """The keys that have a say in the step, and differ between the two jobs."""
    for key in _STEP_KEYS:
        before = _comparable(getattr(earlier, key))
        after = _comparable(getattr(spec, key))
        if key == "walk" and earlier.walk.kind != spec.walk.kind:
            yield f'walk (it was "{earlier.walk.kind}", and is "{spec.walk.kind}")'
        elif before != after:
            yield _change(key, before, after)
    parameters = spec.parameters or {}
    for name, before in (earlier.parameters or {}).items():
        if name in parameters and _comparable(before) != _comparable(parameters[name]):
            yield f"parameters.{name}"
    if STREAM in in_order(_formulas(spec)) and (earlier.seed or 0) != (spec.seed or 0):
        yield "seed"
    if (earlier.realisation or 0) != (spec.realisation or 0):
        yield "realisation"


def _earlier_job(state: State) -> Evolution | None:
    try:
        return Evolution.parse(state.job) if state.job else None
    except InputError:
        return None  # A later release stored it, and its amplitudes can still be used.


def warn_of_discontinuity(spec: Evolution, state: State, source: str) -> None:
    """Warn if the job does not carry on the one that made its start `state`, which is called `source`."""
    earlier = _earlier_job(state)
    same_steps = earlier is not None and _step_from(earlier, state.t) == _step_from(spec, 0)
    changes = list(_changes(earlier, spec)) if earlier and not same_steps else []
    if earlier and spec.period and not earlier.period:
        changes.append("lattice.period (added)")
    if changes:
        warn(
            f"{source} comes from a job that differs from this one in {', '.join(changes)}. "
            "Only its amplitudes are taken: to carry on the same walk, give those keys as that job had them"
        )
    if not same_steps and _clock_restarts(earlier, spec, state.t):
        warn(
            f"{source} is a snapshot at t = {state.t}, but the formulas of this job count t from 0 again: "
            f"to carry on, write (t + {state.t}) in place of t"
        )
