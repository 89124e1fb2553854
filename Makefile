# Every target sets up .venv first. ARGS is passed on, as in: make test ARGS="-k formula"
BIN := .venv/bin
PACKAGES := common micro macro coupling cases
TYPED := .mypy_cache/root

export OPENBLAS_NUM_THREADS ?= 1
export OMP_NUM_THREADS ?= 1

.PHONY: run setup test quick lint validate bench

run: setup
	$(BIN)/mpirun -n 2 $(BIN)/micromacro run cylinder --overwrite $(ARGS)

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	.ci/setup
	@touch $@

test: setup
	$(BIN)/python tests/warm_up.py
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

quick: setup
	$(BIN)/python tests/warm_up.py
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not mpi" $(ARGS)

# mypy finds a package by its folder's name, so it gets a folder called micromacro.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p $(TYPED)/micromacro
	@for package in $(PACKAGES); do ln -sfn ../../../$$package $(TYPED)/micromacro/$$package; done
	cd $(TYPED) && ../../$(BIN)/mypy --config-file ../../pyproject.toml --explicit-package-bases \
		$(PACKAGES:%=-p micromacro.%)

validate: setup
	$(BIN)/python -m benchmarks.validate $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.integrator.accuracy)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.belief)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.square_contraction)

.venv/installed-bench: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[bench]"
	@touch $@

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.bench $(ARGS)
