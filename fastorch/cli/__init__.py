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
from fastorch.kernels.garbage import collector_paused

# Each module here has `configure(parser)` and `run(arguments)`.
COMMANDS = {
    "solve": "find the best antenna positions, for a file of channels or for random ones",
    "inspect": "show what is read from a file of channels, and every convention assumed",
    "convert": "write any readable file of channels as .csv, .npz or .mat",
    "compare": "compare several methods on the same channels, with tables and figures",
    "train": "train a neural network that places the antennas",
    "reproduce": "remake the figures of the paper whose algorithms fastorch implements",
}
_DESCRIPTION = """\
fastorch is a PyTorch toolkit for fluid (movable) antennas. It finds the antenna
positions and covariances that maximise the sum capacity of several users and one
base station. It also takes other objectives, and your own channel, variables,
constraints or network, and it compares methods in studies."""
_EPILOG = """\
To begin, run one of these:
  fastorch solve --min-spacing 0.5
  fastorch solve munich --min-spacing 0.5 --snr-db 110 --plot munich.png
  fastorch solve --help"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastorch",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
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
    with collector_paused():
        from fastorch.kernels.runtime import announce_compiling

    with warnings.catch_warnings(), announce_compiling():
        warnings.showwarning = _show_warning
        arguments.run(arguments)


@surviving_closed_pipes()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input or no memory, and 130 after Ctrl-C."""
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # or Python's last garbage collections take up to a second
    try:
        remedy = "free some, or use fewer channels, users, paths, antennas or members"
        with insisting_on_interrupts(), limits.explaining_memory(remedy):
            _run(_parser().parse_args(argv))
    except (ValueError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
