"""The directory of `weylwalk evolve`: an earlier release's journal, damage, and a second command."""

import shutil

import numpy as np

import weylwalk as ww
from faults import a_chunk_of, flip_a_bit, part_checkpoints
from processes import WEYLWALK, cli, job_file, until
from reference import DATA
from weylwalk_worker import evolve

SAMPLE = DATA / "evolve1"


def test_a_version_1_journal_resumes_and_its_damaged_series_is_mended(tmp_path):
    work = shutil.copytree(SAMPLE / "work", tmp_path / ".weylwalk")
    flip_a_bit(a_chunk_of(min(work.glob("store/jobs/*/e1/series/*"))))
    errors = cli("evolve", SAMPLE / "job.toml", "--out", tmp_path).stderr
    assert "damaged data has to be computed again" in errors
    result = ww.open_result(tmp_path)
    result.verify()
    expected = evolve(SAMPLE / "job.toml")
    assert np.abs(result.snapshot().sites()[1] - expected.snapshot().sites()[1]).max() < 1e-9
    assert np.array_equal(result.observe()["t"], expected.observe()["t"])
    assert np.abs(result.observe()["mean"] - expected.observe()["mean"]).max() < 1e-9


def test_a_version_1_journal_resumes_from_its_checkpoint(tmp_path):
    work = shutil.copytree(SAMPLE / "work", tmp_path / ".weylwalk")
    (checkpoint,) = work.glob("store/jobs/*/e1/checkpoints/*")
    cli("evolve", SAMPLE / "job.toml", "--out", tmp_path)
    assert ww.open_result(tmp_path).record["timings"]["resumed_from"] == int(checkpoint.stem[1:])


def test_no_other_command_takes_the_directory_of_a_live_one(processes, shared, tmp_path):
    path = job_file(tmp_path, t=10**12, walk={"kind": "coined"}, lattice={"period": [6]}, method="step")
    out = tmp_path / "out"
    live = processes.start(*WEYLWALK, "evolve", path, "--out", out)
    until(lambda: "t = " in processes.log.read_text())
    assert "is at work in" in cli("run", path, "--out", out, "--overwrite", status=2).stderr
    job = shared.client.submit(ww.point(), t=1)
    assert "is at work in" in shared.cli("fetch", job.id, "--out", out, "--overwrite", status=2).stderr
    live.terminate()
    assert live.wait(60) == 75 and list(out.glob(".weylwalk/store/jobs/*/e1/checkpoints/*"))


def test_a_resumed_ensemble_that_is_refused_keeps_its_checkpoints(processes, tmp_path):
    keys = {"t": 10**12, "walk": {"kind": "coined"}, "lattice": {"period": [6]}, "checkpoint_seconds": 0.1}
    path = job_file(tmp_path, **keys, ensemble={"realisations": 2})
    out = tmp_path / "out"
    live = processes.start(*WEYLWALK, "evolve", path, "--out", out)
    until(lambda: part_checkpoints(out))
    live.terminate()
    assert live.wait(60) == 75
    assert "of memory" in cli("evolve", path, "--out", out, status=2, env={"WEYLWALK_MEMORY": "1e6"}).stderr
    assert part_checkpoints(out)


def test_a_series_with_a_piece_that_nobody_lists_is_completed(tmp_path):
    work = shutil.copytree(SAMPLE / "work", tmp_path / ".weylwalk")
    lines = (work / "journal").read_text().splitlines()
    (work / "journal").write_text("\n".join(line for line in lines if "series:150000" not in line))
    cli("evolve", SAMPLE / "job.toml", "--out", tmp_path)
    assert ww.open_result(tmp_path).observe()["t"].values.tolist() == [*range(0, 600_001, 50_000)]
