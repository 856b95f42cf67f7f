"""The flags that say how to read a file of channels."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastorch import limits
from fastorch.io.reading.options import Options, flag_name
from fastorch.samples import SAMPLES

if TYPE_CHECKING:
    from fastorch.io.reading.source import Labelled

FILE_HELP = (
    "a file of paths or of channels by port. It may be a table, a NumPy or MATLAB file, a ray "
    "tracer's file or folder, or a folder of Touchstone files. It may also be the name of a sample "
    f"that ships with fastorch: {', '.join(SAMPLES)}"
)
READING_FLAGS = tuple(flag_name(option.name) for option in fields(Options))


def configure_reading(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of the reading `Options`."""
    group = parser.add_argument_group(
        "how to read the file",
        "Most files need none of these. If one is needed, a message names it.",
    )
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
    from fastorch.config.channel_file import read_file_or_sample

    for name in ("min_spacing", "bs_min_spacing"):  # `Problem` warns of the other lengths
        limits.warn_if_metres(name, given.get(name, 0))
    options = {option.name: given.get(flag_name(option.name)) for option in fields(Options)}
    return read_file_or_sample(given["file"], Path(), options, spare)
