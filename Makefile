# tools/run finds or creates the environment. `--needs` names the Python modules, beyond the
# solver's own, that an active environment must have to serve the target.
RUN := tools/run
DEVELOPMENT := --with tools/development.yml

.PHONY: help env shell demo test slow lint bench docs lab
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-6s %s\n", $$1, $$2}' Makefile
	@echo "Run any other command in the environment with: $(RUN) COMMAND"

env: ## Find or create the environment
	@$(RUN) python3 -c 'import sys; print("The environment is", sys.prefix)'

shell: ## Open a shell in the environment
	@$(RUN)

demo: ## Run the tracer test and the quarter-disk plume, with pictures in results/
	$(RUN) python3 demos/radial_tracer.py
	$(RUN) python3 demos/quarter_disk_plume.py

lab: ## Open the notebooks in JupyterLab
	$(RUN) --needs jupyterlab,ipywidgets --with docker/lab.yml jupyter lab notebooks

# Without bytecode, each of the tests' many processes would compile the package again.
test slow: export PYTHONDONTWRITEBYTECODE :=
test slow: PYTEST := $(RUN) --needs pytest,xdist,mpmath,vtkmodules,nbclient,ipywidgets,flopy $(DEVELOPMENT) python3 -m pytest
test: ## Run the tests, then those that touch a mesh again under mpiexec
	$(PYTEST) -n 2 --dist worksteal -m "not slow" --ignore tests/test_mpi.py
	$(PYTEST) tests/test_mpi.py

slow: ## Run the longest tests, which make test leaves out
	$(PYTEST) -n 2 -m slow

lint: LINT := $(RUN) --needs ruff,mypy,importlinter $(DEVELOPMENT)
lint: ## Check style, types and layers
	$(LINT) ruff check .
	$(LINT) ruff format --check .
	$(LINT) mypy
	$(LINT) lint-imports

bench: ## Run the benchmarks
	$(RUN) --needs mpmath,flopy,pymittagleffler,pycaputo $(DEVELOPMENT) python3 -m benchmarks

docs: ## Build the documentation into build/docs
	$(RUN) --needs sphinx,myst_parser,latex2mathml $(DEVELOPMENT) python3 -m sphinx -W docs build/docs
