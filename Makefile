# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-plain lint docs wheel-check bench clean

demo: .venv/has-fast
	$(BIN)/python examples/two_balls_demo.py demo.png

test: .venv/has-fast .venv/has-cluster .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The same tests with neither Numba nor Dask installed.
test-plain: .venv-plain/has-test
	.venv-plain/bin/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-fast .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict --quiet

wheel-check: .venv/has-dev
	bash .ci/check-install $(BIN)/python

bench: .venv/has-fast .venv/has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf .venv .venv-plain build dist site demo.png *.egg-info

.venv/pyvenv.cfg .venv-plain/pyvenv.cfg:
	$(PYTHON) -m venv $(@D)

.venv/has-%: setup.cfg | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

.venv-plain/has-test: setup.cfg | .venv-plain/pyvenv.cfg
	.venv-plain/bin/python -m pip install --quiet --editable '.[test]'
	touch $@
