#!/bin/bash
# One weylwalk worker for each GPU of the allocation, or one for its CPUs. For eight nodes' worth:
#     sbatch --array=1-8 configs/worker.sbatch /shared/weylwalk/connection.toml
#SBATCH --job-name=weylwalk
#SBATCH --cpus-per-task=8
#SBATCH --mem=64G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
##SBATCH --gres=gpu:1
set -euo pipefail

weylwalk worker --connect "${1:?give the connection file}" &
worker=$!

# On SIGTERM the worker checkpoints and hands its job back.
stop() { kill -TERM "$worker" && wait "$worker"; }

# Five minutes before the time limit. Slurm does not requeue a job that ends by itself, so this one asks.
trap 'stop || true; scontrol requeue "$SLURM_JOB_ID"; exit 0' USR1
# After scancel, or when preempted.
trap 'stop; exit 0' TERM
wait "$worker"
