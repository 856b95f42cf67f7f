"""The paper's two benchmarks that alternate water-filling with a search at a fixed covariance."""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.arrays import Region
from fastorch.model.work import Work
from fastorch.solvers.grids import check_search_size, grid_size, line_grid, no_room, too_near
from fastorch.solvers.paper.user_by_user import UserByUser
from fastorch.solvers.placement import Placement
from fastorch.solvers.reciprocal import place_scores, remaining_form
from fastorch.solvers.scope import line_regions
from fastorch.tensors import identity


def simplified_iwf_es(
    problem: Work,
    *,
    intervals: int = 100,
    step: float | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    start: Tensor | None = None,
) -> Placement:
    """Search one antenna at a time. The options are those of `alternating`."""
    lines = line_regions(problem, "simplified-iwf-es")
    uplink = UserByUser(problem, start)
    grids = [line_grid(line, intervals, step, uplink.points) for line in lines]

    def update(active: Tensor, user: int) -> None:
        grid, count = grids[user], lines[user].antennas
        width = max(problem.offers.paths, count)
        for rows in active.split(limits.chunk_size(16 * len(grid) * width)):
            gram, positions = uplink.gram(rows, user), uplink.positions(rows, user)
            table, factor = uplink.steering(rows, user, grid), uplink.factor[rows, user, :count]
            for n in range(count):
                rest = [k for k in range(count) if k != n]
                beams = uplink.steering(rows, user, positions[:, rest]) @ factor[:, rest]
                values = _capacities(gram, beams, factor[:, n], table)
                forbidden = too_near(grid, positions[:, rest], lines[user])
                best = values.masked_fill(forbidden, -torch.inf).argmax(-1)
                positions[:, n] = torch.where(forbidden.all(-1), positions[:, n], grid[best])
            uplink.move(rows, user, positions, gram)

    return uplink.alternate(update, tolerance, max_iterations)


def iwf_es(
    problem: Work,
    *,
    intervals: int = 100,
    step: float | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    max_layouts: int = 20_000_000,
    start: Tensor | None = None,
) -> Placement:
    """Search all of a user's antennas together: (K + 1)^N layouts, as order matters given Q.

    The other options are those of `alternating`.

    Args:
        max_layouts: a search of more layouts than this is refused.
    """
    lines = line_regions(problem, "iwf-es")
    for line in lines:
        layouts = grid_size(line, intervals, step)[0] ** line.antennas
        check_search_size("iwf-es", layouts, max_layouts, bool(line.ports))
    uplink = UserByUser(problem, start)

    def update(active: Tensor, user: int) -> None:
        grid = line_grid(lines[user], intervals, step, uplink.points)
        for row in active[:, None]:
            gram, table = uplink.gram(row, user), uplink.steering(row, user, grid)
            factor = uplink.factor[row, user, : lines[user].antennas]
            uplink.move(
                row, user, _best_layout(lines[user], grid, gram[0], table[0], factor[0])[None], gram
            )

    return uplink.alternate(update, tolerance, max_iterations)


def _best_layout(line: Region, grid: Tensor, gram: Tensor, table: Tensor, factor: Tensor) -> Tensor:
    """The best layout `[N]`, by enumerating all antennas but the last, a block at a time."""
    others, size = line.antennas - 1, len(grid)
    digits = size ** torch.arange(others, device=grid.device)
    block = limits.chunk_size(64 * len(gram) * max(size, len(gram)))
    top, best = -torch.inf, None
    for first in range(0, size**others, block):
        numbers = torch.arange(first, min(first + block, size**others), device=grid.device)
        index = numbers[:, None] // digits % size
        index = index[(grid[index].sort().values.diff() >= line.gap - 1e-10).all(-1)]
        if not len(index):
            continue
        values = _capacities(gram, table.T[index].mT @ factor[:-1], factor[-1], table)
        value, where = (
            values.masked_fill(too_near(grid, grid[index], line), -torch.inf).flatten().max(0)
        )
        if value > top:
            top, best = (
                value.item(),
                torch.cat([grid[index[where // size]], grid[where % size, None]]),
            )
    if best is None:
        raise no_room("iwf-es")
    return best


def _capacities(gram: Tensor, beams: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    """log det(I + X^H Ψ X) `[..., G]` with X = beams + e·weights, for each column e of `table`.

    The streams are rotated so that the moving antenna feeds only one of them. The others then give
    one determinant for all places, and that stream a quadratic form.
    """
    amplitude = weights.norm(dim=-1)[..., None, None]
    axis = weights.conj()[..., None] / amplitude.clamp_min(1e-300)
    fed = beams @ axis
    unfed = beams - fed @ axis.mH
    inner = unfed.mH @ gram @ unfed
    rest = torch.linalg.slogdet(inner + identity(inner)).logabsdet
    scores = place_scores(remaining_form(gram, unfed), fed + amplitude * table)
    return rest[..., None] + scores.clamp_min(0).log1p()
