# Each target sets up what it needs in .venv.

PYTHON ?= python3
FUZZ_SECONDS ?= 15
VENV := .venv
# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE
BIN := $(VENV)/bin
# The install compiles the kernels, so a change to them installs again.
INSTALL_INPUTS := pyproject.toml $(wildcard setup.py) $(shell find cachedaemon -name '*.[ch]')

.PHONY: bench deb test-package demo test test-32bit test-oldest lint fuzz dev clean

demo: $(VENV)/installed
	$(BIN)/cachedaemon demo

# One worker more than CI has cores, since the tests often wait.
test: dev
	$(BIN)/python -m pytest -n 3 -rfEs

# Needs Debian's python3-venv, python3-dev and gcc.
deb:
	packaging/debian/build.sh

# Needs root, and Debian's debootstrap and systemd-container.
test-package: deb
	tests/machines/package.sh

# Needs Debian's patchelf.
test-32bit: $(VENV)/created
	tests/machines/i386.sh $(BIN)/python

test-oldest: $(VENV)/created
	tests/machines/oldest.sh $(BIN)/python

# Needs Debian's iproute2, nftables, nginx-light, curl, uftp, libisal2, rsync and zsync.
bench: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[bench]'
	$(BIN)/python -m benchmarks.contest

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check atheris
	fuzz/run.sh $(BIN)/python $(FUZZ_SECONDS) $(FUZZ_TARGETS)

dev: $(VENV)/installed-dev

clean:
	rm -rf $(VENV) build dist

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "$(PYTHON) is missing or older than 3.11; install Python 3.11 or later, or name it: make PYTHON=python3.12" >&2; \
		exit 1; }
	@$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || { \
		echo "$(PYTHON) cannot make virtual environments; on Debian or Ubuntu: apt-get install python3-venv" >&2; \
		exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/installed: $(VENV)/created $(INSTALL_INPUTS)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-dev: $(VENV)/created $(INSTALL_INPUTS)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $(VENV)/installed $@
