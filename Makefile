VENV ?= .venv
BIN := $(VENV)/bin
MOABB_VENV ?= .moabb
PEER ?= .peer
# uv reads .python-version, and downloads that Python if it is missing. Without uv on the path, it is installed in .uv.
LOCAL_UV := $(CURDIR)/.uv/bin/uv
UV ?= $(or $(shell command -v uv),$(LOCAL_UV))
UV_PREREQUISITE := $(if $(shell command -v "$(UV)"),,.uv/.installed)
SLOW_TESTS := models generative training augment study report/test_browser.py report/test_calibration.py \
	classical/test_paradigm.py decoding/test_single.py evaluation/test_faults.py evaluation/test_judge.py \
	live/test_commands.py estimators decoding/transfer test_stored_formats.py test_layering.py \
	test_notebooks.py test_docs.py test_docstrings.py

# $(call install,DIRECTORY,REQUIREMENTS) creates the environment if needed, with pip in it, and installs the latest releases.
install = "$(UV)" venv --quiet --seed --allow-existing $(1) && "$(UV)" pip install --quiet --python $(1) --upgrade $(2)

.PHONY: quickstart test test-quick test-moabb lint docs benchmarks

quickstart: $(VENV)/.installed
	$(BIN)/python launch.py --config=configs/quickstart.py --workdir=runs/quickstart

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

# For the edit loop: it leaves out what trains many networks, starts processes or runs the manual.
test-quick: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(addprefix --ignore=tests/,$(SLOW_TESTS))

# MOABB needs an older MNE, so its tests have a separate environment.
test-moabb: $(MOABB_VENV)/.installed-moabb
	$(MOABB_VENV)/bin/python -c 'import moabb'
	$(MOABB_VENV)/bin/python -m pytest -q tests/test_moabb.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A broken link or a malformed docstring fails the build.
docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir site/.doctrees . site/html

benchmarks: $(VENV)/.installed-dev $(PEER)/.installed-peer
	$(BIN)/python -m benchmarks --peer-python $(PEER)/bin/python

# Outside the checkout, since pyenv's python3 fails beside a .python-version that pyenv has not installed.
.uv/.installed:
	cd / && python3 -m venv "$(CURDIR)/.uv"
	.uv/bin/python -m pip install --quiet uv
	touch $@

$(VENV)/.installed: pyproject.toml requirements.txt | $(UV_PREREQUISITE)
	$(call install,$(VENV),-e .)
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(wildcard requirements*.txt) | $(UV_PREREQUISITE)
	$(call install,$(VENV),-e ".[dev]")
	touch $@ $(VENV)/.installed

$(MOABB_VENV)/.installed-moabb: pyproject.toml $(wildcard requirements*.txt) | $(UV_PREREQUISITE)
	$(call install,$(MOABB_VENV),-e ".[moabb]" pytest hypothesis)
	touch $@

$(PEER)/.installed-peer: benchmarks/requirements-peer.txt | $(UV_PREREQUISITE)
	$(call install,$(PEER),-r $<)
	touch $@
