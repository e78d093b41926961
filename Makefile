NOTEBOOKS := $(sort $(wildcard notebooks/*.ipynb))
EXECUTED := $(NOTEBOOKS:%=build/%)
SOURCES := $(shell find src -name '*.py')

# The active conda environment if environment.yml made it, and otherwise .venv.
ifneq ($(and $(CONDA_PREFIX),$(or $(RARELY_CONDA),$(filter rarely,$(notdir $(CONDA_DEFAULT_ENV))))),)
  PY := "$(CONDA_PREFIX)/bin/python"
  INSTALLED :=
else
  PY := .venv/bin/python
  INSTALLED := .venv/installed
endif
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
  $$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)

export PYTHONPATH := $(CURDIR)/src
export JUPYTER_PREFER_ENV_PATH := 1
# numba notices an edit only in a kernel's own file, so the cache is keyed by all files with kernels.
export NUMBA_CACHE_DIR := $(CURDIR)/build/numba/$(firstword $(shell cat $$(grep -lE '@(kernel|inlined|internal)' $(SOURCES) | sort) | cksum))
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

ifeq ($(filter-out all refresh,$(MAKECMDGOALS)),)
  MAKEFLAGS += -j2
endif

.DELETE_ON_ERROR:
.PHONY: all run refresh lab test lint unit notebooks-check docs coverage bench package-check lock clean help

all: $(EXECUTED) ## run every notebook that is out of date: figures/, data/results/, build/notebooks/

build/notebooks/%.ipynb: notebooks/%.ipynb $(SOURCES) $(wildcard data/published/* data/examples/*) $(INSTALLED)
	@echo "running $*"
	@$(PY) -m rarely.compendium build $*

# The ledger reads the claims of the four papers' notebooks.
$(filter %-ledger.ipynb,$(EXECUTED)): $(filter $(foreach n,02 03 04 05,build/notebooks/$(n)-%),$(EXECUTED))
-include $(EXECUTED:.ipynb=.d)

.venv/installed: requirements.lock pyproject.toml
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed; name it with PYTHON=..." >&2; exit 1; }
	test -x .venv/bin/pip || "$(PYTHON)" -m venv .venv
	$(PY) -m pip install --quiet --no-deps -r requirements.lock
	$(PY) -m pip install --quiet --no-deps --no-build-isolation -e .
	@touch $@

export NOTEBOOK PARAMS
run: $(INSTALLED) ## one notebook with other parameters, into runs/: make run NOTEBOOK=wei-qi PARAMS="seed=7 capacity=50"
	@set -f; $(PY) -m rarely.compendium run "$$NOTEBOOK" $$PARAMS

refresh: all ## copy the fresh outputs into notebooks/, before a commit
	@for notebook in $(NOTEBOOKS); do cp -p build/$$notebook $$notebook; done

lab: $(INSTALLED) ## open JupyterLab on the tour
	$(PY) -m jupyterlab --LabApp.default_url=/lab/tree/notebooks/01-tour.ipynb $(LABFLAGS)

test: lint unit notebooks-check ## ruff, mypy, pytest, nbval, and regenerated against committed results

lint: $(INSTALLED)
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

unit: $(INSTALLED)
	$(ONE_THREAD) $(PY) -m pytest -q -n 2 --dist loadfile --doctest-modules src tests

notebooks-check: $(INSTALLED)
	@rm -rf build/check
	$(ONE_THREAD) TQDM_DISABLE=1 RARELY_OUTPUT="$(CURDIR)/build/check" \
	  $(PY) -m pytest -q -n 2 --dist loadfile --nbval --nbval-current-env $(NOTEBOOKS)
	$(PY) tests/compare_results.py build/check

docs: $(INSTALLED) ## build the book into build/site, without a network
	$(PY) docs/build.py

coverage: $(INSTALLED) ## how often the 95% intervals hold the exact value, into docs/coverage.md
	$(ONE_THREAD) $(PY) benchmarks/measure_coverage.py $(ROWS)

bench: $(INSTALLED) ## time against peers, into docs/speed.md; they install with: pip install ".[bench]"
	$(ONE_THREAD) $(PY) benchmarks/speed.py $(ROWS)

package-check: $(INSTALLED) ## install the wheel, the sdist and the git URL elsewhere, and use them
	$(PY) tests/check_package.py

# rfc3987-syntax is an optional checker of URLs that would add seconds to each import of nbformat.
lock: ## pin the dependencies of pyproject.toml anew; needs uv
	uv pip compile pyproject.toml --universal --python-version 3.11 --no-header --no-annotate --quiet \
	  --extra notebooks --extra test --extra dask --extra docs --no-emit-package rfc3987-syntax \
	  -o requirements.lock

clean: ## remove build/, so that the next make runs everything again
	rm -rf build

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-14s %s\n", $$1, $$2}' Makefile
