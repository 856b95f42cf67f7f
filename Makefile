PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test quick lint setup

demo: setup
	$(BIN)/fastorch solve munich --antennas 4 --size 10 --min-spacing 0.5 \
		--bs-antennas 16 --snr-db 110 --bound sharp --plot runs/demo.png

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it at http://localhost:8000, run: $(BIN)/python -m http.server -b 127.0.0.1 -d site"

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
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,docs]"
	touch $@
