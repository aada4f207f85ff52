PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs vignettes clean

demo: .venv/base
	$(BIN)/python vignettes/demo.py demo

test: .venv/test
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build demo dist *.egg-info

.venv/base: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/test .venv/lint .venv/docs: .venv/%: .venv/base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
