"""The checks. Between them, the short ones alone run every kernel, the FFT and the matrix product."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from weylwalk.client.prepare import prepare, single_request
from weylwalk.errors import WeylwalkWarning
from weylwalk.model.building import from_array
from weylwalk.model.coefficients import Amplitude, from_limbs
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.initial import point
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Grid
from weylwalk.model.layers import Absorb, Coin, Phase, Shift
from weylwalk.model.state import State
from weylwalk.model.walks import Layers, Weyl
from weylwalk.support.tables import Keys
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.methods.graphs.memory import graph_in_memory
from weylwalk_worker.methods.memory import record_in_memory, run_in_memory
from weylwalk_worker.methods.planner import Plan
from weylwalk_worker.selftest import reference

TOLERANCE = {"double": 1e-12, "single": 2e-5}
"""The largest error that is allowed, as a share of the largest number."""


@dataclass(frozen=True)
class Check:
    name: str
    precision: str
    run: Callable[[Backend], np.ndarray]
    expected: Callable[[], np.ndarray]
    tolerance: float


def _noise(*shape: int) -> np.ndarray:
    real, imaginary = np.random.default_rng(len(shape)).normal(size=(2, *shape))
    return (real + 1j * imaginary) / np.sqrt((real**2 + imaginary**2).sum())


def _transform(precision: str, shape: tuple[int, ...]) -> Check:
    """Forwards along two axes, and backwards along the third."""
    values = _noise(2, *shape).astype(np.complex128 if precision == "double" else np.complex64)

    def run(backend: Backend) -> np.ndarray:
        array = backend.upload(values.copy())
        for axis in (1, 2, 3):
            backend.spectra.fft(array, axis, inverse=axis == 2)
        return backend.to_host(array)

    def expected() -> np.ndarray:
        return np.fft.ifft(np.fft.fftn(values.astype(complex), axes=(1, 3)), axis=2, norm="forward")

    return Check(f"FFT of {' × '.join(map(str, shape))}", precision, run, expected, TOLERANCE[precision])


def _product(precision: str, size: int) -> Check:
    """Whole numbers whose sums use nearly every bit. The closed form needs such products to be exact."""
    dtype, bits = ("float64", 52) if precision == "double" else ("float32", 23)
    limit = int(np.sqrt(2**bits / size))
    left, right = np.random.default_rng(size).integers(0, limit, (2, 3, size, size))

    def run(backend: Backend) -> np.ndarray:
        factors = [backend.upload(factor.astype(dtype)) for factor in (left, right)]
        return backend.to_host(backend.xp.matmul(*factors))

    return Check(f"product of {size} × {size} matrices", precision, run, lambda: left @ right, 0)


def _observables(psi: np.ndarray, box: Grid) -> Keys:
    """Of a state that began with the norm 1. Both vectors are cut down to one entry: ⟨x⟩ and ⟨σ_y⟩."""
    line = (np.abs(psi) ** 2).sum(axis=0).reshape(box.shape[0], -1).sum(axis=1)
    norm = line.sum()
    spin = 2 * np.vdot(psi[0::2], psi[1::2]).imag / norm
    return {"norm": norm, "absorbed": 1 - norm, "mean": line @ box.coordinates(0) / norm, "spin": spin}


def _evolution(name: str, precision: str, start: State | None, **keys: object) -> Check:
    """The final state of a job, and what it observed. With no `start`, it is a point source."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeylwalkWarning)
        initial = start or point(spinor=[0.6, 0.8j])
        spec, inputs = prepare(initial, keys | {"precision": precision, "observe_every": keys["t"]})
    box = _box(spec, start)

    # How each observable is scaled to about 1. A torus has no mean that is as plain.
    scales = {
        "norm": 1,
        "absorbed": bool(spec.dynamics.absorbers),
        "mean": (not spec.period) / box.shape[0],
        "spin": spec.walk.size <= 4,
    }

    def flat(psi: np.ndarray, observed: Keys) -> np.ndarray:
        return np.append(psi / np.abs(psi).max(), [observed[key] * by for key, by in scales.items() if by])

    def run(backend: Backend) -> np.ndarray:
        result = run_in_memory(spec, inputs, Plan(spec.method, 0, 0, 0, backend.name), backend)
        last = {key: values[-1] for key, values in result._series().items()}
        last |= {key: last[key][entry] for key, entry in (("mean", 0), ("spin", 1)) if key in last}
        return flat(reference.dense(result.snapshot(), box), last)

    def expected() -> np.ndarray:
        first = start or from_array(np.array([0.6, 0.8j]).reshape(2, 1, 1, 1))
        psi = reference.stepped(spec, reference.dense(first, box), box)
        return flat(psi, _observables(psi, box))

    return Check(name, precision, run, expected, TOLERANCE[precision])


def _ensemble(name: str, precision: str, start: State, **keys: object) -> Check:
    """The observations of three members with disorder, and their mean distribution on a torus."""
    keys |= {"potential": {"kind": "disorder", "strength": 3}, "ensemble": {"realisations": 3}}
    spec, inputs = prepare(start, keys | {"precision": precision})
    box = _box(spec, start)

    def flat(p: np.ndarray, observed: Keys) -> np.ndarray:
        numbers = [observed[key] for key in ("norm", "absorbed", "spin")]
        return np.append(p / p.max(), [*numbers, np.divide(observed["mean"], box.shape[0])])

    def run(backend: Backend) -> np.ndarray:
        result = run_in_memory(spec, inputs, Plan("step", 0, 0, 0, backend.name), backend)
        last = {str(key): values.values[:, -1] for key, values in result.observe().items()}
        last |= {"mean": last["mean"][:, 0], "spin": last["spin"][:, 1]}
        return flat(result.distribution().values, last)

    def expected() -> np.ndarray:
        members = [reference.stepped(spec.member(n), reference.dense(start, box), box) for n in range(3)]
        each = [_observables(psi, box) for psi in members]
        p = (np.abs(members) ** 2).sum(axis=1).mean(axis=0)
        return flat(p, {key: [own[key] for own in each] for key in each[0]})

    return Check(name, precision, run, expected, TOLERANCE[precision])


def _box(spec: Evolution, start: State | None) -> Grid:
    """The torus; or all that the state can reach, so that nothing goes round."""
    ones = (1,) * spec.walk.axes
    if spec.period:
        return Grid(tuple(-(p // 2) for p in spec.period), ones, spec.period)
    extent = np.abs(start.sites()[0]).max(axis=0).tolist() if start else [0] * spec.walk.axes
    return Grid.within(ones, ones, [(-n - spec.t, n + spec.t) for n in extent])


def _amplitude(t: int, at: tuple[int, int, int]) -> Check:
    def run(backend: Backend) -> np.ndarray:
        (r,) = from_limbs(site_limbs(backend, t, [at]), t).tolist()
        return Amplitude(t, at, "+", tuple(r)).propagator

    stencil = Weyl().stencil()
    expected = partial(reference.weyl_propagator, stencil.hops, stencil.matrices, t, at)
    return Check(f"exact amplitude at t = {t}", "double", run, expected, 0)


def _graph(name: str, precision: str, t: int, **walk: object) -> Check:
    """The last state and success probability of a search, from a point."""
    (job,) = single_request(point(), {"t": t, "precision": precision, "walk": Graph.parse(walk)}).jobs
    spec = cast(GraphJob, job.spec)

    def run(backend: Backend) -> np.ndarray:
        record = record_in_memory(spec, Plan("step", 0, 0, 0, backend.name))
        result = graph_in_memory(spec, {}, record, backend)
        return np.append(result.snapshot().amplitudes, result._series()["success_probability"][-1])

    return Check(name, precision, run, partial(reference.searched, spec), TOLERANCE[precision])


def _state(components: int, *shape: int, spacing: int = 2) -> State:
    origin = [-2 * (n * spacing // 4) for n in shape]
    return from_array(_noise(components, *shape), origin=origin, spacing=spacing)


_LAYERS: Keys = {
    "walk": Layers(
        [
            Coin("rotation", "tanh(x/3) + atan2(y, x + 0.5)*cos(x*y)"),
            Shift([[1, 0], [-1, 0]]),
            Coin("hadamard", where="(x + t) % 3 == 0"),
            Shift([[0, 1], [0, -1]]),
            Phase(["random(x, y, t) + sin(x*t)", "exp(-density)*log(2 + abs(y*t))**1.5 + tan(x/(t + 9))"]),
            Absorb("sqrt(floor(abs(x)/2)/(t + 9))"),
        ]
    ),
    "vector_potential": ["0.1*t", "0.3*x"],
}


def _short(precision: str) -> Iterator[Check]:
    job = partial(_evolution, precision=precision)
    line: Keys = {
        "walk": {"kind": "dirac", "dimension": 1, "mass": 0.3},
        "start": _state(2, 600, spacing=1),
    }
    terms: Keys = {
        "potential": [{"kind": "linear", "gradient": [0.01]}, {"kind": "disorder", "strength": 1}],
        "absorber": {"x": [-280, 290], "width": 240},
        "nonlinearity": 20,
    }
    yield _transform(precision, (6, 7, 16))
    yield _product(precision, 33)
    yield job("Weyl step", start=_state(2, 4, 5, 9), t=3, method="step")
    yield job("Weyl jump", start=_state(2, 4, 5, 9), t=3, method="spectral", walk={"chirality": "-"})
    yield job("Weyl point source", start=None, t=7, method="spectral")
    yield job("Dirac step in 1+1, with every term", t=9, method="step", **line, **terms)
    yield job(
        "layers in 2+1, with every function", start=_state(2, 5, 9, spacing=1), t=3, method="step", **_LAYERS
    )
    yield job("Dirac jump in 1+1", t=9, method="spectral", **line)
    lossy = Layers([Coin("hadamard"), Shift([1, -1]), Absorb("x > 2")])
    around: Keys = {"t": 3, "lattice": {"period": [301]}, "walk": lossy}
    yield _ensemble("an ensemble in 1+1", precision, _state(2, 280, spacing=1), **around)
    yield _graph("search with loops", precision, 4, family="hypercube", size=9, marked=[3, 200], loops=0.3)
    yield _graph("search with a Fourier coin", precision, 5, family="tree", size=3, marked=4, coin="fourier")
    if precision == "double":
        yield job("Weyl path sum", start=None, t=7, method="pathsum")
        yield _amplitude(7, (3, -1, 1))


def _long(precision: str) -> Iterator[Check]:
    """Other walks, awkward lengths, and more sites than the kernels have threads."""
    job = partial(_evolution, precision=precision)
    torus: Keys = {
        "lattice": {"period": [16, 20, 4 * 4099]},
        "start": _state(2, 3, 4, 8000),
        "t": 1,
    }
    yield _transform(precision, (61, 90, 128))
    yield _product(precision, 200)
    for method, word in (("step", "step"), ("spectral", "jump")):
        yield job(f"Weyl {word} on a large torus", method=method, **torus)
        dirac = {"kind": "dirac", "mass": 0.4}
        yield job(f"Dirac {word} in 3+1", start=_state(4, 5, 6, 21), t=5, method=method, walk=dirac)
    grover = {"kind": "coined", "dimension": 3, "coin": "grover"}
    yield job("Grover step in 3+1", start=_state(6, 3, 4, 9, spacing=1), t=5, method="step", walk=grover)
    far = Layers([Coin("hadamard"), Shift([[1, 9, 0], [0, 0, -9]])])
    around: Keys = {"lattice": {"period": [6, 20, 22]}, "potential": {"kind": "disorder", "strength": 1}}
    yield job("long hops in 3+1", start=_state(2, 3, 4, 9, spacing=1), t=5, method="step", walk=far, **around)
    yield job("Grover jump in 3+1", start=_state(6, 3, 4, 9, spacing=1), t=5, method="spectral", walk=grover)
    plane = Layers([Coin("hadamard"), Shift([[1, 1], [-1, -1]]), Absorb("x > y")])
    around = {"t": 3, "lattice": {"period": [47, 41]}, "walk": plane}
    yield _ensemble("an ensemble past shared memory", precision, _state(2, 30, 30, spacing=1), **around)
    if precision == "double":
        yield job("Weyl path sum to t = 30", start=None, t=30, method="pathsum")
        yield _amplitude(24, (8, -6, 2))


def checks(*, short: bool) -> Iterator[Check]:
    for precision in TOLERANCE:
        yield from _short(precision)
        if not short:
            yield from _long(precision)
