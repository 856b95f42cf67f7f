"""Exhaustive search. The paper uses it for single antennas; it is brute force for any geometry."""

import math

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import warn
from fastorch.geometry import packing
from fastorch.geometry.arrays import Region
from fastorch.geometry.slots import successors
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.sampled_checks import is_interchangeable, seems_interchangeable
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.grids import GRID_ROUNDING, check_search_size, grid_size, no_room
from fastorch.solvers.placement import Placement
from fastorch.solvers.scope import refuse

_AFFORDABLE = 3000
"""About how many layouts the search in torch scores for each antenna that moves."""
_AFFORDABLE_VALUES = 4096
"""The same for discrete variables, even if nothing moves."""


class _Choices:
    """One array's sets of places, numbered so that any of them can be built on demand.

    With `ordered`, each order of the antennas counts separately.
    """

    def __init__(self, region: Region, counts: tuple[int, int], ordered: bool = False) -> None:
        self._region, self._counts = region, counts
        self._orders = math.factorial(region.antennas) if ordered else 1
        places, self._skip = math.prod(counts), 0
        # On a line, count only those that may keep the gap.
        if region.places and not all(region.extent):
            after, index = successors(region), np.arange(places)
            self._skip = int((after - index)[after < places].min(initial=places)) - 1
        elif region.axis is not None and places > 1:
            pitch = max(region.extent) / (places - 1)
            self._skip = math.ceil((region.gap - GRID_ROUNDING) / pitch) - 1
        self._slots = max(places - (region.antennas - 1) * self._skip, 0)
        self.count = math.comb(self._slots, region.antennas) * self._orders

    def prepare(self) -> None:
        """Build the tables that `points` needs. Counting alone does not need them."""
        listed = self._region.places
        grid = (
            listed.points[listed.order]
            if listed
            else packing.grid(self._region.extent, self._counts) + self._region.origin
        )
        self._grid = torch.from_numpy(grid)
        self._binomials = [
            torch.tensor([min(math.comb(slot, k), self.count) for slot in range(self._slots)])
            for k in range(1, self._region.antennas + 1)
        ]

    def points(self, numbers: Tensor) -> Tensor:
        """The layouts `[R, N, 2]` with these `numbers`, by the combinatorial number system."""
        places, order, numbers = [], numbers % self._orders, numbers // self._orders
        for k, binomials in reversed(list(enumerate(self._binomials))):
            slot = torch.searchsorted(binomials, numbers, right=True) - 1
            numbers = numbers - binomials[slot]
            places.append(slot + k * self._skip)
        chosen, rows = torch.stack(places, -1), torch.arange(len(order))
        for k in range(1, len(places) if self._orders > 1 else 1):  # a Fisher-Yates shuffle
            other, order = order % (k + 1), order // (k + 1)
            chosen[rows, other], chosen[:, k] = chosen[:, k].clone(), chosen[rows, other]
        return self._grid[chosen]


def variable_combinations(problem: Work) -> int:
    """How many values the variables can take together: 1 without any, and 0 if continuous."""
    return problem.space().combinations if problem.variables else 1


def proves(problem: Work) -> bool:
    """Whether enumeration finds the global optimum: only ports, and globally optimal powers."""
    on_ports = all(region.ports for region, _ in problem.layout.fluid())
    return (
        on_ports
        and variable_combinations(problem) > 0
        and problem.goal.is_global(problem.antennas, problem.downlink)
    )


def affordable_layouts(problem: Work) -> int:
    """How many layouts can be enumerated in about the time of a search in torch."""
    antennas = sum(region.antennas for region, _ in problem.layout.fluid())
    return max(_AFFORDABLE * antennas, _AFFORDABLE_VALUES * bool(problem.variables))


def layout_count(problem: Work, most: int) -> int:
    """The number of layouts on the ports, or some number above `most` if there are more.

    The count may include layouts that break the spacing.
    """

    def count(ordered: bool) -> int:
        regions = (region for region, _ in problem.layout.fluid())
        return variable_combinations(problem) * math.prod(
            _Choices(region, region.ports or (1, 1), ordered).count for region in regions
        )

    return count(count(False) <= most and not seems_interchangeable(problem))


def exhaustive(
    problem: Work,
    *,
    intervals: int = 100,
    step: float | None = None,
    max_layouts: int = 2_000_000,
    all_orders: bool = False,
) -> Placement:
    """Score every feasible layout on a grid, or on the ports, and keep the best.

    Each layout is tried with every value of any discrete variables.

    Args:
        intervals: K; each axis has K + 1 places.
        step: the distance between places instead, in wavelengths.
        max_layouts: a search of more layouts than this, for each channel, is refused.
        all_orders: try each array's antennas in every order, however many layouts that makes. The
            order may matter to your own channel, objective or constraints. By default one order
            is tried if the layouts are many and a few trials show no effect of the order, and
            the answer is then not called `optimal`.
    """
    values = variable_combinations(problem)
    if not values:
        raise refuse("exhaustive", "a problem without variables, or with discrete ones alone")
    scorer, layout = Scorer(problem, trust_samples=not proves(problem)), problem.layout

    def choices_of(ordered: bool) -> tuple[list[tuple[_Choices, slice]], int]:
        per_array = [
            (_Choices(r, grid_size(r, intervals, step), ordered), at) for r, at in layout.fluid()
        ]
        return per_array, values * math.prod(choices.count for choices, _ in per_array)

    (arrays, total), complete = choices_of(False), is_interchangeable(problem)
    on_ports = all(region.ports for region, _ in layout.fluid())
    check_search_size("exhaustive", total, max_layouts, on_ports)
    orders = total if complete else choices_of(True)[1]
    cheap = proves(problem) and orders <= min(affordable_layouts(problem), max_layouts)
    if all_orders:
        check_search_size("exhaustive", orders, max_layouts, on_ports)
    if not complete and (all_orders or cheap or not seems_interchangeable(problem)):
        if complete := orders <= max_layouts:
            arrays, total = choices_of(True)
        else:
            warn(
                "the value depends on the order of the antennas, and 'exhaustive' tries each set "
                "of places in one order only; raise max_layouts, or use method='auto'"
            )
    if not total:
        raise no_room("exhaustive")
    first_point = (
        problem.space().with_neutral(layout.spread) if problem.variables else layout.spread
    )
    if not len(problem):
        return Placement(first_point.expand(0, -1, -1))
    for choices, _ in arrays:
        choices.prepare()
    samples = torch.arange(len(problem), device=layout.spread.device)
    best_score = layout.spread.new_full((len(problem),), -torch.inf)
    best = first_point.repeat(len(problem), 1, 1)
    tried = False
    block = limits.chunk_size(scene_bytes(problem) * len(problem))
    for first in range(0, total, block):
        numbers = torch.arange(first, min(first + block, total))
        points = layout.spread.repeat(len(numbers), 1, 1)
        for choices, part in arrays:
            points[:, part], numbers = (
                choices.points(numbers % choices.count),
                numbers // choices.count,
            )
        fitting = layout.fits(points, packing.ROUNDING).all(-1)
        points = (scorer.space.enumerated(points, numbers) if problem.variables else points)[
            fitting
        ]
        if len(points):
            scores = scorer.scores(
                points.repeat(len(problem), 1, 1), samples.repeat_interleave(len(points))
            )
            value, index = scores.view(len(problem), -1).max(1)
            best, best_score = (
                torch.where(
                    ((value > best_score) | (not tried))[:, None, None], points[index], best
                ),
                best_score.maximum(value),
            )
            tried = True
    if not tried:
        raise no_room("exhaustive")
    answer = Placement.proven if complete and proves(problem) else Placement
    return answer(best, iterations=torch.full_like(samples, total))
