"""The `alternating` method: Algorithm 1, which for one user is the one-dimensional search."""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.model.work import Work
from fastorch.solvers.auto.proofs.closed_forms import two_path_position
from fastorch.solvers.grids import line_grid
from fastorch.solvers.paper.user_by_user import UserByUser
from fastorch.solvers.placement import Placement
from fastorch.solvers.reciprocal import place_scores
from fastorch.solvers.scope import line_regions, refuse


def alternating(
    problem: Work,
    *,
    intervals: int = 100,
    step: float | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 100,
    start: Tensor | None = None,
) -> Placement:
    """Each single-antenna user in turn moves to their best place, in closed form if L ≤ 2.

    Args:
        intervals: K; the search tries K + 1 places, or the ports.
        step: the distance between places instead, in wavelengths.
        tolerance: stop when a round gains fewer bits than this.
        max_iterations: the most rounds.
        start: the first layout, in place of the half-wave array.
    """
    lines = line_regions(problem, "alternating")
    if problem.antennas > 1:
        raise refuse("alternating", "one antenna for each user", "simplified-iwf-es")
    uplink = UserByUser(problem, start)
    grids = [line_grid(line, intervals, step, uplink.points) for line in lines]

    def update(active: Tensor, user: int) -> None:
        grid = grids[user]
        for rows in active.split(limits.chunk_size(16 * len(grid) * problem.offers.paths)):
            gram, live = uplink.gram(rows, user), problem.waves.gain[rows, user] != 0
            best = grid[place_scores(gram, uplink.steering(rows, user, grid)).argmax(-1)]
            two = live.sum(-1) == 2
            if two.any() and not lines[user].ports:
                cosines = problem.waves.departure[rows, user, :, 0]
                best[two] = two_path_position(
                    gram[two], live[two], cosines[two], lines[user].extent[0]
                )
            uplink.move(rows, user, torch.where(live.sum(-1) > 1, best, 0.0)[:, None], gram)

    return uplink.alternate(update, tolerance, max_iterations)
