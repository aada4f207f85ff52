PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-lowest lint docs pictures vignettes check-vignettes clean environment

demo: .venv/base
	$(BIN)/python vignettes/demo.py demo

test: .venv/test
	$(PYTEST) -m "not thorough"

test-all: .venv/test
	$(PYTEST)

# The tests on the lowest version of each package in setup.cfg. PYTHON must be 3.10 or 3.11.
test-lowest: build/lowest/ready
	$(subst $(BIN),build/lowest/bin,$(PYTEST)) -m "not thorough"

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

# Redraws docs/pictures/ from the code on the pages. NAMES picks pages.
pictures: .venv/test
	$(BIN)/python -m docs.pages $(NAMES)

# Rewrites vignettes/rendered/. NAMES picks vignettes; RUNS and JOBS set the simulation's size.
vignettes: .venv/docs
	$(BIN)/python -m vignettes.render $(NAMES)

# Executes them with a short simulation, and leaves the committed renderings alone.
check-vignettes: .venv/docs
	RUNS=3 $(BIN)/python -m vignettes.render --output build/vignettes

clean:
	rm -rf .venv build demo dist *.egg-info

.venv/base: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/test .venv/lint .venv/docs: .venv/%: .venv/base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

build/lowest/ready: setup.cfg
	$(PYTHON) -m venv --clear $(@D)
	sed -nE 's/^ +([a-z-]+)(\[.*\])?>=/\1==/p' setup.cfg > $(@D)/versions.txt
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint $(@D)/versions.txt --editable ".[test]"
	touch $@

# Every extra at once. Modules are compiled when they are first used, as most never are.
environment:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
	touch .venv/base .venv/test .venv/lint .venv/docs
