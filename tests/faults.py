"""What the tests of the service do to it: damage to files, and the loss of the ledger."""

import os
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from processes import until


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def broker_of(cluster):
    return until(
        lambda: next((p for p in cluster.family(cluster.server) if _name(p).endswith("-server")), None)
    )


def _name(process):
    with suppress(psutil.Error):
        return process.name() if process.status() != psutil.STATUS_ZOMBIE else ""
    return ""


@contextmanager
def frozen(*processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


@contextmanager
def broker_killed(cluster):
    """Yields the folder of the broker's log. Afterwards `serve` starts the broker again."""
    broker = broker_of(cluster)
    with frozen(psutil.Process(cluster.server.pid)):
        broker.kill()
        until(lambda: not _name(broker))
        yield cluster.connection.parent / "broker" / "appendonlydir"
    cluster.client._ledger.settings()


def lose_the_ledger(cluster):
    with broker_killed(cluster) as log:
        shutil.rmtree(log)


def committed(cluster, job, kind):
    """The job's items of one kind in the ledger, in the order of time."""
    items = cluster.client._ledger.with_items(job.id)[1]
    return sorted((item for item in items if item["kind"] == kind), key=lambda item: item["t"])


def folder_of(cluster, job, item):
    return cluster.store / "jobs" / job.id / item["path"]


def a_chunk_of(folder):
    """The largest chunk of a stored group."""
    return max(sorted(folder.glob("*/c*")), key=lambda path: path.stat().st_size)


def files_below(folder):
    """Each file with its inode, which tells whether it has been written again."""
    found = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                found[Path(parent, name)] = Path(parent, name).stat().st_ino
    return found


def part_checkpoints(store):
    """The whole checkpoints of parts below a folder, in which a worker may be removing older ones."""
    groups = {path.parent for path in files_below(store) if path.name == "manifest.json"}
    return [group for group in groups if group.name == "part.zarr"]


def assert_same_result(result, expected):
    """The states agree to the last bit. Sums of a series depend on the number of threads."""
    result.verify()
    assert result.times == expected.times
    for t in result.times:
        if result.record["kind"] == "ensemble":
            assert np.array_equal(result.distribution(t), expected.distribution(t))
        elif result.record["kind"] == "graph":
            assert np.array_equal(result.snapshot(t).amplitudes, expected.snapshot(t).amplitudes)
        else:
            assert result.snapshot(t).sites()[1].tobytes() == expected.snapshot(t).sites()[1].tobytes()
    found = result.observe()
    series = expected.observe()
    assert np.array_equal(found["t"], series["t"])
    for name in series:
        np.testing.assert_allclose(found[name], series[name], rtol=1e-11, atol=1e-11)
