PY := .venv/bin/python
RANKS ?= 2

# Open MPI (4 and 5) refuses root, and more ranks than cores, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OMP_NUM_THREADS ?= 1
# The tests start hundreds of processes, which would each parse the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-plain lint bench gallery wheel setup setup-test

run: setup
	mpirun -n $(RANKS) $(PY) -m pmfg run $(ARGS)

# Many tests wait for a job, hence three workers. A rank that fails alone would leave the others waiting, hence the time-out.
test: setup-test
	$(PY) -m pmfg compile --all
	$(PY) -m pytest -q -m "not mpi" -n 3 --dist loadgroup
	for ranks in 2 4 6; do \
		timeout 900 mpirun -n $$ranks $(PY) -m pytest -q -x --color=no --with-mpi -p no:cacheprovider tests/mpi || exit 1; \
	done

# The install that has only wheels, with MPI out of its reach.
test-plain: setup
	[ -x .venv/plain/bin/python ] || $(PY) -m venv .venv/plain
	.venv/plain/bin/python -m pip install --quiet --disable-pip-version-check --only-binary=:all: --editable . pytest sympy
	.venv/plain/bin/python -m pytest -q tests/test_install.py
	MPI4PY_LIBMPI=none .venv/plain/bin/python -m pytest -q tests/solvers/test_solutions.py -k "every_feature"

lint: setup-test
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	.venv/bin/lint-imports --no-cache

bench: setup
	$(PY) -m benchmarks $(ARGS)

gallery: setup
	$(PY) -m benchmarks gallery

# With the kernels for every level of processor.
wheel: setup
	PMFG_BUILD=all $(PY) -m pip wheel --no-deps --wheel-dir dist .

setup:
	@bash scripts/setup.sh

setup-test:
	@bash scripts/setup.sh test
