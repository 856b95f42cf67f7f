"""Runs the command line as `python -m fastorch`."""

from fastorch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
