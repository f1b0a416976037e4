#!/usr/bin/env bash
# One spherefilt command on MPI ranks, of which the first only hands out tasks:
#   sbatch --ntasks=33 slurm/mpi.sh denoise 'noisy/*.fits' -o clean/
# Submit from an environment that has spherefilt, mpi4py and the MPI library. If the ranks do not
# find each other, set SLURM_MPI_TYPE to an interface from `srun --mpi=list`, such as pmi2 or pmix.
# After a failure or a time limit, submit the same line again: what is finished is kept.
#SBATCH --job-name=spherefilt
#SBATCH --ntasks=9
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
set -euo pipefail

exec srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit spherefilt "$@" --mpi --resume
