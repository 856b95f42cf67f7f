"""How near `auto` comes to the processor's limit on `two_users`, by counting its operations."""

import math
from functools import partial

import torch

import fastorch as ft
from benchmarks.common import case_problem, load_case, seconds
from fastorch.kernels.lanes import LANES
from fastorch.solvers.auto.effort import EFFORTS

BATCH = 4096


def operations(problem: ft.Problem) -> float:
    """A low estimate for one channel: strong users with few streams, on lines without spacing.

    A complex multiply-add counts 8; water-filling and refinement count nothing.
    """
    users, paths = problem.paths.shape[-2:]
    array, effort = problem.users[0], EFFORTS["balanced"]
    antennas, rows, pairs = array.antennas, users * paths, paths * (paths - 1) / 2
    others = (users - 1) * antennas
    scan = array.size / effort.step / 2 * (4 * pairs + 10)
    move = scan + (25 + 3 * 8) * pairs + 3 * 40 * paths + 12 * paths**2 * math.log2(antennas)
    assess = 8 * antennas * (paths**2 + antennas * paths / 2 + antennas**2 / 6)
    whiten = 8 * rows * (others**2 / 2 + paths * (others + paths / 2 + antennas))
    moving, pooling = 1 + effort.rounds, 1
    each = (moving + pooling) * (whiten + 2 * assess) + moving * 2 * antennas * move
    return LANES * users * each


def main() -> None:
    square = torch.ones(2048, 2048)
    limit = 2 * 2048**3 / seconds(lambda: square @ square)
    problem = case_problem(load_case("two_users"), BATCH)
    rate = operations(problem) * BATCH / seconds(partial(ft.solve, problem))
    print(
        f"{operations(problem) / 1e6:.1f} MFLOP a channel at {rate / 1e9:.0f} GFLOP/s: "
        f"{rate / limit:.0%} of a large float32 matrix product's {limit / 1e9:.0f}."
    )


if __name__ == "__main__":
    main()
