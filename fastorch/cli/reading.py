"""The flags that say how to read a file of channels."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from fastorch import limits
from fastorch.io.reading.options import Options, flag_name

if TYPE_CHECKING:
    from fastorch.io.reading.source import Labelled

FILE_HELP = (
    "paths or channels by port: a table, a NumPy or MATLAB file, a ray tracer's file or folder, "
    "or a folder of Touchstone files"
)
READING_FLAGS = tuple(flag_name(option.name) for option in fields(Options))


def configure_reading(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of the reading `Options`."""
    group = parser.add_argument_group("how to read the file (see docs/formats.md)")
    for option, name in zip(fields(Options), READING_FLAGS, strict=True):
        flags = ["--traced"] * (name == "link") + ["--" + name.replace("_", "-")]
        group.add_argument(*flags, dest=name, **option.metadata)


def refuse_flags(given: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    """Raise `ValueError` if any of the flags was given, saying that it is only for `reason`."""
    if extra := [name for name in names if name in given]:
        raise ValueError(f"--{extra[0].replace('_', '-')} is only for {reason}")


def read_file(given: dict[str, Any], spare: tuple[str, ...] = ()) -> "Labelled":
    """Read the file that the flags name.

    `given` holds the arguments that are not None. A format may ignore the `spare` options.
    """
    from fastorch.io.load import read_source

    for name in ("min_spacing", "bs_min_spacing"):  # `Problem` warns of the other lengths
        limits.warn_if_metres(name, given.get(name, 0))
    options = {option.name: given.get(flag_name(option.name)) for option in fields(Options)}
    return read_source(given["file"], options, spare)
