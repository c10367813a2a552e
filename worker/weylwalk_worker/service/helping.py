"""Taking parts of a job that another worker leads."""

from contextlib import suppress

from weylwalk.errors import StoreError, UnreachableError, WeylwalkError, log
from weylwalk.model.exact import TableJob
from weylwalk.model.job import Evolution
from weylwalk.store.base import Store
from weylwalk_worker.backends.loader import load_backend
from weylwalk_worker.service.ensembles import leased_work
from weylwalk_worker.service.lease import PartLease
from weylwalk_worker.service.picking import Pick
from weylwalk_worker.service.sharing import Colleagues, Stint, Work, remove_parts
from weylwalk_worker.service.tables import TableWork
from weylwalk_worker.service.tenure import Fenced, Interrupted


def _take_parts(pick: Pick, hold: PartLease, store: Store, colleagues: Colleagues) -> None:
    spec, backend = pick.spec, load_backend(pick.plan.device)
    work: Work
    if isinstance(spec, TableJob):
        work = TableWork(spec, store, backend, hold.check_not_stopped_or_overtaken)
    else:
        assert isinstance(spec, Evolution)
        work = leased_work(spec, hold, store, backend, colleagues)
    Stint(hold, store, colleagues, backend.name).help(work)


def help_with(pick: Pick, hold: PartLease, store: Store, colleagues: Colleagues) -> bool:
    """Returns whether it went well. A helper never fails a job: if the job is at fault, its lead will see."""
    log.info("%s helps with %s", colleagues.name, pick.job)
    try:
        _take_parts(pick, hold, hold.store, colleagues)
    except (Interrupted, Fenced):
        pass
    except UnreachableError:
        raise
    except Exception as error:
        foreseen = isinstance(error, WeylwalkError | MemoryError)
        log.warning("%s stops helping with %s: %s", colleagues.name, pick.job, error, exc_info=not foreseen)
        return False
    finally:
        # What it wrote after the job had ended.
        with suppress(StoreError):
            if hold.ledger.was_deleted(pick.job):
                store.remove(f"jobs/{pick.job}")
            elif hold.ledger.job(pick.job).get("state") == "done":
                remove_parts(store, pick.job)
    return True
