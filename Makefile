PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-slow test-fast test-gpu lint docs emulators test-cluster test-lowest

install: $(VENV)/installed

# torch goes first, so that nothing else pulls in another build of it.
$(VENV)/installed: setup.cfg pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/sstream demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# The tests that `make test` skips for their time. Run them after a change to the cluster, the ranks or the losses.
test-slow: install
	SSTREAM_SLOW_TESTS=1 $(BIN)/pytest --numprocesses 2 -m slow

# The quick tests of each package, without whole recipes, Ray or downloads. Once the kernels are compiled, two minutes do.
test-fast: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m fast

# Every path that runs on a device, compared with the CPU.
test-gpu: install
	$(BIN)/python -c 'import sys, torch; sys.exit(0 if torch.cuda.is_available() else "torch sees no GPU")'
	$(BIN)/pytest -m gpu

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site, in build/site. A broken link fails it.
docs: install
	$(BIN)/mkdocs build

# Azurite, without which the tests of az:// skip. It needs Node.js.
emulators: install
	npm install --silent --no-audit --no-fund --prefix $(VENV)/azurite azurite
	ln -sf ../azurite/node_modules/.bin/azurite-blob $(BIN)/

# The whole recipe on three nodes that share no disk, two of which are lost. It needs the right to make namespaces.
test-cluster: install
	SSTREAM_SLOW_TESTS=1 $(BIN)/pytest tests/cluster/test_three_nodes.py

# The tests, on the lowest version of each library that setup.cfg allows.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -nE 's/^    ([A-Za-z0-9_-]+)>=([0-9.]+).*/\1==\2/p' setup.cfg | grep -v '^torch==' > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint constraints.txt torch
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/lowest.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 $(VENV)-lowest/bin/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
