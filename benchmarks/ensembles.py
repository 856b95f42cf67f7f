"""Share, cost and memory of `auto` on ensembles and on coupled arrays."""

import sys

import numpy as np

import fastorch as ft
from benchmarks import reference
from benchmarks.common import (
    REAL_CASES,
    case_problem,
    header,
    in_fresh_process,
    load_case,
    real_problem,
    row,
    seconds,
)

SINGLES = 1024


def uncertain(batch: int, members: int, quantile: float | None = None) -> ft.Problem:
    """In the `two_users` setting."""
    problem = case_problem(load_case("two_users"), batch)
    return problem.replace(
        paths=ft.Ensemble.uncertain(problem.paths, 2, members, quantile=quantile)
    )


def sets() -> None:
    header("Set", "`fast`", "`balanced`")
    for name in REAL_CASES:
        (problem, case), cells = real_problem(name), []
        for effort in ("fast", "balanced"):
            solution = ft.solve(problem, effort=effort)
            share = reference.share(solution.value.numpy(), case)
            cells.append(f"{share:.1%}, {solution.seconds / len(problem) * 1e3:.0f} ms")
        row(f"`{name.split('/')[1]}`", *cells)


def cost() -> None:
    header("Members S", "Batch", "Mean", "5% outage")
    single = case_problem(load_case("two_users"), SINGLES)
    for members, batch in ((16, 256), (160, 32)):
        cells = []
        for quantile in (None, 0.05):
            problem, ratios = uncertain(batch, members, quantile), []
            for _ in range(3):  # in turns, so that a drifting clock speed hits both alike
                each = seconds(lambda: ft.solve(single), 3) / SINGLES
                ratios.append(ft.solve(problem).seconds / batch / (members * each))
            cells.append(f"{np.median(ratios):.2f} S")
        row(members, batch, *cells)


def memory() -> None:
    header("Batch at S = 16, `fast`", "Peak MiB")
    for batch in (512, 2048, 6144):
        code = (
            f"from benchmarks.ensembles import *\nft.solve(uncertain({batch}, 16), effort='fast')"
        )
        row(f"{batch:,}", f"{in_fresh_process(code)[1]:.0f}")


def munich() -> None:
    paths = ft.load_paths("examples/munich_28ghz_delays.csv")
    narrow = ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 110)
    wide, promised = narrow.replace(paths=ft.Ensemble.wideband(paths)), ft.solve(narrow)
    values = (
        ft.solve(wide, "fixed").value,
        promised.value,
        ft.evaluate(wide, promised.positions),
        ft.solve(wide).value,
    )
    header(
        "Munich, 100 MHz: fixed", "Narrowband promise", "What that delivers", "`auto` on the band"
    )
    row(*(f"{value.mean():.2f}" for value in values))


if __name__ == "__main__":
    for part in (sets, cost, memory, munich):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
