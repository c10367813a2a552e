"""Workers and clients of the released versions, taken from the git history, beside those of today."""

import io
import json
import subprocess
import sys
import tarfile

import numpy as np
import pytest

import weylwalk as ww
from faults import assert_same_result, committed
from processes import ONE_THREAD, ROOT, Cluster, until
from weylwalk.client.compatibility import release_needed
from weylwalk.client.prepare import prepare
from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.queue.releases import is_at_least
from weylwalk_worker import evolve

COMMITS = {"0.1.0": "e0e8df4", "0.2.0": "ab1f4e3"}
RING = {"t": 9, "observe_every": 1, "walk": {"kind": "coined"}, "lattice": {"period": [6]}, "device": "cpu"}
SPLIT_STEP = ww.Layers([ww.Coin("hadamard"), ww.Shift([1, 0]), ww.Phase("5*density"), ww.Shift([0, -1])])


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """For each version, the environment in which a process imports that release."""
    found = {}
    for version, commit in COMMITS.items():
        archive = subprocess.run(
            ["git", "archive", commit, "client", "worker"], cwd=ROOT, capture_output=True
        )
        if archive.returncode:
            pytest.skip("the releases are taken from the git history, which this copy lacks")
        home = tmp_path_factory.mktemp(commit)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(home, filter="data")
        found[version] = {"PYTHONPATH": f"{home / 'client'}:{home / 'worker'}"} | ONE_THREAD
    return found


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as started:
        started.serve("--workers=0")
        yield started


def python(code, environment, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_versions_are_compared_by_their_numbers():
    assert (
        is_at_least("0.10.0", "0.3") and is_at_least("0.3.0.dev1", "0.3") and not is_at_least("0.2.9", "0.3")
    )


def test_the_first_release_accepts_the_jobs_that_are_offered_to_it(releases):
    starts = (ww.point(at=[2, 0, 4], spinor=[1, 1j]), np.full((2, 2, 2, 2), 0.25))
    keys = {"t": 4, "snapshot_every": 2, "region": {"z": [0, 4]}, "precision": "single", "name": "a"}
    specs = [("evolution", prepare(start, keys)[0]) for start in starts]
    specs.append(("table", TableJob.parse({"t": 3, "exact": True, "region": {"x": [1, 1]}})))
    specs.append(("amplitude", AmplitudeJob.parse({"t": 3, "sites": [[1, 1, 1]], "chirality": "-"})))
    assert [release_needed(spec) for _, spec in specs] == [None] * 4
    code = "import sys, json; from weylwalk.model.exact import parse_spec\n"
    code += "print(len([parse_spec(kind, keys) for kind, keys in json.loads(sys.argv[1])]))"
    assert (
        python(code, releases["0.1.0"], json.dumps([(kind, spec.plain()) for kind, spec in specs])) == "4\n"
    )


def test_old_workers_leave_new_jobs_alone(cluster, releases):
    client = cluster.client
    for environment in releases.values():
        cluster.entry(cluster.worker("--device=cpu", env=environment))
    assert {"0.1.0", "0.2.0"} <= set(cluster.cli("workers").stdout.split())
    jobs = [
        client.submit(ww.point(), **RING),
        client.submit(ww.point(), **RING, ensemble={"realisations": 3}),
        client.submit(ww.gaussian(2), t=3, walk=SPLIT_STEP),
        client.table(3, dimension=2),
    ]
    assert "waiting for a worker of weylwalk 0.3 or later" in jobs[0].status().reason

    # An idle worker looks through its queue each time that it announces itself.
    ledger = client._ledger
    since = ledger.now()
    until(lambda: all(worker["expires"] > since + 3.5 for worker in client.workers()))
    assert [job.status().state for job in jobs] == ["queued"] * 4
    ledger._redis.hset(f"weylwalk:job:{jobs[-1].id}", "needs", "99.0")
    cluster.crew(1)
    for job in jobs[:-1]:
        assert (job.wait(60).state, job.status().worker) == ("done", cluster.workers[0].name)
    assert "weylwalk 99.0 or later" in jobs[-1].status().reason


@pytest.mark.exhaustive
def test_an_old_client_submits_cancels_and_deletes(cluster, releases, tmp_path):
    client = cluster.client
    ours = client.submit(ww.point(), **RING)
    code = f"""
import sys, weylwalk as ww
client = ww.Client(sys.argv[1])
client.job("{ours.id}").cancel()
print(client.map(ww.point(), {{"t": [1, 2]}}).id)
"""
    batch = client.job(python(code, releases["0.2.0"], cluster.connection).strip())
    until((cluster.store / "batches" / batch.id / "batch.json").exists)
    cluster.crew(1)
    assert batch.wait(60).state == "done" and ours.status().state == "cancelled"
    assert not client._ledger.queued_ids(0, 9)
    laptop = tmp_path / "laptop.toml"
    laptop.write_text(cluster.connection.read_text().replace(str(cluster.store), "/no/such/store"))
    python(
        f"import sys, weylwalk as ww; ww.Client(sys.argv[1]).job('{batch.id}').delete()",
        releases["0.2.0"],
        laptop,
    )
    assert "jobs: none" in cluster.cli("recover").stdout
    until(lambda: not (cluster.store / "batches" / batch.id).exists())


@pytest.mark.parametrize(
    ("version", "start", "keys", "restarts"),
    [
        ("0.1.0", ww.point(), RING, True),
        ("0.2.0", ww.point(), RING, False),
        ("0.2.0", ww.gaussian(2), RING | {"walk": SPLIT_STEP}, True),
    ],
    ids=["a torus from 0.1", "a torus from 0.2", "a split step from 0.2"],
)
def test_work_that_an_earlier_release_got_wrong_is_not_continued(shared, version, start, keys, restarts):
    """A finished job is made to look as if that release had left it at its first snapshot."""
    job = shared.client.submit(start, **keys, snapshots=[4], method="step")
    job.wait(60)
    expected = job.fetch(shared.directory / job.id)
    redis = shared.client._ledger._redis
    for kind in ("snapshot", "series"):
        redis.hdel(f"weylwalk:items:{job.id}", f"{kind}:9")
        (shared.store / "jobs" / job.id / "commits" / f"{kind}-9.json").unlink()
    (shared.store / "jobs" / job.id / "result.json").unlink()
    redis.hset(f"weylwalk:job:{job.id}", mapping={"state": "cancelled", "package_version": version})
    job.retry()
    assert_same_result(job.result(60), expected)
    assert committed(shared, job, "series")[0]["path"].startswith("e2" if restarts else "e1")
    assert (f"since weylwalk {version}" in job.status().reason) == restarts


@pytest.mark.exhaustive
@pytest.mark.parametrize("version", COMMITS)
def test_an_old_service_still_runs_the_free_weyl_walk(processes, releases, version):
    state = np.full((2, 2, 2, 2), 0.25)
    job = processes.serve(env=releases[version]).submit(state, t=5, device="cpu")
    result = job.result(300)
    assert result.record["package_version"] == version
    assert np.abs(result.snapshot().sites()[1] - evolve(state, t=5).snapshot().sites()[1]).max() < 1e-14
