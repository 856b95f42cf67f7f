"""How near `auto` comes to the processor's limit, by counting the search's operations."""

import math
from functools import partial

import torch

import fastorch as ft
from benchmarks.common import CASES, case_problem, header, load_case, row, seconds
from fastorch.geometry.layout import Layout
from fastorch.kernels.lanes import LANES
from fastorch.solvers.auto.effort import EFFORTS

JACOBI_SWEEPS = 3


def operations(problem: ft.Problem) -> float:
    """An estimate for one channel on lines. A complex multiply-add counts 8; refinement nothing."""
    users, paths = problem.paths.shape[-2:]
    array, effort = problem.users[0], EFFORTS["balanced"].suited_to(Layout(problem))
    antennas, rank = array.antennas, min(array.antennas, paths)
    rows, pairs = min(problem.base_station.antennas, users * paths), paths * (paths - 1) / 2
    places = array.size / effort.step / 2
    scan = places * (4 * pairs + 10 + 24 * (array.min_spacing > 0))
    move = scan + (25 + 3 * 8) * pairs + 4 * 40 * paths + 12 * paths**2 * math.log2(antennas)
    fill = 8 * rank * paths * (paths + 1.5 * rank) + JACOBI_SWEEPS * rank * (rank - 1) * 20 * rank
    whiten = (
        8 * rows * (1.5 * rank * rows + rows**2 / 6 + paths * (rows + paths) / 2 + rank * paths)
    )
    step = whiten + 4 * fill + 2 * (4 * rank * paths**2 + antennas * move)
    return LANES * users * (1 + effort.rounds) * step


def main() -> None:
    square = torch.ones(2048, 2048)
    limit = 2 * 2048**3 / seconds(lambda: square @ square)
    print(f"A large float32 matrix product reaches {limit / 1e9:.0f} GFLOP/s.")
    header("Set", "MFLOP each", "GFLOP/s", "Of that")
    for name in CASES:
        problem = case_problem(load_case(name), 1024)
        rate = operations(problem) * 1024 / seconds(partial(ft.solve, problem), 3)
        row(
            f"`{name}`",
            f"{operations(problem) / 1e6:.1f}",
            f"{rate / 1e9:.0f}",
            f"{rate / limit:.0%}",
        )


if __name__ == "__main__":
    main()
