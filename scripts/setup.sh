#!/usr/bin/env bash
# Make .venv with pmfg and an MPI build of h5py. MPI, FFTW and HDF5 are used where they are found
# (cluster modules, conda), and installed where they are not. An argument names one more extra, such as test.
set -euo pipefail
cd "$(dirname "$0")/.."
extra=${1:-}

has() { command -v "$1" >/dev/null; }

wanted="$PWD $(cksum < pyproject.toml)"
if has mpirun && [ -x .venv/bin/python ] && [ "$(cat ".venv/ready-$extra" 2>/dev/null)" = "$wanted" ]; then
    exit 0
fi

find_python() {
    for name in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
}

find_fftw() {
    for prefix in "${FFTW_DIR:-}" "${FFTW_ROOT:-}" "${EBROOTFFTW:-}" "${CONDA_PREFIX:-}" \
        "$(pkg-config --variable=prefix fftw3 2>/dev/null)" /usr/local /usr; do
        if [ -n "$prefix" ] && [ -f "$prefix/include/fftw3.h" ]; then
            echo "$prefix"
            return
        fi
    done
}

# Prints the setting by which h5py's build finds a parallel HDF5.
find_hdf5() {
    local wrapper
    wrapper=$(command -v h5pcc || true)
    for prefix in "${HDF5_DIR:-}" "${HDF5_ROOT:-}" "${EBROOTHDF5:-}" "${CONDA_PREFIX:-}" "${wrapper%/bin/h5pcc}"; do
        if [ -n "$prefix" ] && grep -qs 'define H5_HAVE_PARALLEL 1' "$prefix"/include/H5pubconf*.h; then
            echo "HDF5_DIR=$prefix"
            return
        fi
    done
    if pkg-config --exists "hdf5-$(mpi_kind)" 2>/dev/null; then
        echo "HDF5_PKGCONFIG_NAME=hdf5-$(mpi_kind)"
    fi
}

mpi_kind() {
    if has mpirun && mpirun --version 2>&1 | grep -q HYDRA; then echo mpich; else echo openmpi; fi
}

missing=()
has cc || missing+=(build-essential)
has pkg-config || missing+=(pkg-config)
python=$(find_python)
if [ -z "$python" ]; then
    if has python3 || grep -qs 'VERSION_ID="22.04"' /etc/os-release; then stem=python3.11; else stem=python3; fi
    missing+=("$stem" "$stem-venv" "$stem-dev")
elif ! "$python" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null; then
    missing+=("$python-venv" "$python-dev")
fi
{ has mpicc && has mpirun; } || missing+=(openmpi-bin libopenmpi-dev)
[ -n "$(find_fftw)" ] || missing+=(libfftw3-dev)
[ -n "$(find_hdf5)" ] || missing+=("libhdf5-$(mpi_kind)-dev")
if [ ${#missing[@]} -gt 0 ]; then
    bash scripts/apt-install.sh "${missing[@]}"
fi

[ -x .venv/bin/python ] || "$(find_python)" -m venv .venv
pip=(.venv/bin/python -m pip install --quiet --disable-pip-version-check)
FFTW_DIR=$(find_fftw)
export FFTW_DIR

if ! .venv/bin/python -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi)' 2>/dev/null; then
    echo "Building h5py against MPI; this takes a few minutes, once."
    "${pip[@]}" --upgrade pip setuptools wheel Cython pkgconfig numpy numba mpi4py
    # With isolation, the build would compile an mpi4py of its own. pip's cache may hold a serial build.
    env -u HDF5_DIR "$(find_hdf5)" CC=mpicc HDF5_MPI=ON CFLAGS="-O1 -g0" \
        "${pip[@]}" --force-reinstall --no-deps --no-cache-dir --no-build-isolation --no-binary=h5py h5py
fi
echo "Installing pmfg into .venv."
PYTHONWARNINGS=ignore "${pip[@]}" --editable ".[mpi${extra:+,$extra}]"
echo "$wanted" | tee .venv/ready- > ".venv/ready-$extra"
