"""The sharp bound: the least of the Lagrange dual bounds (`dual_bound`) that hold."""

import itertools
import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.bounds.dual import coarse_slots, dual_bound, fine_slots
from fastorch.bounds.modes import FullPower, Utility, WaterFilled
from fastorch.channels.paths import steering
from fastorch.geometry.arrays import Array, FluidArray, Region
from fastorch.model.moving_arrays import MovingArrays, moving_arrays_of
from fastorch.model.work import Work

_CASES = 16
"""The largest number of cases that the lines of single antennas are split into. With several
antennas per array, splitting gained under 0.02 bit for 35 times the work."""
_WORKING_ARRAYS = 8
"""The memory that a chunk needs, in multiples of the size of the grid's vectors. Small chunks also
stay in the processor's cache."""


def sharp(problem: Work) -> Tensor:
    """The bound `[B]` in bit/s/Hz, for a problem without an ensemble in which `one_end_moves`."""
    layout, users, table = problem.layout, len(problem.users), problem.offers.table
    paths = (
        (1 if layout.fluid_base_station else problem.paths.shape[-2])
        if table
        else problem.offers.paths
    )
    arrays = layout.arrays[-1:] if layout.fluid_base_station else layout.arrays
    rows = users * (max(paths, problem.antennas) if layout.fluid_base_station else paths)
    sample_bytes = sum(
        max(
            16 * rows * coarse_slots(array, table).places[..., 0].numel(),
            8 * fine_slots(array).places[..., 0].numel(),
        )
        * arrays.count(array)
        for array in set(arrays)
    )
    limits.check_bytes("the bound's grid", sample_bytes, "lower size or paths, or use kind='tight'")
    parts = problem.chunks(limits.chunk_size(_WORKING_ARRAYS * sample_bytes))
    return torch.cat([_least_bound(part) for _, part in parts]) / math.log(2)


def _least_bound(problem: Work) -> Tensor:
    """The least of the dual bounds that apply to one chunk, `[B]`, in nats."""
    moving, users = moving_arrays_of(problem), len(problem.users)
    shared = problem.downlink and users > 1
    utility = FullPower() if problem.antennas == 1 and not shared else WaterFilled()
    if isinstance(problem.base_station, FluidArray):
        # The users are one array here. On an uplink they may pool their budgets.
        pooled = users if isinstance(utility, WaterFilled) and not shared else 1
        moving = moving._replace(signatures=moving.signatures * pooled**0.5)
        return dual_bound(moving, utility, exact=True)
    together = _by_cases(moving, utility, shared)
    antennas = sum(array.antennas for array in problem.users)
    if shared or users == 1 or problem.base_station.antennas <= antennas:
        return together
    alone = [_single_user_bounds(moving, array, utility) for array in dict.fromkeys(moving.arrays)]
    return together.minimum(torch.stack(alone).sum(0))


def _single_user_bounds(moving: MovingArrays, array: Array, utility: Utility) -> Tensor:
    """The sum of the single-user bounds `[B]` of the users who have this array.

    It ignores interference, but lets no user count on modes that another's antennas would carry.
    """
    selected = moving.only([i for i, other in enumerate(moving.arrays) if other == array])
    signatures = torch.linalg.qr(selected.signatures.flatten(0, 1), mode="r").R
    directions = None if selected.directions is None else selected.directions.flatten(0, 1)[:, None]
    single = MovingArrays((array,), signatures[:, None], directions)
    bounds = dual_bound(single, utility, exact=directions is None)
    return bounds.view(len(selected.signatures), -1).sum(-1)


def _by_cases(moving: MovingArrays, utility: Utility, shared: bool) -> Tensor:
    """The largest bound `[B]` over all ways to put each single antenna on one piece of its line."""
    single_sizes = {
        i: array.size
        for i, array in enumerate(moving.arrays)
        if isinstance(array, FluidArray) and array.antennas == 1
        if isinstance(array.size, float) and not Region.of(array).ports
    }
    pieces = math.floor(_CASES ** (1 / len(single_sizes)) + 1e-9) if len(single_sizes) > 1 else 1
    if pieces == 1 or moving.directions is None:
        return dual_bound(moving, utility, shared, exact=moving.directions is None)
    cases = torch.tensor(list(itertools.product(range(pieces), repeat=len(single_sizes))))
    arrays = list(moving.arrays)
    origins = moving.directions.new_zeros(len(cases), len(arrays), 1, 2)
    for column, (i, size) in enumerate(single_sizes.items()):
        arrays[i] = FluidArray(1, size / pieces)
        origins[:, i, 0, 0] = cases[:, column].to(origins) * size / pieces
    # Moving the origin only rotates each path's phase.
    rotated = moving.signatures[:, None] * steering(moving.directions[:, None], origins).mT
    directions = moving.directions.repeat_interleave(len(cases), 0)
    bounds = dual_bound(
        MovingArrays(tuple(arrays), rotated.flatten(0, 1), directions), utility, shared
    )
    return bounds.view(-1, len(cases)).amax(-1)
