# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo papers test test-plain test-oldest lint docs figures wheel-check bench clean

demo: .venv/has-fast
	$(BIN)/python examples/two_balls_demo.py demo.png

papers: .venv/has-fast
	$(BIN)/python examples/reproduce_papers.py out/papers

test: .venv/has-fast .venv/has-cluster .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The same tests with neither llvmlite nor Dask installed.
test-plain: .venv-plain/has-test
	.venv-plain/bin/python -m pytest -q -n auto --maxprocesses 4

# The same tests with the oldest version of each dependency that setup.cfg allows.
test-oldest: .venv-oldest/has-test
	.venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-fast .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict --quiet

figures: .venv/has-fast
	$(BIN)/python .ci/draw_figures.py

wheel-check: .venv/has-dev
	bash .ci/check-install $(BIN)/python

bench: .venv/has-fast .venv/has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf .venv .venv-plain .venv-oldest build dist site out demo.png *.egg-info

.venv/pyvenv.cfg .venv-plain/pyvenv.cfg .venv-oldest/pyvenv.cfg:
	$(PYTHON) -m venv $(@D)

.venv/has-%: setup.cfg | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

.venv-plain/has-test: setup.cfg | .venv-plain/pyvenv.cfg
	.venv-plain/bin/python -m pip install --quiet --editable '.[test]'
	touch $@

.venv-oldest/has-test: setup.cfg | .venv-oldest/pyvenv.cfg
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable '.[fast,test]'
	touch $@
