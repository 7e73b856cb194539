PYTHON ?= python3
# With OLDEST=1, every dependency is at the oldest version that pyproject.toml allows.
VENV ?= $(if $(OLDEST),.venv-oldest,.venv)
BIN := $(VENV)/bin
PIP := $(BIN)/pip install -q $(if $(OLDEST),-c $(VENV)/floors.txt)

.PHONY: demo test test-xla test-slow lint docs notebooks package bench bench-gpu check-gpu scoreboard

# Compiling keeps one core busy, so the applied models are solved beside the paper's games.
demo: $(VENV)/core
	$(BIN)/jaxgnep applied >$(VENV)/applied.txt & \
		$(BIN)/jaxgnep collection A.1 A.8 A.10a A.13 A.16a && wait $$!; \
		status=$$?; cat $(VENV)/applied.txt; exit $$status
	$(BIN)/jaxgnep batch

# To leave folders out: make test SKIP="model solvers"
test: $(VENV)/dev
	$(BIN)/pytest -q -n 2 -m "not slow" $(SKIP:%=--ignore=tests/%)

# The solvers' tests again, as XLA compiles them.
test-xla: $(VENV)/dev
	JAXGNEP_LOWERING=xla $(BIN)/pytest -q -n 2 -m "not slow" tests/solvers tests/core/test_derivatives.py

# For a part: make test-slow FILES="collection docs"
test-slow: $(VENV)/dev
	$(BIN)/pytest -q -n 2 -m slow $(foreach name,$(FILES),$(shell find tests -name test_$(name).py))

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	$(BIN)/mkdocs build --strict

# With STORE=--store, the new outputs are saved in the notebooks.
notebooks: $(VENV)/docs
	$(BIN)/python notebooks/execute.py $(STORE)

package: $(VENV)/core
	bash .ci/package $(BIN)/python

# For a part: make bench SECTIONS="batch scaling" RUNS=5
# For the models on public data: make bench SECTIONS=real REAL=path/to/their/folder
bench: $(VENV)/bench
	PYTHONPATH=tests $(BIN)/python benchmarks/run.py $(SECTIONS) $(if $(TABLES),--tables $(TABLES)) \
		$(if $(REAL),--real $(REAL)) $(if $(RUNS),--runs $(RUNS))

# For a part: make scoreboard FAMILIES="faults paper/collection". TABLES and REAL are as above.
scoreboard: $(VENV)/bench
	PYTHONPATH=tests $(BIN)/python benchmarks/score.py $(FAMILIES) $(OPTIONS) \
		$(if $(TABLES),--tables $(TABLES)) $(if $(REAL),--real $(REAL))

# It installs nothing, and takes the JAX that $(PYTHON) has. For a part: make bench-gpu SECTIONS=peers
bench-gpu:
	PYTHONPATH=.:$$PYTHONPATH $(PYTHON) benchmarks/gpu.py $(SECTIONS)

# It compiles for an H100, and needs no GPU. For a part: make check-gpu KINDS="A.16 sellers"
check-gpu: .venv-gpu/compiler
	.venv-gpu/bin/python benchmarks/check_gpu.py $(KINDS) $(if $(PUBLISH),--publish)

# XLA's compiler for NVIDIA's cards, without the gigabytes of libraries that running would need.
.venv-gpu/compiler: pyproject.toml
	$(MAKE) VENV=.venv-gpu .venv-gpu/core
	jax=$$(.venv-gpu/bin/python -c "import jaxlib; print(jaxlib.__version__)") && \
		.venv-gpu/bin/pip install -q --no-deps jax-cuda12-plugin==$$jax jax-cuda12-pjrt==$$jax \
		nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(if $(OLDEST),$(PYTHON) .ci/floors.py >$(VENV)/floors.txt)
	$(PIP) -e .
	touch $@

$(VENV)/dev $(VENV)/docs $(VENV)/bench: $(VENV)/core
	$(PIP) -e ".[$(@F)]"
	touch $@
