#!/usr/bin/env bash
# One spherefilt command as a job array, then the job that merges its shards:
#   job=$(sbatch --parsable --array=1-20 slurm/array.sh sweep study.yaml -o out)
#   sbatch --dependency=afterok:$job slurm/array.sh sweep study.yaml -o out
# Submit from an environment that has spherefilt on its PATH. After a failure or a time limit,
# submit the same lines again: what is finished is kept.
#SBATCH --job-name=spherefilt
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
set -euo pipefail

if [[ -z "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    exec spherefilt "$@" --resume
fi
if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != SLURM_ARRAY_TASK_COUNT)); then
    echo "The array's indices have gaps; use a plain range such as --array=1-20." >&2
    exit 2
fi
shard=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN + 1))
exec spherefilt "$@" --resume --shard "$shard/$SLURM_ARRAY_TASK_COUNT"
