#!/bin/bash
#SBATCH --job-name=pmfg
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# One solve, carried through as many allocations as it needs:
#
#     sbatch [SBATCH OPTIONS] slurm.sh PROBLEM DIR [MORE OPTIONS FOR pmfg run]
#
# It requeues itself, so every allocation has the same options and environment. Settings:
#     PMFG_PYTHON       the Python that has pmfg (python)
#     PMFG_LAUNCHER     how to start the ranks (mpirun); "srun --mpi=pmix" suits many clusters
#     PMFG_ALLOCATIONS  the most allocations to use (20)
#     PMFG_WALL_TIME    the budget for each (what the allocation has left, less 30 s)
set -u

if [ $# -lt 2 ]; then
    echo "usage: sbatch slurm.sh PROBLEM DIR [OPTIONS]" >&2
    exit 2
fi
problem=$1 directory=$2
shift 2
read -r -a launcher <<< "${PMFG_LAUNCHER:-mpirun}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}

# squeue prints [[DAYS-]HOURS:]MINUTES:SECONDS, or a word if there is no limit.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}}
job=${job:-$SLURM_JOB_ID}
left=$(squeue --noheader --jobs="$job" --format=%L | awk -F '[-:]' '/^[0-9]/ {
    s = $NF + 60 * $(NF - 1) + (NF > 2 ? 3600 * $(NF - 2) : 0) + (NF > 3 ? 86400 * $1 : 0)
    print (s > 60 ? s - 30 : s / 2) "s" }')

"${launcher[@]}" "${PMFG_PYTHON:-python}" -m pmfg run "$problem" --output="$directory" \
    --wall-time "${PMFG_WALL_TIME:-${left:-365d}}" "$@"
code=$?

# Exit 3 asks to be run again, unless the stop was the user's own (pmfg stop).
if [ $code -eq 3 ] && [ ! -e "$directory/stop" ]; then
    if [ $((${SLURM_RESTART_COUNT:-0} + 1)) -lt "${PMFG_ALLOCATIONS:-20}" ]; then
        scontrol requeue "$job"
    else
        echo "Not finished after ${PMFG_ALLOCATIONS:-20} allocations. Submit the job again to go on." >&2
    fi
fi
exit $code
