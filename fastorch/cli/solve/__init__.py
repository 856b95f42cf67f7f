"""`fastorch solve`. Its work loads only when it runs."""

import argparse

from fastorch.cli.solve.arguments import configure

__all__ = ["configure", "run"]


def run(arguments: argparse.Namespace) -> None:
    from fastorch.cli.solve.work import solve_and_report

    solve_and_report(arguments)
