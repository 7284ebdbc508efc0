# Each target sets up what it needs in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test test-rest test-oldest test-all lint package docs

demo: .venv/examples.installed
	$(BIN)/torchrun --standalone --nproc-per-node 2 examples/train.py
	$(BIN)/python examples/quickstart.py

test: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --quick

test-rest: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --rest

# The Hugging Face integration once more, with the oldest transformers that it takes.
test-oldest: .venv/oldest.target
	OMP_NUM_THREADS=1 PYTHONPATH=$(CURDIR)/.venv/oldest PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/python -m pytest -q -p xdist -p timeout -n 2 \
		$(addprefix tests/integrations/test_,transformers.py sites.py subclasses.py)

test-all: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/test.installed .venv/docs.installed
	$(BIN)/mkdocs build
	$(BIN)/python .ci/check-reference.py site/api/index.html

package: .venv/examples.installed
	bash .ci/check-package $(BIN)/python

.venv/torch.installed:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	touch $@

.venv/all.installed: pyproject.toml .venv/torch.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs,examples,lint,test]"
	touch $@ $(patsubst %,.venv/%.installed,docs examples lint test)

.venv/oldest.target: .venv/test.installed
	$(BIN)/python -m pip install --quiet --upgrade --target .venv/oldest "transformers==4.57.*" datasets
	touch $@

.venv/%.installed: pyproject.toml .venv/torch.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
