# Each target first sets up what it needs in a virtual environment. ARGS is passed on to its command.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers

.PHONY: run test lint test-gpu-code test-peers benchmark

run: $(VENV)/.run
	$(VENV)/bin/python -m spiketorch.train $(if $(findstring experiment=,$(ARGS)),,+experiment=xor) $(ARGS)

# Many tests start a process, which would compile the package anew where Python may not write its bytecode.
test: $(VENV)/.test
	$(VENV)/bin/python -m compileall -q spiketorch
	$(VENV)/bin/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

# The empty -m also selects the cases that `make test` leaves out.
test-gpu-code: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2 -m "" tests/kernels/ptx tests/training/test_device_memory.py $(ARGS)

test-peers: $(PEERS)/.ready
	$(PEERS)/bin/python -m pytest tests/model/test_other_simulators.py tests/nn/test_from_snntorch.py tests/io/test_camera.py \
		'tests/test_documents.py::test_the_examples_of_a_page_run_in_order[from-snntorch.md]' $(ARGS)

benchmark: $(PEERS)/.ready
	$(PEERS)/bin/python -m benchmarks.run $(ARGS)

$(VENV)/.run: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install -c constraints.txt -e .
	touch $@

$(VENV)/.test: $(VENV)/.run
	$(VENV)/bin/python -m pip install -c constraints.txt -e '.[test]'
	touch $@

# Brian2 needs an older numpy, so the other simulators get an environment of their own.
$(PEERS)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(PEERS)
	grep -v '^numpy=' constraints.txt > $(PEERS)/constraints.txt
	$(PEERS)/bin/python -m pip install -c $(PEERS)/constraints.txt -e '.[peers]' pytest hypothesis
	touch $@
