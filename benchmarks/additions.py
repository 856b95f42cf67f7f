"""What one added constraint, or mutual coupling, costs beside the same problem without it.

Each problem is a batch of 64 channels with 5 paths at 10 dB. The two versions take turns, so that
a drifting clock speed affects both alike. An argument sets the seed of the channels.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from torch import Tensor

import fastorch as ft
from benchmarks.common import header, row

BATCH, REPEATS = 64, 7


def within_twenty(positions: Tensor) -> Tensor:
    return 20 - positions.flatten(1)


def clear_of_the_middle(positions: Tensor) -> Tensor:
    return (positions.flatten(1) - 5).abs() - 1.5


def inside_a_disc(bs_positions: Tensor) -> Tensor:
    return 2 - (bs_positions - 2).norm(dim=-1)


def pairs(seed: int) -> Iterator[tuple[str, ft.Problem, ft.Problem]]:
    """Each addition's name, and the problem without it and with it."""
    paths = ft.random_paths(BATCH, 2, 5, seed)
    uplink = ft.Problem(paths, ft.FluidArray(4, 10, 0.5), ft.FixedArray(16), 10)
    yield "A constraint that is met anyway", uplink, uplink.replace(subject_to=[within_twenty])
    yield "No antenna near the middle", uplink, uplink.replace(subject_to=[clear_of_the_middle])

    paths, plane = ft.random_paths(BATCH, 3, 5, seed, planar=True), ft.FluidArray(4, (4, 4), 0.5)
    downlink = ft.Problem(paths, ft.FixedArray(1), plane, 10, objective="zf", downlink=True)
    yield "Antennas inside a disc", downlink, downlink.replace(subject_to=[inside_a_disc])

    paths, line = ft.random_paths(BATCH, 3, 5, seed), ft.FluidArray(4, 4, 0.1)
    receiver = ft.Problem(paths, ft.FixedArray(1), line, 10, objective="mmse")
    coupled = ft.FluidArray(4, 4, 0.1, coupling=ft.Coupling(0.95))
    yield "Coupling at the base station", receiver, receiver.replace(base_station=coupled)


def main(seed: int = 0, repeats: int = REPEATS) -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts what they would report
    header("Addition", "ms without", "Cost", "Mean without", "Mean with", "Feasible", "Converged")
    for name, plain, added in pairs(seed):
        without, solution = ft.solve(plain), ft.solve(added)
        times = np.array([[ft.solve(p).seconds for p in (plain, added)] for _ in range(repeats)])
        cost = f"{1e3 * np.median(times[:, 0]):.1f}", f"{np.median(times[:, 1] / times[:, 0]):.1f}×"
        means = f"{without.value.mean():.3f}", f"{solution.value.mean():.3f}"
        row(name, *cost, *means, int(solution.feasible.sum()), int(solution.converged.sum()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
