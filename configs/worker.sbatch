#!/bin/bash
# One weylwalk worker for each GPU of the allocation, or one for its CPUs. For eight nodes' worth:
#     sbatch --array=1-8 configs/worker.sbatch /shared/weylwalk/connection.toml
#SBATCH --job-name=weylwalk
#SBATCH --cpus-per-task=8
#SBATCH --mem=64G
#SBATCH --time=12:00:00
#SBATCH --requeue
# Five minutes before the limit, the worker checkpoints and hands its job back.
#SBATCH --signal=B:TERM@300
##SBATCH --gres=gpu:1
set -euo pipefail

exec weylwalk worker --connect "${1:?give the connection file}"
