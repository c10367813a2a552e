#!/bin/bash
# One state on all the tasks of several nodes, with no service:
#     sbatch configs/ranks.sbatch JOB.toml /scratch/result
# The directory must be on a disk that all the nodes share. The job needs no `ranks`: it takes the tasks.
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

# Ten minutes before the time limit, SIGUSR1 makes the ranks write a checkpoint and exit with status 75.
srun --kill-on-bad-exit weylwalk evolve "${1:?give the job file}" --out "${2:?give the directory}"
status=$?
if [ "$status" -eq 75 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
