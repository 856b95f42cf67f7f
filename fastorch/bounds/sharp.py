"""The sharp bound: the least of the priced bounds that hold for a problem."""

import itertools
import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.bounds.modes import FullPower, WaterFilled, Worth
from fastorch.bounds.priced import coarse_slots, fine_slots, priced_bound
from fastorch.channels.paths import steering
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.model.moving_arrays import MovingArrays, moving_arrays_of
from fastorch.model.work import Work

_CASES = 16
"""The most cases that single antennas' lines are split into. With several antennas an array,
splitting gained under 0.02 bit for 35 times the work."""
_WORKING_ARRAYS = 8
"""Of the size of the grid's vectors. Small chunks also stay in the processor's cache."""


def sharp(problem: Work) -> Tensor:
    """In bit/s/Hz, `[B]`, for a working copy without an ensemble, that `one_end_moves`."""
    layout, users, table = problem.layout, len(problem.users), problem.offers.table
    paths = (
        (1 if layout.fluid_base_station else problem.paths.shape[-2])
        if table
        else problem.offers.paths
    )
    arrays = layout.arrays[-1:] if layout.fluid_base_station else layout.arrays
    rows = users * (max(paths, problem.antennas) if layout.fluid_base_station else paths)
    each = sum(
        max(
            16 * rows * coarse_slots(array, table).places[..., 0].numel(),
            8 * fine_slots(array).places[..., 0].numel(),
        )
        * arrays.count(array)
        for array in set(arrays)
    )
    limits.check_bytes("the bound's grid", each, "lower size or paths, or use kind='tight'")
    parts = problem.chunks(limits.chunk_size(_WORKING_ARRAYS * each))
    return torch.cat([_least(part) for _, part in parts]) / math.log(2)


def _least(problem: Work) -> Tensor:
    movers, users = moving_arrays_of(problem), len(problem.users)
    shared = problem.downlink and users > 1
    worth = FullPower() if problem.antennas == 1 and not shared else WaterFilled()
    if isinstance(problem.base_station, FluidArray):
        # The users are one array here. On an uplink they may pool their budgets.
        pooled = users if isinstance(worth, WaterFilled) and not shared else 1
        movers = movers._replace(signatures=movers.signatures * pooled**0.5)
        return priced_bound(movers, worth, exact=True)
    together = _by_cases(movers, worth, shared)
    antennas = sum(array.antennas for array in problem.users)
    if shared or users == 1 or problem.base_station.antennas <= antennas:
        return together
    alone = [_alone(movers, array, worth) for array in dict.fromkeys(movers.arrays)]
    return together.minimum(torch.stack(alone).sum(0))


def _alone(movers: MovingArrays, array: Array, worth: Worth) -> Tensor:
    """The sum over the users with this array, as if each had the base station to itself.

    That ignores interference, but no user can count on modes that another's antennas would carry.
    """
    own = movers.only([i for i, other in enumerate(movers.arrays) if other == array])
    signatures = torch.linalg.qr(own.signatures.flatten(0, 1), mode="r").R
    directions = None if own.directions is None else own.directions.flatten(0, 1)[:, None]
    single = MovingArrays((array,), signatures[:, None], directions)
    bounds = priced_bound(single, worth, exact=directions is None)
    return bounds.view(len(own.signatures), -1).sum(-1)


def _by_cases(movers: MovingArrays, worth: Worth, shared: bool) -> Tensor:
    """The largest bound over the ways to put each lone antenna on one piece of its line."""
    lone = {
        i: array.size
        for i, array in enumerate(movers.arrays)
        if isinstance(array, FluidArray) and array.antennas == 1
        if isinstance(array.size, float) and not Region.of(array).ports
    }
    pieces = math.floor(_CASES ** (1 / len(lone)) + 1e-9) if len(lone) > 1 else 1
    if pieces == 1 or movers.directions is None:
        return priced_bound(movers, worth, shared, exact=movers.directions is None)
    cases = torch.tensor(list(itertools.product(range(pieces), repeat=len(lone))))
    arrays = list(movers.arrays)
    origins = movers.directions.new_zeros(len(cases), len(arrays), 1, 2)
    for column, (i, size) in enumerate(lone.items()):
        arrays[i] = FluidArray(1, size / pieces)
        origins[:, i, 0, 0] = cases[:, column].to(origins) * size / pieces
    # Moving the origin only turns each path's phase.
    turned = movers.signatures[:, None] * steering(movers.directions[:, None], origins).mT
    directions = movers.directions.repeat_interleave(len(cases), 0)
    bounds = priced_bound(
        MovingArrays(tuple(arrays), turned.flatten(0, 1), directions), worth, shared
    )
    return bounds.view(-1, len(cases)).amax(-1)
