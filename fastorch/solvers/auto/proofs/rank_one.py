"""One user's link with ports at one end, and a single antenna at either.

The channel has rank one, so every objective but a caller's own rises with its energy alone. That is
a sum over the antennas that move, which dynamic programming maximises.
"""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.slots import region_slots
from fastorch.model.moving_arrays import has_movers, movers_of
from fastorch.model.work import Work
from fastorch.solvers.scope import start_points


def covers(problem: Work) -> bool:
    if len(problem.users) > 1 or min(problem.antennas, problem.base_station.antennas) > 1:
        return False
    if problem.goal.raw or problem.ensemble is not None or not has_movers(problem):
        return False
    region = next(problem.layout.fluid(), (None, None))[0]
    return bool(region and region.ports and region_slots(region, 0).exact)


def search(problem: Work) -> tuple[Tensor, Tensor]:
    region, part = next(problem.layout.fluid())
    slots, points = region_slots(region, 0), start_points(problem, None)
    places, unit = slots.places.flatten(0, 1), problem.changed(snr_db=problem.snr_db.new_zeros(()))
    for rows, own in unit.chunks(limits.chunk_size(8 * len(places) * (region.antennas + 2))):
        if len(own):
            points[rows, part] = slots.best(movers_of(own).strengths(places)[:, 0])
    return points, torch.ones_like(points[:, 0, 0], dtype=torch.bool)
