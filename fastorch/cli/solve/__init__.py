"""`fastorch solve`: find the best positions. The solvers are imported only when it runs."""

import argparse

from fastorch.cli.solve.arguments import configure
from fastorch.kernels.garbage import collector_paused

__all__ = ["configure", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Solve the problem that the arguments describe, and print the report."""
    with collector_paused():
        from fastorch.cli.solve.work import solve_and_report

    solve_and_report(arguments)
