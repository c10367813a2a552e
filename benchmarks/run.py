"""Run the benchmarks, all or those named, and print the table of docs/performance.md."""

import sys
from pathlib import Path

import closed_form
import cuda_counts
import dashboard
import ensembles
import family
import graphs
import jobs
import kernels
import peers
import planner
import ranks
import steps

BENCHMARKS = (
    steps.weyl_step,
    steps.other_steps,
    steps.jax_scans,
    steps.observations,
    steps.step_memory,
    steps.first_use,
    ensembles.ensembles,
    ensembles.ensemble_scaling,
    ranks.rank_speed,
    ranks.rank_memory,
    peers.weyl,
    kernels.observing,
    kernels.spectral,
    planner.planner,
    closed_form.closed_form,
    family.family,
    peers.grover,
    graphs.graphs,
    kernels.gpu,
    cuda_counts.cuda_counts,
    jobs.start_up,
    jobs.memory,
    jobs.exact_jobs,
    jobs.many_jobs,
    jobs.cancelled_sweep,
    dashboard.dashboard,
    jobs.soak,
)


def main(names: list[str]) -> int:
    known = [benchmark.__name__ for benchmark in BENCHMARKS]
    if not set(names) <= {*known, "costs"}:
        print(f"the benchmarks are: {' '.join(known)} costs", file=sys.stderr)
        return 2
    print("| work | measured | figure | target |\n| --- | --- | --- | --- |")
    missed = False
    for benchmark in BENCHMARKS:
        for row in benchmark() if benchmark.__name__ in (names or known) else ():
            missed |= row.met is not None and not row.met
            mark = " **missed**" if row.met is not None and not row.met else ""
            print(f"| {row.work} | {row.measured} | {row.figure} | {row.target}{mark} |", flush=True)
    if not names or "costs" in names:
        planner.draw_costs(Path(__file__).parent.parent / "docs" / "images" / "cost.png")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
