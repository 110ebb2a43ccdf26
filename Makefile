PYTHON ?= python3
BIN := .venv/bin
UV_VERSION := 0.13.15
# uv does not read pip's variables, so pass on where this machine keeps its packages.
SOURCES := $(addprefix --find-links ,$(PIP_FIND_LINKS)) $(addprefix --default-index ,$(PIP_INDEX_URL))
INSTALL := $(BIN)/uv pip install --python $(BIN)/python --compile-bytecode $(SOURCES) --constraints constraints.txt

.PHONY: demo quick test lint check docs bench drills pins

demo: .venv/.product
	$(BIN)/covrage demo --profile cpu

test: .venv/.tests
	$(BIN)/pytest --numprocesses 2 --durations 10 -m 'not slow and not drill' $(TESTS)

quick: lint .venv/.quick
	$(BIN)/pytest --numprocesses 2 -m quick

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

check: lint test

docs: .venv/.development
	$(BIN)/python -m tests.support.version
	$(BIN)/python -m tests.support.reference
	$(BIN)/python -m serve.cluster.schema > charts/covrage/values.schema.json
	$(BIN)/python -m tests.compatibility.surface

bench: .venv/.tests
	$(BIN)/python -m benchmarks $(ONLY)

drills: .venv/.tests
	$(BIN)/python -m tests.drills $(ONLY)

# Keeps the versions already in constraints.txt where pyproject.toml still allows them.
pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet pyproject.toml --extra qwen --extra loadtests --group dev $(SOURCES) \
		--python $(BIN)/python --no-header --no-annotate --no-emit-package torch --output-file constraints.txt
	$(BIN)/uv pip compile --quiet pyproject.toml --extra qwen --extra loadtests --extra vllm -c constraints.txt \
		--python-version 3.11 --python-platform x86_64-manylinux_2_39 --no-header --no-annotate \
		| grep -vxFf constraints.txt > constraints-gpu.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "covrage needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv==$(UV_VERSION)

.venv/.product: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q cascade covrage serve
	touch $@

.venv/.development: .venv/.product
	$(INSTALL) --editable '.[qwen,loadtests]' --group dev
	touch $@

.venv/.quick: .venv/.development tests/support/install_tools.py tests/support/install_torchvision_shim.py
	$(BIN)/python -m tests.support.install_tools
	$(BIN)/python -m tests.support.install_torchvision_shim
	touch $@

.venv/.tests: .venv/.quick $(wildcard tests/support/install_*.py tests/support/*.txt)
	$(BIN)/python -m tests.support.install_chromium
	$(BIN)/python -m tests.support.install_control_plane
	$(BIN)/python -m tests.support.install_milvus
	$(BIN)/python -m tests.support.install_vllm
	touch $@
