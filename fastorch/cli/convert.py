"""`fastorch convert`: write a file of channels in one of fastorch's formats."""

import argparse
import sys
from pathlib import Path

from fastorch.cli.reading import FILE_HELP, configure_reading, read_file


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", help=FILE_HELP)
    parser.add_argument("out", help="the file to write: .csv, .npz or .mat")
    configure_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read the input and write the output, unless that would overwrite the input."""
    from fastorch.io.files import check_suffix
    from fastorch.io.store.channels import PATHS_SUFFIXES, save_labelled

    check_suffix("the output file", arguments.out, PATHS_SUFFIXES)
    out, file = Path(arguments.out), Path(arguments.file)
    if out.exists() and file.exists() and (out.samefile(file) or out.parent.samefile(file)):
        raise ValueError(f"{out} would overwrite the input; choose another name")
    read = read_file(vars(arguments))
    save_labelled(read, out)
    print(read.reading)
    print(f"wrote {out}", file=sys.stderr)
