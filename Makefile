PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint benchmark

demo: .venv/core-installed
	$(BIN)/qepi demo

test: .venv/dev-installed
	$(BIN)/pytest -n 2

quick: .venv/dev-installed
	$(BIN)/pytest -n 2 -m "not slow"

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/dev-installed
	$(BIN)/python -m benchmarks.versus_ppo $(ARGS)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/core-installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet -e .
	touch $@

# torch goes first, so that Stable-Baselines3 finds it installed.
.venv/dev-installed: pyproject.toml constraints.txt requirements-dev.txt benchmarks/requirements.txt | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet -c constraints.txt torch
	$(BIN)/pip install --quiet -c constraints.txt -r requirements-dev.txt
	touch $@ .venv/core-installed
