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
#
# scancel --batch (or --full) --signal=USR1 JOB, and sbatch's --signal=B:USR1@SECONDS, end the allocation early
# with a checkpoint, and the job is requeued. TERM writes the checkpoint too, but the job then ends.
set -u

if [ $# -lt 2 ]; then
    echo "usage: sbatch slurm.sh PROBLEM DIR [OPTIONS]" >&2
    exit 2
fi
problem=$1 directory=$2
shift 2
read -r -a launcher <<< "${PMFG_LAUNCHER:-mpirun}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}

signalled='' ending=''
trap 'signalled=1' USR1
trap 'signalled=1 ending=1' TERM

job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}}
job=${job:-$SLURM_JOB_ID}

# Slurm writes [[DAYS-]HOURS:]MINUTES:SECONDS.
to_seconds() {
    awk -F '[-:]' '/^ *[0-9][-0-9:]*:[0-9]+ *$/ {
        print $NF + 60 * $(NF - 1) + (NF > 2 ? 3600 * $(NF - 2) : 0) + (NF > 3 ? 86400 * $1 : 0); exit }'
}

# Prints the seconds that the allocation has left, UNLIMITED, or nothing if Slurm will not say.
time_left() (
    unset "${!SQUEUE_@}"  # They would filter the job out, or change the format.
    answer=$(squeue --noheader --jobs="$job" --format=%L)
    left=$(to_seconds <<< "$answer")
    if [[ $answer = *UNLIMITED* ]]; then
        left=UNLIMITED
    elif [ -z "$left" ] && [[ ${SLURM_JOB_END_TIME:-} =~ ^[0-9]+$ ]]; then
        left=$((SLURM_JOB_END_TIME - $(date +%s)))
    elif [ -z "$left" ]; then
        end=$(SLURM_TIME_FORMAT=%s scontrol show job "$job" | sed -n 's/.* EndTime=\([0-9][0-9]*\) .*/\1/p')
        left=${end:+$((end - $(date +%s)))}
    fi
    echo "$left"
)

budget=(--wall-time "${PMFG_WALL_TIME:-}")
if [ -z "${PMFG_WALL_TIME:-}" ]; then
    left=$(time_left)
    if [ -z "$left" ]; then
        echo "Warning: Slurm does not say how much time this job has left, so the run has no budget, and will not" \
            "requeue itself at the time limit. It still writes checkpoints. Set PMFG_WALL_TIME to give it one." >&2
    fi
    case $left in
        '' | UNLIMITED) budget=() ;;
        *) budget=(--wall-time "$((left > 60 ? left - 30 : left > 0 ? left / 2 : 0))s") ;;
    esac
fi

# In the background, since a shell that waits for a command in the foreground puts off its traps.
started=$(date +%s%N)
"${launcher[@]}" "${PMFG_PYTHON:-python}" -m pmfg run "$problem" --output="$directory" ${budget[@]+"${budget[@]}"} "$@" &
run=$!
while kill -0 $run 2>/dev/null; do
    # The ranks can take the signal once the run has written its status.
    if [ -n "$signalled" ] && [ "$(date -r "$directory/status.json" +%s%N 2>/dev/null || echo 0)" -gt "$started" ]; then
        signalled=''
        kill -USR1 $run
    fi
    sleep 0.2 &
    wait $!
done 2>/dev/null
trap '' USR1
wait $run
code=$?

# Exit 3 asks to be run again, unless the stop was the user's own (pmfg stop, or scancel's TERM).
if [ $code -eq 3 ] && [ ! -e "$directory/stop" ] && [ -z "$ending" ]; then
    if [ $((${SLURM_RESTART_COUNT:-0} + 1)) -lt "${PMFG_ALLOCATIONS:-20}" ]; then
        scontrol requeue "$job"
    else
        echo "Not finished after ${PMFG_ALLOCATIONS:-20} allocations. Submit the job again to go on." >&2
    fi
fi
exit $code
