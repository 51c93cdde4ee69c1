# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TEST_EXTRA ?= test
CONSTRAINTS ?= constraints.txt
INSTALL = $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)

.PHONY: run test lowest lint wheel benchmark combinations

run: $(VENV)/.core
	@$(BIN)/torchnpg $(ARGS)

# One process a core, each with one thread and cached bytecode. A plain `pytest` runs the same tests in turn.
test: $(VENV)/.$(TEST_EXTRA)
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

# The same tests on the lowest versions that pyproject.toml allows, in an environment of their own.
LOWEST ?= .venv-lowest
lowest: $(LOWEST)/constraints.txt
	$(MAKE) test VENV=$(LOWEST) CONSTRAINTS=$< TEST_EXTRA=test-base \
		ARGS="--ignore tests/checkers/test_loss_recipes.py $(ARGS)"

$(LOWEST)/constraints.txt: pyproject.toml
	mkdir -p $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+,' $< | sed -E 's/"(.*)>=(.*),/\1==\2/' >$@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.dev
	rm -rf build dist
	$(BIN)/python -m build --wheel

benchmark: $(VENV)/.peers
	@$(BIN)/torchnpg experiment=benchmark $(ARGS)

combinations: $(VENV)/.core
	@$(BIN)/torchnpg experiment=combinations $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable .
	touch $@

# curvlinops, the tests' oracle for K-FAC, is installed without torchvision, which it does not need.
$(VENV)/.test $(VENV)/.test-base $(VENV)/.dev: $(VENV)/.%: $(VENV)/.core
	$(INSTALL) --editable ".[$*]"
	$(INSTALL) --no-deps curvlinops-for-pytorch==3.0.1 backpack-for-pytorch linear_operator unfoldNd
	touch $@

# Without their dependencies: the parts that we time need neither torchvision nor Julia.
$(VENV)/.peers: $(VENV)/.core
	$(INSTALL) sb3-contrib transformers jax quantecon mdpsolver pandas frozendict termcolor einops einconv opt-einsum
	$(INSTALL) --no-deps msdm nngeometry curvlinops-for-pytorch backpack-for-pytorch linear_operator unfoldNd
	touch $@
