"""Running one job in a directory: alone, on ranks that it launches, or as one of a launcher's ranks."""

import json
import os
import socket
import threading
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial

from weylwalk.client.embedded import TemporaryHome
from weylwalk.client.submission import upload_states
from weylwalk.errors import DamagedError, InputError
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import kind_of
from weylwalk.model.layout import require_disk
from weylwalk.model.state import State
from weylwalk.queue.status import result_record
from weylwalk.results.result import Result
from weylwalk.store.local import LocalStore
from weylwalk.support.bar import Report
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.devices.resources import CPU_ONLY, Resources, local_resources
from weylwalk_worker.methods.compilation import note_compiled
from weylwalk_worker.methods.planner import Plan, make_plan
from weylwalk_worker.service.attempt import MAX_REPAIRS, Attempt
from weylwalk_worker.service.evolutions import EvolutionRun
from weylwalk_worker.service.graphs import GraphRun
from weylwalk_worker.service.joining import take_gpu
from weylwalk_worker.service.ranks import run_ranks
from weylwalk_worker.service.tenure import Tenure
from weylwalk_worker.service.upgrades import discard_outdated_work
from weylwalk_worker.standalone.ensembles import run_parts
from weylwalk_worker.standalone.journal import Journal


class _DamagedResult(DamagedError):
    """The result failed its last check. All ranks raise this together, so they can try again together."""


def _resources(spec: Evolution | GraphJob, team: Team) -> Resources:
    """In a team, the least that any rank has."""

    def own() -> Resources:
        if team.size > 1 and spec.device != "cpu":
            take_gpu(team)
        found = local_resources(without_gpu=CPU_ONLY if spec.device == "cpu" else "")
        return (
            replace(replace(found, rank_memory=0).of_each(team.local_size), threads=found.threads)
            if team.size > 1
            else found
        )

    shares = team.gather(own)
    if team.size == 1:
        return shares[0]
    memory = min(share.memory for share in shares)
    return replace(
        min(shares, key=lambda share: share.gpu_memory), memory=memory, ranks=team.size, rank_memory=memory
    )


def _record(journal: Journal, spec: Evolution | GraphJob, plan: Plan, timings: Keys) -> Keys:
    fields = {"kind": kind_of(spec), "state": "done", "reason": "", "worker": socket.gethostname()}
    values = {
        "t": spec.t,
        "priority": spec.priority,
        "spec": spec.plain(),
        "plan": asdict(plan),
        "timings": timings,
    }
    values |= {"attempts": journal.epoch, "submitted": journal.tries[0]["started"]}
    fields |= {name: json.dumps(value) for name, value in values.items()}
    return result_record(journal.job, fields, list(journal.items.values()))


def carry_out(
    spec: Evolution | GraphJob, store: LocalStore, lease: Tenure, team: Team = ALONE
) -> Keys | None:
    """Run the job to its end. The first rank's `lease` is a `Journal`, and it alone gets the result's record.

    The job's uploads are in the store. It goes on from whatever the journal has.
    """
    for _ in range(MAX_REPAIRS):
        try:
            return _try_once(spec, store, lease, team)
        except _DamagedResult as error:
            team.first(partial(lease.note_lost_work, f"damaged data has to be computed again: {error}"))
    return _try_once(spec, store, lease, team)


def _damage_in_result(store: LocalStore, journal: Journal) -> str:
    """Read back the result. Returns what is wrong with it, or an empty string."""
    try:
        Attempt(store, journal, list(journal.items.values())).require_sound_result()
    except DamagedError as error:
        return str(error)
    return ""


def _try_once(spec: Evolution | GraphJob, store: LocalStore, lease: Tenure, team: Team) -> Keys | None:
    started, journal = time.perf_counter(), lease if isinstance(lease, Journal) else None
    tries, items = team.first(lambda: journal and (journal.tries, list(journal.items.values()))) or ([], [])
    if team.size > 1 and isinstance(spec, GraphJob):
        raise InputError("ranks do not apply to a walk on a group or a graph: run it with no launcher")
    if team.size > 1 and kind_of(spec) == "evolution":
        spec = Evolution.parse(spec.plain() | {"ranks": team.size})
    # Methods round differently, so a job keeps the one that it began with.
    choosing = tries and isinstance(spec, Evolution) and spec.slabs == 1
    settled = spec.model_copy(update={"method": tries[0]["method"]}) if choosing else spec
    plan = make_plan(settled, _resources(spec, team))

    def begin() -> list[Keys]:
        assert journal
        own = Attempt(store, journal, items)
        if tries:
            # The journal of weylwalk 0.2 gives no version.
            discard_outdated_work(own, spec, tries[-1].get("package_version", "0.2"))
        else:
            require_disk(plan.disk, store.free_bytes(), spec)
        journal.begin(method=plan.method, package_version=__version__)
        own.sweep()
        return own.items

    lease.epoch = len(tries) + 1
    attempt = Attempt(store, lease, team.first(begin), team)
    if isinstance(spec, GraphJob):
        GraphRun(attempt, spec, lambda: False).run(load_backend(plan.device))
    elif spec.slabs > team.size:
        run_ranks(attempt, spec, plan.device, lambda: False)
    elif spec.ensemble:
        run_parts(attempt, spec, load_backend(plan.device))
    else:
        EvolutionRun(attempt, spec, plan.method, lambda: False).run(load_backend(plan.device))
    if damage := team.first(lambda: journal and _damage_in_result(store, journal)):
        raise _DamagedResult(damage)
    note_compiled(spec, plan)
    timings = attempt.timings | {"total": time.perf_counter() - started}
    return _record(journal, spec, plan, timings) if journal else None


def evolve_on_ranks(spec: Evolution, inputs: Mapping[str, State], report: Report) -> Result:
    def show(fields: Keys) -> None:
        report(fields["progress"], f"t = {fields['t_done']}/{spec.t}")

    home = TemporaryHome()
    store, job = LocalStore(home.path, keep_alive=home), os.urandom(8).hex()
    upload_states(inputs, store)
    record = carry_out(spec, store, Journal(home.path / "journal", job, threading.Event(), show))
    assert record
    return Result(record, store, f"jobs/{job}/")
