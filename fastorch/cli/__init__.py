"""The command line. Nothing here imports torch until a command runs."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from fastorch import __version__, limits
from fastorch.cli.output import surviving_closed_pipes
from fastorch.interrupts import insisting_on_interrupts

# Each module here has `configure(parser)` and `run(arguments)`.
COMMANDS = {
    "solve": "find the best positions for a file of channels, or for random ones",
    "inspect": "show what is read from a file of channels, and every convention assumed",
    "convert": "write any readable file of channels as .csv, .npz or .mat",
    "compare": "run a comparison study",
    "train": "train a position predictor",
    "reproduce": "remake the paper's result figures",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastorch", description="Maximise the sum capacity of fluid antenna uplinks."
    )
    parser.add_argument("--version", action="version", version=f"fastorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        module = import_module(f"fastorch.cli.{name}")
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run(arguments: argparse.Namespace) -> None:
    from fastorch.kernels.runtime import announce_compiling

    with warnings.catch_warnings(), announce_compiling():
        warnings.showwarning = _show_warning
        arguments.run(arguments)


@surviving_closed_pipes()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input or no memory, and 130 after Ctrl-C."""
    try:
        remedy = "free some, or use fewer channels, users, paths, antennas or members"
        with insisting_on_interrupts(), limits.explaining_memory(remedy):
            _run(_parser().parse_args(argv))
    except (ValueError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        atexit.register(gc.freeze)  # or Python's last collections take a second or more
        print("interrupted", file=sys.stderr)
        return 130
    return 0
