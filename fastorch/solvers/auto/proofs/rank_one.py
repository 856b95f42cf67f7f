"""The exact optimum of one user's link with ports at one end, and a single antenna at either.

The channel has rank one, so an objective may declare that it rises with the channel's energy alone.
That energy is a sum over the antennas that move, which dynamic programming maximises.
"""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.slots import region_slots
from fastorch.model.moving_arrays import moving_arrays_of, one_end_moves
from fastorch.model.work import Work
from fastorch.solvers.scope import start_points


def covers(problem: Work) -> bool:
    """Whether the link has rank one, and dynamic programming is exact on its ports."""
    if len(problem.users) > 1 or min(problem.antennas, problem.base_station.antennas) > 1:
        return False
    if not problem.goal.rises_with_energy or problem.joint or problem.members.is_ensemble:
        return False
    if not one_end_moves(problem):
        return False
    region = next(problem.layout.fluid(), (None, None))[0]
    return bool(region and region.ports and region_slots(region, 0).exact)


def search(problem: Work) -> tuple[Tensor, Tensor]:
    """Return the layouts `[B, A, 2]` with the most channel energy, all marked as proven."""
    region, part = next(problem.layout.fluid())
    slots, points = region_slots(region, 0), start_points(problem, None)
    places, unit = slots.places.flatten(0, 1), problem.changed(snr_db=problem.snr_db.new_zeros(()))
    for rows, chunk in unit.chunks(limits.chunk_size(8 * len(places) * (region.antennas + 2))):
        if len(chunk):
            points[rows, part] = slots.best(moving_arrays_of(chunk).strengths(places)[:, 0])
    return points, torch.ones_like(points[:, 0, 0], dtype=torch.bool)
