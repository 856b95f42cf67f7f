"""`fastorch solve`: find the best positions. The solvers are imported only when it runs."""

import argparse

from fastorch.cli.solve.arguments import configure

__all__ = ["configure", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Solve the problem that the arguments describe, and print the report."""
    from fastorch.cli.solve.work import solve_and_report

    solve_and_report(arguments)
