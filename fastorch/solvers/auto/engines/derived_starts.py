"""Starts that come from solving a simpler problem first."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.geometry import regions
from fastorch.geometry.arrays import FixedArray
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, Effort, effort_for
from fastorch.solvers.auto.engines.base import Engine, Request, eased_for_members
from fastorch.solvers.auto.engines.plan import has_plain_apertures


def users_only_start(problem: Work, request: Request) -> Tensor:
    """A start `[B, A, 2]` of half-wave lines, with the users optimised if the station is fluid.

    With this start, freeing the base station can never lose.
    """
    layout = problem.layout
    lines, station = layout.start.expand(len(problem), -1, -1), layout.slices[-1]
    region = layout.regions[-1] if layout.fluid_base_station else None
    if not (region and regions.fits(region, layout.fixed[station], 1e-11)):
        return lines
    held = problem.with_arrays(problem.users, FixedArray(region.antennas))
    return torch.cat([request.place(held, request).points, lines[:, station]], 1)


def wants_capacity_starts(problem: Work) -> bool:
    """Whether the objective is a sum rate, whose good layouts lie near those of the capacity."""
    return problem.goal.rate_weights(len(problem.users)) is not None and not problem.uplink_capacity


def capacity_starts(problem: Work, request: Request) -> list[Tensor]:
    """For a sum rate, the layouts that are best for the capacity at equal powers; else none."""
    if not wants_capacity_starts(problem):
        return []
    problem = problem if request.search_paths is None else problem.strongest(request.search_paths)
    share = len(problem.users) if problem.downlink else 1
    even = problem.as_capacity(downlink=False, snr_db=problem.snr_db - 10 * math.log10(share))
    more = (derive_seed(request.seed, run) for run in range(1, EFFORTS[request.effort].finalists))
    requests = (replace(request, search_paths=None, seed=seed) for seed in (request.seed, *more))
    return [request.place(even, each).points for each in requests]


class CapacityEngine(Engine):
    """What the searches for an uplink's capacity on plane waves share."""

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        if problem.plain and has_plain_apertures(problem):
            return [users_only_start(problem, request), *given]
        return super().starts(problem, request, given)

    def effort(self, problem: Work, name: str) -> Effort:
        # A fluid base station links every antenna to every other, so one search often ends low.
        station_runs = 2 if problem.plain and has_plain_apertures(problem) else 1
        return eased_for_members(problem, effort_for(name, problem.layout, station_runs))
