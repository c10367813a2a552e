"""Carrying out one job that has been claimed, and telling the ledger how it ended."""

import json
import time
from contextlib import suppress
from dataclasses import asdict

from weylwalk.errors import DamagedError, InputError, StoreError, UnreachableError, WeylwalkError, log
from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import kind_of
from weylwalk.queue.copying import copy_to_store
from weylwalk.queue.ledger import Fields
from weylwalk.queue.status import result_record
from weylwalk.store.base import Store
from weylwalk.store.group import Group
from weylwalk.store.items import commit_name, result_items
from weylwalk.store.journal import JobJournal
from weylwalk.store.records import RECORD, encode_record
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.devices.gpus import error_text, raised_by_gpu
from weylwalk_worker.methods.compilation import note_compiled
from weylwalk_worker.service.attempt import MAX_REPAIRS, Attempt
from weylwalk_worker.service.closed_forms import run_amplitudes, run_family_table
from weylwalk_worker.service.device import release_gpu
from weylwalk_worker.service.ensembles import run_ensemble
from weylwalk_worker.service.evolutions import EvolutionRun
from weylwalk_worker.service.graphs import GraphRun
from weylwalk_worker.service.lease import Lease
from weylwalk_worker.service.picking import Pick
from weylwalk_worker.service.ranks import RankDied, RankGpuFailed, run_ranks
from weylwalk_worker.service.sharing import Colleagues, remove_parts
from weylwalk_worker.service.tables import run_table
from weylwalk_worker.service.tenure import Fenced, Interrupted
from weylwalk_worker.service.upgrades import discard_outdated_work


class Run:
    def __init__(self, pick: Pick, lease: Lease, store: Store, colleagues: Colleagues) -> None:
        self._job, self._spec, self._plan = pick.job, pick.spec, pick.plan
        self._lease, self._ledger, self._store = lease, lease.ledger, store
        self._colleagues = colleagues

    def carry_out(self) -> None:
        try:
            self._complete()
        except Interrupted as stop:
            self._hand_back(str(stop))
        except UnreachableError as error:
            self._hand_back(f"waiting for the store: {error}")
        except DamagedError as error:
            self._repair(error)
        except Fenced:
            self._withdraw()
        except RankDied as error:
            log.warning("%s %s", self._job, error)
            self._after_release(self._ledger.bury(self._lease.claim, str(error)))
        except Exception as error:
            if raised_by_gpu(error) or isinstance(error, RankGpuFailed):
                self._gpu_failed(error)
            else:
                self._fail(error)

    def _begin(self) -> tuple[Fields, Attempt[Lease]]:
        """Note the plan, and find what earlier tries have stored. Returns the job's fields too."""
        lease = self._lease
        fields, items = self._ledger.with_items(self._job)
        if fields.get("token") != lease.claim.token:
            raise Fenced
        if json.loads(fields.get("plan", "{}")).get("device") != self._plan.device:
            fields["plan"] = json.dumps(asdict(self._plan))
        # A first try has nothing to reconcile: the claim would have had a later epoch.
        attempt = Attempt(lease.store, lease, lease.reconcile(items) if lease.epoch > 1 else items)
        discard_outdated_work(attempt, self._spec, fields.get("package_version", __version__))
        fields["package_version"] = __version__
        if "batch" in fields and "revision" not in fields:
            # Nobody else is copying this entry, so each job of a sweep can spare a write to the ledger.
            lease.renew(plan=fields["plan"], package_version=__version__)
            lease.check_held()
            lease.journal.write_entry(fields)
        else:
            lease.note(plan=fields["plan"], package_version=__version__)
        attempt.sweep()
        return fields, attempt

    def _complete(self) -> None:
        job, plan, lease, started = self._job, self._plan, self._lease, time.perf_counter()
        with lease:
            fields, attempt = self._begin()
            self._compute(attempt)
            attempt.require_sound_result()
            timings = attempt.timings | {"total": time.perf_counter() - started}
            final = {"t_done": self._spec.t, "progress": 1, "timings": timings}
            fields |= {key: json.dumps(value) for key, value in final.items()}
            lease.check_held()
            # With this record the job's directory opens as a result even if the ledger is lost.
            record = encode_record(result_record(job, fields | {"state": "done"}, attempt.items))
            attempt.store.put(f"{attempt.prefix}/{RECORD}", record)
            self._fill_gaps_in_ledger(attempt)
        if not self._ledger.finish(lease.claim, "done", "", final):
            raise Fenced
        self._tidy_up(attempt.items)
        note_compiled(self._spec, plan)
        log.info("%s is done: %s on the %s, %.3g s", job, plan.method, plan.device.upper(), timings["total"])

    def _fill_gaps_in_ledger(self, attempt: Attempt[Lease]) -> None:
        """Commit again what the ledger lacks: a broker that restarts may lose commits, yet keep the claim."""
        listed = {commit_name(item): item for item in self._ledger.with_items(self._job)[1]}
        self._lease.recommit(
            [item for item in result_items(attempt.items) if listed.get(commit_name(item)) != item]
        )

    def _tidy_up(self, items: list[Keys]) -> None:
        """Remove the checkpoints and the parts of a job that is done. `gc` finds whatever this misses."""
        journal = JobJournal(self._store, self._job)
        with suppress(StoreError):
            for item in items:
                if item["kind"] == "checkpoint":
                    journal.forget(item)
            if kind_of(self._spec) == "ensemble":
                remove_parts(self._store, self._job)
        Attempt(self._store, self._lease, items).sweep(done=True)

    def _compute(self, attempt: Attempt[Lease]) -> None:
        spec = self._spec
        if isinstance(spec, Evolution) and spec.slabs > 1:
            run_ranks(attempt, spec, self._plan.device, self._colleagues.outranked)
            return
        backend = load_backend(self._plan.device)
        if isinstance(spec, TableJob) and spec.family:
            run_family_table(attempt, spec, backend)
        elif isinstance(spec, TableJob):
            run_table(attempt, spec, backend, self._colleagues)
        elif isinstance(spec, AmplitudeJob):
            run_amplitudes(attempt, spec, backend)
        elif isinstance(spec, GraphJob):
            GraphRun(attempt, spec, self._colleagues.outranked).run(backend)
        elif spec.ensemble:
            run_ensemble(attempt, spec, backend, self._colleagues)
        else:
            EvolutionRun(attempt, spec, self._plan.method, self._colleagues.outranked).run(backend)

    def _after_release(self, state: str) -> None:
        if state == "queued":
            self._colleagues.call()
        elif state:
            self._copy_entry()
        else:
            self._withdraw()

    def _copy_entry(self) -> None:
        """Note in the journal that the job has ended. If that fails now, it is tried again later."""
        with suppress(StoreError, InputError):
            copy_to_store(self._ledger, self._store, self._job)

    def _hand_back(self, reason: str, **fields: str) -> None:
        log.info("%s: %s", self._job, reason)
        self._after_release(self._ledger.release(self._lease.claim, reason, fields))

    def _damage_in_uploads(self) -> DamagedError | None:
        """What is wrong with the job's uploads, if anything. No worker can compute those again."""
        with suppress(UnreachableError):
            for upload in self._ledger.uploads_of([self._job]):
                try:
                    Group(self._store, f"uploads/{upload}").verify()
                except DamagedError as error:
                    return error
        return None

    def _repair(self, error: DamagedError) -> None:
        """Hand back a job that has met damage, so that its next try computes what is marked or missing."""
        repairs = int(self._ledger.job(self._job).get("repairs", 0)) + 1
        if upload_error := self._damage_in_uploads():
            self._fail(StoreError(f"an input cannot be read, so submit the job again: {upload_error}"))
        elif repairs > MAX_REPAIRS:
            self._fail(error)
        else:
            lost_work = f"damaged data had to be computed again: {error}"[:1000]
            self._hand_back("queued again, to mend its data", repairs=str(repairs), lost_work=lost_work)

    def _gpu_failed(self, error: Exception) -> None:
        """A dead GPU counts as a death, since the job may be what kills it."""
        reason = f"the GPU failed: {error if isinstance(error, RankGpuFailed) else error_text(error)}"
        if release_gpu():
            self._after_release(self._ledger.bury(self._lease.claim, f"lost its GPU: {error_text(error)}"))
        elif self._spec.device == "auto":
            self._hand_back(reason, gpu_failure=reason)
        else:
            self._fail(WeylwalkError(reason))

    def _fail(self, error: Exception) -> None:
        foreseen = isinstance(error, WeylwalkError)
        if isinstance(error, MemoryError):
            reason = f"the worker ran out of memory: {error}"
        else:
            reason = str(error) if foreseen else f"{type(error).__name__}: {error}"
        if self._ledger.finish(self._lease.claim, "failed", " ".join(reason.split())[:1000], {}):
            log.error("%s failed: %s", self._job, reason, exc_info=None if foreseen else error)
            self._copy_entry()
        else:
            self._withdraw()

    def _withdraw(self) -> None:
        log.warning("%s is no longer this worker's: fenced off at epoch %d", self._job, self._lease.epoch)
        if self._ledger.was_deleted(self._job):
            with suppress(StoreError):
                self._store.remove(f"jobs/{self._job}")
        elif not self._ledger.has_held(self._job):
            log.error("the ledger has lost %s, whose data is kept: run `weylwalk recover`", self._job)
