#!/bin/bash
#PBS -N pmfg
#PBS -l select=2:ncpus=32:mpiprocs=32:ompthreads=1
#PBS -l walltime=12:00:00
#PBS -j oe
#
# One solve, carried through as many allocations as it needs. Copy this file, set the resources above
# and the wall time below (a later allocation does not inherit qsub's options), and submit it:
#
#     PMFG_PROBLEM=game.toml PMFG_DIR=results/game qsub -V pbs.sh
#
# Settings:
#     PMFG_PYTHON       the Python that has pmfg (python)
#     PMFG_LAUNCHER     how to start the ranks (mpirun)
#     PMFG_ALLOCATIONS  the most allocations to use (20)
#     PMFG_WALL_TIME    the budget for each: a little under the walltime above
set -u

cd "$PBS_O_WORKDIR" || exit 2
read -r -a launcher <<< "${PMFG_LAUNCHER:-mpirun}"
# Each rank uses one core. Without ompthreads=1 above, PBS would set this to ncpus.
export OMP_NUM_THREADS=1
# qsig signals every process of the job. The ranks write a checkpoint, and this shell must live to resubmit.
trap : USR1

"${launcher[@]}" "${PMFG_PYTHON:-python}" -m pmfg run "${PMFG_PROBLEM:?name the problem file}" \
    --output="${PMFG_DIR:?name the output directory}" --wall-time "${PMFG_WALL_TIME:-11:58:00}"
code=$?

# Exit 3 asks to be run again, unless the stop was the user's own (pmfg stop).
if [ $code -eq 3 ] && [ ! -e "$PMFG_DIR/stop" ]; then
    export PMFG_USED=$((${PMFG_USED:-0} + 1))
    if [ "$PMFG_USED" -lt "${PMFG_ALLOCATIONS:-20}" ]; then
        qsub -V "$0"
    else
        echo "Not finished after $PMFG_USED allocations. Submit the job again to go on." >&2
    fi
fi
exit $code
