"""Real MPI ranks against one process: the same bits in every state, and the same series."""

import os
import subprocess
import sys

import numpy as np
import pytest

import weylwalk as ww
from launchers import mpiexec
from no_gpu.host import HostRuntime
from no_gpu.stand_in import StandIn, needs_linux
from processes import ROOT
from ranked import JOBS, job_of
from tiers import exhaustive
from weylwalk.client.prepare import prepare
from weylwalk.model.layout import Layout
from weylwalk_worker.backends.cpu.backend import CpuBackend
from weylwalk_worker.backends.cuda.backend import CudaBackend
from weylwalk_worker.backends.team import Team
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.slabs import SlabSteps

pytestmark = pytest.mark.filterwarnings("ignore::weylwalk.errors.WeylwalkWarning")


def on_ranks(folder, ranks, device, names, env=None):
    command = [*mpiexec(ranks), sys.executable, ROOT / "tests/ranked.py", folder, device, *names]
    done = subprocess.run(command, env=os.environ | (env or {}), capture_output=True, text=True, timeout=280)
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert {path.stem: path.read_text() for path in folder.glob("*.json")} == {}
    return {name: ww.open_result(folder / name) for name in names}


def require_same(found, expected, name):
    assert found.times == expected.times, name
    for t in found.times:
        for block, own in zip(found.snapshot(t).blocks, expected.snapshot(t).blocks, strict=True):
            assert block.grid == own.grid and block.load().tobytes() == own.load().tobytes(), (name, t)
    if "observe_every" in job_of(name) or "absorber" in job_of(name):
        series = found.observe()
        for variable, own in expected.observe().items():
            scale = max(1, float(np.abs(own.fillna(0)).max()))
            np.testing.assert_allclose(
                series[variable], own, rtol=0, atol=1e-13 * scale, err_msg=f"{name}: {variable}"
            )


@pytest.mark.parametrize(("ranks", "seeds"), [(3, [10]), *exhaustive((2, range(6)), (3, [9, 11]))])
def test_on_cpus(tmp_path, evolve_on, ranks, seeds):
    results = on_ranks(tmp_path, ranks, "cpu", [*JOBS, *map(str, seeds)])
    for name, result in results.items():
        result.verify()
        require_same(result, evolve_on(CpuBackend(), job_of(name)), name)
    assert results["Weyl point"].record["timings"]["resumed_from"] == 8
    # The formula of docs/ranks.md. With 38 planes, 2 ranks go 2 steps between exchanges, and 3 ranks go 1.
    steps, planes = {2: (2, 4), 3: (1, 3)}[ranks]
    assert (
        results["Dirac in a field"].record["timings"]["halo_bytes"]
        == ranks * -(-13 // steps) * planes * 3 * 4 * 128
    )


@needs_linux
@pytest.mark.parametrize(("ranks", "aware"), [(3, "0"), (2, "1")], ids=["through pinned memory", "directly"])
def test_on_gpus(tmp_path, evolve_on, ranks, aware):
    gpu, names = (
        StandIn(tmp_path, devices=(None, None)),
        ["Dirac in a field", "a line with walls", "Weyl point"][:ranks],
    )
    results = on_ranks(tmp_path, ranks, "gpu", names, gpu.env | {"WEYLWALK_CUDA_AWARE": aware})
    for name, result in results.items():
        assert result.device == "gpu"
        require_same(result, evolve_on(CudaBackend(HostRuntime()), job_of(name)), name)
    assert sorted(path.name for path in gpu.home.glob("used-*")) == [
        f"used-{n}-{n % 2}" for n in range(ranks)
    ]


def test_a_gpu_steps_its_middle_while_the_halos_travel():
    class Watched(Team):
        size, reads_gpu_memory = 2, True

        def swap(self, outgoing, incoming):
            runtime.calls.append("swap")

    runtime, layout = HostRuntime(), Layout(prepare(job_of("Dirac in a field"), {"ranks": 2})[0])
    setting = Setting(layout.spec, layout, CudaBackend(runtime), {}, team=Watched())
    steps = SlabSteps(setting, layout.families[0])
    runtime.calls.clear()
    steps.advance(1, ())
    assert runtime.calls == ["synchronize", "sweep", "swap", "sweep", "sweep"]
