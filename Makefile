PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
PYTEST := $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadgroup

# Packages are installed uncompiled, and the tests start many interpreters, each of which would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-clients test-devices test-long test-lowest lint docs bench leaderboard clean

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qaoi-gym needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv .venv
	$(PIP) --editable '.[agents,dask,dev]'
	touch $@

demo: install
	$(BIN)/qaoi train default --steps 3000000 --out runs/demo --overwrite --compare

test: install
	$(PYTEST) -m 'not slow'

# Long learning runs and searches, and most random seeds.
test-slow: install
	$(PYTEST) -m slow

# Other RL libraries as clients. They are a large install, so CI leaves them out.
test-clients: install
	$(PIP) --editable '.[clients]'
	$(BIN)/pytest --quiet tests/clients/*.py

# Exported schedules on real cross compilers: apt install gcc-avr avr-libc gcc-arm-none-eabi libnewlib-arm-none-eabi
test-devices: install
	$(BIN)/pytest --quiet -rP tests/devices/*.py

# Learning checks of a minute or two each.
test-long: install
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 -rP tests/long/*.py

# The quick tests at the lowest version of each dependency that pyproject.toml allows, in a venv of its own.
test-lowest:
	$(PYTHON) -m venv build/lowest
	$(PYTHON) scripts/lowest_versions.py > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/constraints.txt \
		--editable '.[agents,dask]' pytest pytest-xdist
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels $(subst $(BIN),build/lowest/bin,$(PYTEST)) -m 'not slow'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/docs. A warning or a broken link fails it.
docs: install
	$(PIP) --editable '.[docs]'
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

bench: install
	$(PIP) --editable '.[bench]'
	$(BIN)/python -m benchmarks

# The runs that `qaoi benchmark` sets a user's beside. Each command resumes, and together they take many hours.
leaderboard: install
	$(BIN)/qaoi benchmark --agent all ppo-lagrangian-uncalibrated references --out runs/exact-1M
	$(BIN)/qaoi benchmark --agent all ppo-lagrangian-uncalibrated references --track 100k --out runs/exact-100k
	$(BIN)/qaoi benchmark --agent ppo-lagrangian --track 10M --out runs/exact-10M
	$(BIN)/qaoi benchmark --agent all references --suite hard --out runs/hard-1M
	$(BIN)/qaoi benchmark --agent all references --suite hard-v2 --tasks hard-dashboard --out runs/hard-v2-1M
	$(BIN)/qaoi benchmark --agent ppo-lagrangian ppo references --suite crowds-v2 --out runs/crowds-v2-1M
	$(BIN)/qaoi benchmark --agent ppo-lagrangian cpo focops sac-lagrangian references --suite arms --out runs/arms-1M
	for name in exact-1M exact-100k exact-10M hard-1M hard-v2-1M crowds-v2-1M arms-1M; do \
		cp runs/$$name/runs.json qaoi_bench/suite/published/$$name.json; done
	cp runs/exact-100k/profile.png docs/images/

# Compiled kernels and tool caches only: the venv and runs/ stay.
clean:
	find . -path ./.venv -prune -o \( -name __pycache__ -o -name '.*_cache' \) -prune -exec rm -r {} +
