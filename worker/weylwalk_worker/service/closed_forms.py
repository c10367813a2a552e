"""Running the jobs of the closed forms that have no parts. A try that is cut short begins again."""

from functools import partial

from weylwalk.model.exact import AmplitudeJob, TableJob
from weylwalk.store import family
from weylwalk.store.table import write_amplitudes
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.exact.family_sites import family_amplitudes
from weylwalk_worker.exact.family_tables import Tabulation
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.tenure import Tenure


def _progress(lease: Tenure, t: int, done: float) -> None:
    lease.report(int(done * t), done)
    lease.check()


def run_amplitudes(attempt: Attempt[Tenure], spec: AmplitudeJob, backend: Backend) -> None:
    if attempt.of_kind("amplitudes"):
        return
    progress = partial(_progress, attempt.lease, spec.t)
    if spec.family:
        found = family_amplitudes(spec.family, spec.t, spec.sites, progress)
        attempt.publish("amplitudes", spec.t, partial(family.write_amplitudes, amplitudes=found))
    else:
        limbs = site_limbs(backend, spec.t, spec.sites, progress)
        attempt.publish("amplitudes", spec.t, partial(write_amplitudes, spec=spec, limbs=limbs))


def run_family_table(attempt: Attempt[Tenure], spec: TableJob, backend: Backend) -> None:
    assert spec.family
    if attempt.of_kind("table"):
        return
    work = Tabulation(backend, spec.family, spec.t, spec.grid, partial(_progress, attempt.lease, spec.t))
    propagator, limbs = work.compute(exact=spec.exact)
    attempt.publish(
        "table", spec.t, partial(family.write_table, spec=spec, propagator=propagator, limbs=limbs)
    )
