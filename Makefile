PYTHON ?= python3
VENV ?= .venv
# Further extras to install, such as EXTRAS=peers.
EXTRAS ?=
RESULTS ?= results

BIN := $(VENV)/bin
STUDIES := paper_maps paper_snr anisotropic cmb
comma := ,
installed = $(foreach extra,$(subst $(comma), ,$(1)),$(VENV)/has-$(extra))

.PHONY: install reproduce test lint stubs bench weights
.PRECIOUS: $(VENV)/has-%
.NOTPARALLEL:

install: $(VENV)/has-spherefilt $(call installed,$(EXTRAS))

reproduce: install
	for study in $(STUDIES); do \
		$(BIN)/spherefilt sweep configs/$$study.yaml -o "$(RESULTS)/$$study" --overwrite || exit; \
	done

test: install $(call installed,test)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: install $(call installed,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

stubs: install
	$(BIN)/python -X utf8 -m spherefilt.options.keywords > spherefilt/api_options.pyi

bench: install $(call installed,peers)
	$(BIN)/python -m benchmarks.speed

weights: install $(call installed,train)
	$(BIN)/python -m training
	$(BIN)/python -m training.noise

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-spherefilt: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
