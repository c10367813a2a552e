#!/bin/bash
# One state on all the tasks of several nodes, with no service:
#     sbatch configs/ranks.sbatch JOB.toml /scratch/result
# The directory must be on a disk that all the nodes share. The job needs no `ranks`: it takes the tasks.
#
# If Slurm's MpiDefault is none, the ranks cannot find each other until srun is given --mpi. This does that:
#     SLURM_MPI_TYPE=pmix sbatch configs/ranks.sbatch JOB.toml /scratch/result
# Open MPI takes pmix, and MPICH and Intel MPI take pmi2. `srun --mpi=list` shows what there is.
#SBATCH --job-name=weylwalk
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@600
##SBATCH --gpus-per-node=4
set -uo pipefail

job=${1:?give the job file}
out=${2:?give the directory}

# The srun of Slurm 22.05 does not take this from its job.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

# Ten minutes before the time limit, SIGUSR1 makes the ranks write a checkpoint, and then this file.
# Their exit status of 75 would not do: srun kills the slower ones, and reports that instead.
paused=$out/.weylwalk/paused
rm -f -- "$paused"

srun --kill-on-bad-exit weylwalk evolve --out="$out" -- "$job"
status=$?

if [ -e "$paused" ]; then
    scontrol requeue "$SLURM_JOB_ID"
    exit 75
fi

# The ranks say this too, but Slurm may end them before they can.
if [ "$status" -ne 0 ] && [ -z "${SLURM_MPI_TYPE:-}" ] && scontrol show config | grep -E '^MpiDefault *= *(none|\(null\))' >/dev/null; then
    echo "If MPI did not start, give srun its interface, by --mpi or by SLURM_MPI_TYPE: pmix or pmi2" >&2
fi
exit "$status"
