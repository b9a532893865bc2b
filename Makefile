# Needs only Python 3.11 or later and make. For another Python:
#   make test-quick PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# One BLAS thread per test process: the processes already fill the cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadgroup

.PHONY: demo test test-exhaustive test-quick lint dev clean

demo: $(VENV)/installed
	mkdir -p out
	$(BIN)/python -c "from sklearn.datasets import load_wine; \
		load_wine(as_frame=True).data.to_csv('out/wine.csv', index=False)"
	$(BIN)/bscc cluster out/wine.csv --seed 0 --out out/wine --force

test: dev
	$(PYTEST) -m "not (slow and exhaustive)"

test-exhaustive: dev
	$(PYTEST) -m "slow and exhaustive"

test-quick: dev
	$(PYTEST) -m "not slow"

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

dev: $(VENV)/installed-dev

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --group dev
	touch $@

clean:
	rm -rf $(VENV) out
