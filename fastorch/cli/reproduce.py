"""`fastorch reproduce`: run the studies behind the paper's figures."""

import argparse
import sys

from fastorch.cli.compare import configure_running, read_running


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("figures", nargs="*", help="fig2 to fig8 (default: all seven), or planar")
    add("--quick", action="store_true", help="run only four draws at three points of each sweep")
    add(
        "--backend",
        choices=("torch", "cvxpylayers"),
        default="torch",
        help="the solver of penalty-MM's convex step (default %(default)s)",
    )
    configure_running(parser)


def run(arguments: argparse.Namespace) -> None:
    """Run the studies, and print their results and the table of the paper's claims."""
    from fastorch.studies.paper.claims import claims_table
    from fastorch.studies.paper.reproduce import paper_folder, reproduce

    names = ("figures", "out", "quick", "backend")
    given = {name: getattr(arguments, name) for name in names} | read_running(arguments)
    results = reproduce(**given, progress=True)
    for study in results.values():
        print(f"{study.title}\n{study}\n")
    print(claims_table(results), end="")
    print(f"wrote {paper_folder(arguments.quick, arguments.out)}", file=sys.stderr)
