"""Exhaustive search. The paper uses it for single antennas; it is brute force for any geometry."""

import math

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry import packing
from fastorch.geometry.arrays import Region
from fastorch.geometry.slots import successors
from fastorch.model.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.grids import GRID_ROUNDING, check_search_size, grid_size, no_room
from fastorch.solvers.placement import Placement


class _Choices:
    """One array's sets of places, numbered so that any of them can be built on demand."""

    def __init__(self, region: Region, counts: tuple[int, int]) -> None:
        self._region, self._counts = region, counts
        places, self._skip = math.prod(counts), 0
        # On a line, count only those that may keep the gap.
        if region.places and not all(region.extent):
            after, own = successors(region), np.arange(places)
            self._skip = int((after - own)[after < places].min(initial=places)) - 1
        elif region.axis is not None and places > 1:
            pitch = max(region.extent) / (places - 1)
            self._skip = math.ceil((region.gap - GRID_ROUNDING) / pitch) - 1
        self._slots = max(places - (region.antennas - 1) * self._skip, 0)
        self.count = math.comb(self._slots, region.antennas)

    def prepare(self) -> None:
        listed = self._region.places
        grid = (
            listed.points[listed.order]
            if listed
            else packing.grid(self._region.extent, self._counts)
        )
        self._grid = torch.from_numpy(grid)
        self._binomials = [
            torch.tensor([min(math.comb(slot, k), self.count) for slot in range(self._slots)])
            for k in range(1, self._region.antennas + 1)
        ]

    def points(self, numbers: Tensor) -> Tensor:
        """`[R, N, 2]`, by the combinatorial number system."""
        places = []
        for k, binomials in reversed(list(enumerate(self._binomials))):
            slot = torch.searchsorted(binomials, numbers, right=True) - 1
            numbers = numbers - binomials[slot]
            places.append(slot + k * self._skip)
        return self._grid[torch.stack(places, -1)]


def proves(problem: Work) -> bool:
    """Whether there is nothing but ports to try, and each layout's value is its true best."""
    on_ports = all(region.ports for region, _ in problem.layout.fluid())
    return on_ports and problem.goal.is_global(problem.antennas, problem.downlink)


def layout_count(problem: Work) -> int:
    """On ports. It may count some that break the spacing."""
    return math.prod(_Choices(r, r.ports or (1, 1)).count for r, _ in problem.layout.fluid())


def exhaustive(
    problem: Work,
    *,
    intervals: int = 100,
    step: float | None = None,
    max_layouts: int = 2_000_000,
) -> Placement:
    """Score every feasible layout on a grid, or on the ports, and keep the best.

    Args:
        intervals: K; each axis has K + 1 places.
        step: the distance between places instead, in wavelengths.
        max_layouts: a search of more layouts than this, for each channel, is refused.
    """
    scorer = Scorer(problem)
    layout = scorer.layout
    arrays = [(_Choices(r, grid_size(r, intervals, step)), part) for r, part in layout.fluid()]
    total = math.prod(choices.count for choices, _ in arrays)
    on_ports = all(region.ports for region, _ in layout.fluid())
    check_search_size("exhaustive", total, max_layouts, on_ports)
    if not total:
        raise no_room("exhaustive")
    if not len(problem):
        return Placement(layout.spread.expand(0, -1, -1))
    for choices, _ in arrays:
        choices.prepare()
    samples = torch.arange(len(problem), device=layout.spread.device)
    top = layout.spread.new_full((len(problem),), -torch.inf)
    best = layout.spread.repeat(len(problem), 1, 1)
    tried = False
    block = limits.chunk_size(problem.capacity_bytes * len(problem))
    for first in range(0, total, block):
        numbers = torch.arange(first, min(first + block, total))
        points = layout.spread.repeat(len(numbers), 1, 1)
        for choices, part in arrays:
            points[:, part], numbers = (
                choices.points(numbers % choices.count),
                numbers // choices.count,
            )
        points = points[layout.fits(points, packing.ROUNDING).all(-1)]
        if len(points):
            scores = scorer.scores(
                points.repeat(len(problem), 1, 1), samples.repeat_interleave(len(points))
            )
            value, index = scores.view(len(problem), -1).max(1)
            best, top = (
                torch.where(((value > top) | (not tried))[:, None, None], points[index], best),
                top.maximum(value),
            )
            tried = True
    if not tried:
        raise no_room("exhaustive")
    answer = Placement.proven if proves(problem) else Placement
    return answer(best, iterations=torch.full_like(samples, total))
