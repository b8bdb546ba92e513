# Every target sets up what it needs, in .venv and .cache.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && { echo $$python; break; }; done)
VENV := .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard sketch_core/native/* consumer/decoding/native/*)

# The tests on Apache Kafka mostly wait, so `make test` runs more processes than two cores would
# suggest. BROKERS of them run those tests, each on its own broker, and then join the others.
PROCESSES ?= 5
BROKERS ?= 3
# The tests start hundreds of workers, each of which would otherwise compile the source again.
unexport PYTHONDONTWRITEBYTECODE
# The tests keep every core busy, so numpy's extra threads would only spin.
check pytest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo check test pytest lint fuzz simulate soak bench accuracy dashboard clean

demo: $(VENV)/.run
	$(BIN)/ksketch demo $(ARGS)

check: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not kafka and not slow" $(ARGS)

test: lint pytest

pytest: $(VENV)/.dev
	$(BIN)/pytest -n $(PROCESSES) --brokers=$(BROKERS) --dist loadgroup --durations=25 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

fuzz: $(VENV)/.dev
	$(BIN)/python -m tests.fuzz $(ARGS)

simulate: $(VENV)/.run
	$(BIN)/python -m tests.simulation $(ARGS)

soak: $(VENV)/.run
	$(BIN)/python -m tests.soak $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m tests.bench $(ARGS)

accuracy: $(VENV)/.bench
	$(BIN)/python -m tests.accuracy $(ARGS)

dashboard: $(VENV)/.dev
	$(BIN)/python -m scripts.dashboard > deploy/grafana/ksketch.json

clean:
	rm -rf $(VENV) .cache build dist *.egg-info sketch_core/*.so consumer/decoding/*.so

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "ksketch needs Python 3.11 or later; name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ $(VENV)/.run
