# Each target sets up what it needs. To use an environment of your own: make test VENV=/some/env
VENV ?= .venv
PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
PY = $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts/python.exe,bin/python)

.PHONY: check demo docs lint pictures test

demo: $(VENV)/.curvnet-installed
	"$(PY)" -m curvnet demo -o demo

lint: $(VENV)/.curvnet-dev-installed
	"$(PY)" -m ruff check .
	"$(PY)" -m ruff format --check .
	"$(PY)" -m mypy

check: lint
	"$(PY)" -m pytest -n 2 --dist worksteal -m "not slow"

test: lint
	"$(PY)" -m pytest -n 2 --dist worksteal

# Any warning fails it, such as a broken link. So every page is read anew each time.
docs: $(VENV)/.curvnet-dev-installed
	"$(PY)" -m sphinx --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

pictures: $(VENV)/.curvnet-dev-installed
	"$(PY)" experiments/pictures.py

$(PY):
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/.curvnet-installed: pyproject.toml | $(PY)
	"$(PY)" -m pip install -e .
	touch "$@"

$(VENV)/.curvnet-dev-installed: pyproject.toml | $(PY)
	"$(PY)" -m pip install -e ".[dev]"
	touch "$@" "$(VENV)/.curvnet-installed"
