"""`fastorch compare`."""

import argparse
import sys


def configure_running(parser: argparse.ArgumentParser) -> None:
    """The arguments that `reproduce` shares."""
    parser.add_argument("--out", metavar="FOLDER", help="for the results (default: under runs/)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run on N local Dask workers")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.epilog = "The same command resumes a study that was stopped."


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="a TOML file; see docs/studies.md")
    configure_running(parser)


def run(arguments: argparse.Namespace) -> None:
    from fastorch.io.config import read_config, run_folder
    from fastorch.studies.runner import compare

    folder = run_folder(read_config(arguments.study, "")[0]["name"], arguments.out)
    print(
        compare(
            arguments.study,
            folder,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            progress=True,
        )
    )
    print(f"wrote {folder}", file=sys.stderr)
