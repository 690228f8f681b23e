#!/bin/bash
#SBATCH --job-name=pmfg-bench
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=0:30:00
#
# Strong and weak scaling on 1, 2, 4, ... of the allocation's ranks:
#
#     sbatch [SBATCH OPTIONS] slurm-bench.sh [PROBLEM] [MORE OPTIONS FOR pmfg bench]
#
# PMFG_PYTHON and PMFG_LAUNCHER are as in slurm.sh.
set -eu

read -r -a launcher <<< "${PMFG_LAUNCHER:-mpirun}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
bench=("${launcher[@]}" "${PMFG_PYTHON:-python}" -m pmfg bench --set grid.steps=128)

echo "Strong scaling"
"${bench[@]}" --set 'grid.cells=[512,512]' "$@"
echo "Weak scaling"
"${bench[@]}" --set 'grid.cells=[64,512]' --weak "$@"
