"""Every kernel compiles for real GPUs, and stepping leaves the device alone."""

import inspect
import re
import sys
from collections import Counter

import pytest

import weylwalk as ww
from no_gpu.compiled import CUPY_ADDS, resources_used, steps_and_glance, sweep_and_probe
from no_gpu.host import HostRuntime, all_kernels, kernel_names
from tiers import exhaustive
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.cuda.sources import source
from weylwalk_worker.backends.cuda.stepping.emitter import table_source
from weylwalk_worker.devices.gpus import raised_by_gpu
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.step import Steps

OLDEST = "sm_75"
LATER = ["sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120"]
BUILT_IN = [
    ww.Weyl(),
    ww.Weyl(dimension=2),
    *(ww.Dirac(0.5, dimension=d) for d in (1, 2, 3)),
    *(
        ww.Coined(d, "grover", shift)
        for d, shift in zip((1, 2, 3), ("moving", "flip-flop", "moving"), strict=True)
    ),
]
needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux alone")


def every_source():
    """For each built-in walk, and where only the number of components matters, for 8 and 16 too."""
    yield source("residues")
    yield table_source([Scope().formula("phi", "sin(x*y) + random(z)").re])[0]
    for precision in ("double", "single"):
        yield from (source(file, precision == "double") for file in ("weyl_modes", "gather"))
        yield from (source("walk_modes", precision == "double", size) for size in (2, 4, 6, 8, 16))
        for walk in BUILT_IN:
            yield from sweep_and_probe(walk=walk, precision=precision)
    for walk in (ww.Weyl(), ww.Dirac(0.5)):
        yield sweep_and_probe(walk=walk, potential={"kind": "linear", "gradient": [1, 2, 3]})[0]
    yield from steps_and_glance(walk=ww.Coined(), potential={"kind": "formula", "phi": "random(x, t)"})
    yield from steps_and_glance(walk=ww.Coined(2), precision="single")


def compiled_with_no_spills(sources, architecture):
    """The names of their kernels."""
    compiled = set()
    for text in dict.fromkeys(sources):
        used = resources_used(text, architecture)
        for name in kernel_names(text):
            # The sine of a large angle takes a few words of stack.
            assert used[name].spills == 0 and used[name].stack <= 64, (
                name,
                text.splitlines()[:12],
                used[name],
            )
            compiled.add(name)
    return compiled


@needs_nvrtc
@pytest.mark.parametrize("architecture", [OLDEST, *exhaustive(*LATER)])
def test_every_kernel_compiles_with_no_spills(architecture):
    assert compiled_with_no_spills(every_source(), architecture) == all_kernels()


@needs_nvrtc
@pytest.mark.parametrize("architecture", LATER)
def test_the_kernels_with_the_most_registers_do_not_spill(architecture):
    field = {"kind": "linear", "gradient": [1, 2, 3]}
    sweeps = [sweep_and_probe(walk=ww.Dirac(0.5), potential=field)[0], sweep_and_probe(walk=BUILT_IN[-1])[0]]
    assert compiled_with_no_spills(sweeps, architecture) == {"sweep", "collect"}


@needs_nvrtc
def test_every_operation_of_formulas_compiles():
    layers = [
        ww.Phase(f"{name}(x*t)")
        for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "floor")
    ]
    inverses = "asin(x*t) + acos(x*t) + atan(x*t) + asinh(x*t) + acosh(x*t) + atanh(x*t)"
    layers += [ww.Phase(f"{inverses} + sinh(x*t)*cosh(x*t) + erf(x*t) + log10(x*t) + round(normal(x, t))")]
    layers += [ww.Absorb("atan2(x, t) % 2 + density**0.5 + random(x, t)"), ww.Shift([[9, 9, 9], [0, 0, -9]])]
    for text in sweep_and_probe(walk=ww.Layers(layers), precision="single", measure={"m": "1/(x*y)"}):
        assert set(kernel_names(text)) <= set(resources_used(text, "sm_80"))


@needs_nvrtc
def test_cupy_still_adds_those_options():
    """Its own call of NVRTC needs a device."""
    from cupy.cuda import compiler

    assert all(f"options += ({option!r},)" in inspect.getsource(compiler) for option in CUPY_ADDS)


@needs_nvrtc
def test_a_spill_would_be_seen():
    text = re.sub(r"#define DEPTH \d+", "#define DEPTH 12", sweep_and_probe(walk=ww.Dirac(0.5))[0])
    assert resources_used(text, "sm_80")["sweep"].spills > 0


@pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux alone")
def test_cupy_has_every_function_that_stands_in_for_it():
    import cupy

    assert all(hasattr(cupy, name) for name in HostRuntime.xp.names)
    assert all(hasattr(cupy.fft, name) for name in HostRuntime.fft.names)
    assert all(
        map(callable, (cupy.cuda.alloc_pinned_memory, cupy.cuda.Stream.synchronize, cupy.cuda.Device.use))
    )
    assert "get(self, stream=None, order='C', out=None" in cupy.ndarray.get.__doc__
    assert "set(self, arr, stream=None" in cupy.ndarray.set.__doc__
    assert callable(cupy.fft.config.get_plan_cache)
    pool, pinned = cupy.get_default_memory_pool(), cupy.get_default_pinned_memory_pool()
    assert all(
        map(callable, (pool.used_bytes, pool.free_bytes, pool.free_all_blocks, pinned.free_all_blocks))
    )
    errors = (cupy.cuda.memory.OutOfMemoryError(1, 2), cupy.cuda.runtime.CUDARuntimeError(719))
    assert all(raised_by_gpu(error) for error in errors) and not raised_by_gpu(MemoryError())


def test_the_host_waits_for_a_batch_and_not_for_each_step_or_observation(evolve_on):
    def calls(t):
        runtime, keys = HostRuntime(), {"walk": ww.Coined(2), "absorber": {"x": [-9, 9], "width": 2}}
        evolve_on(
            CudaBackend(runtime), ww.point(), t=t, observe_every=1, lattice={"period": [20, 20]}, **keys
        )
        return Counter(runtime.calls)

    few, many = calls(4), calls(24)
    assert (few["sweep"], many["sweep"]) == (4, 24)
    assert few["to_host"] == many["to_host"] and few["synchronize"] == many["synchronize"]


@pytest.mark.parametrize(
    ("walk", "period", "share"),
    [(ww.Weyl(), [104] * 3, 0.5), (ww.Dirac(0.3), [56] * 3, 0.75), (ww.Coined(2), [200, 960], 0.4)],
)
def test_a_sweep_moves_fewer_bytes_than_one_pass_for_each_step(walk, period, share):
    keys = {"initial": ww.plane_wave([0] * len(period)), "walk": walk, "lattice": {"period": period}}
    runtime, layout = HostRuntime(), Layout(Evolution.parse({"t": 6, **keys}))
    for family in layout.families:
        Steps(Setting(layout.spec, layout, CudaBackend(runtime, 8), {}), family).advance(6, ())
    one_pass = 2 * layout.state_bytes(0)
    assert one_pass / 8 < runtime.traffic["sweep"] / 6 < share * one_pass
