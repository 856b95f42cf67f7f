PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint setup

demo: setup
	$(BIN)/fastorch solve examples/munich_28ghz.csv --antennas 4 --size 10 --min-spacing 0.5 \
		--bs-antennas 16 --snr-db 110 --bound sharp --plot runs/demo.png

test: lint
	$(BIN)/pytest -q -n 2

quick: setup
	$(BIN)/pytest -q -n 2 -m 'not slow'

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
