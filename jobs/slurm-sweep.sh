#!/bin/bash
# A parameter sweep as a Slurm array. Run it on the login node, beside slurm.sh:
#
#     bash slurm-sweep.sh PROBLEM DIR KEY VALUE... [-- SBATCH OPTIONS]
#
# Task i solves with KEY set to the i-th value, into DIR/i, and requeues itself as slurm.sh does.
set -eu

if [ "${1:-}" = --task ]; then
    script=$2 problem=$3 directory=$4 key=$5
    shift $((5 + SLURM_ARRAY_TASK_ID))
    exec bash "$script" "$problem" "$directory/$SLURM_ARRAY_TASK_ID" --set "$key=$1"
fi

arguments=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do
    arguments+=("$1")
    shift
done
if [ ${#arguments[@]} -lt 4 ]; then
    echo "usage: bash slurm-sweep.sh PROBLEM DIR KEY VALUE... [-- SBATCH OPTIONS]" >&2
    exit 2
fi
here=$(cd "$(dirname "$0")" && pwd)
exec sbatch --job-name=pmfg-sweep --ntasks=4 --time=1:00:00 --requeue --open-mode=append \
    --array="0-$((${#arguments[@]} - 4))" "${@:2}" "$here/slurm-sweep.sh" --task "$here/slurm.sh" "${arguments[@]}"
