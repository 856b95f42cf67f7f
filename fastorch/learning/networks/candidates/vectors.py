"""The places that an array may take, and what an antenna would add to the channel at each.

Leading axes are `[R, B]`: R layouts for each of a flat problem's B channels. Coupling is left out,
so that an antenna's vector does not depend on its neighbours.
"""

import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrices import candidate_vectors
from fastorch.geometry.arrays import Region, port_points, spread_points
from fastorch.model.memory import scene_bytes
from fastorch.model.work import Work
from fastorch.tensors import squared

_MAX_PLACES = 4096
"""The largest number of places on a grid. A larger aperture gets a coarser grid."""
_NOMINAL_SNR = 10.0
"""The mean SNR of one channel entry that is assumed for an objective without a power budget."""


def places_of(region: Region, sampling: bool) -> Tensor:
    """Return the candidate places `[C, 2]` in wavelengths: the ports, or a grid.

    The grid is twice as coarse when `sampling` for training. Places are scored one by one, so a
    model that is trained on a coarse grid also works on a finer one.
    """
    if region.ports:
        return port_points(region)
    step = (1 / 8 if all(region.extent) else 1 / 16) * (2 if sampling else 1)
    while True:
        x, y = (math.ceil(length / step - 1e-9) + 1 for length in region.extent)
        if x * y <= _MAX_PLACES:
            return region.grid((x, y))
        step *= 2


class CandidateVectors:
    """Computes entries of the channel G, each scaled by its stream's amplitude at equal powers."""

    def __init__(self, problem: Work) -> None:
        self._problem, self._layout, self._flat = problem, problem.layout, problem.flat
        flat, mask = self._flat, problem.mask
        self._fixed = spread_points(problem.base_station).to(mask.device)
        power = flat.power
        if not problem.goal.budgeted:
            entries = squared(flat.paths.matrix(flat, *self._ends(self._layout.spread)))
            mean_power = problem.members.by_sample(entries).flatten(1).mean(1).clamp_min(1e-280)
            power = problem.members.repeat(_NOMINAL_SNR / mean_power)[:, None]
        streams = mask.sum() if problem.downlink else mask.sum(-1)
        self._amplitude = (power / streams).sqrt()[..., None] * mask

    def _ends(self, points: Tensor) -> tuple[Tensor, Tensor]:
        users, station = self._layout.ends(points)
        return users, self._fixed if station is None else station

    def _for_members(self, points: Tensor) -> Tensor:
        return points.repeat_interleave(self._problem.members.count, -3)

    def matrix(self, points: Tensor) -> Tensor:
        """Return the scaled channel `[R, B, U, M, N]` for layouts `[R, samples, A, 2]`."""
        flat = self._flat
        matrix = flat.paths.matrix(flat, *self._ends(self._for_members(points)))
        return matrix * self._amplitude[:, :, None]

    def at(self, points: Tensor, array: int, index: int, places: Tensor) -> Tensor:
        """Return the channel vector of antenna `index` of `array` at each of `places`.

        That is a column `[R, B, C, M]` for a user, and a row `[R, B, C, U·N]` for the base station.
        R may be 1 if the other end is fixed.
        """
        flat, layout, users = self._flat, self._layout, len(self._flat.users)
        at_station = array >= users
        if not flat.offers.local:
            antenna, parts = layout.slices[min(array, users)].start + index, []
            for chunk in places.split(
                limits.chunk_size(len(points) * len(flat) * scene_bytes(flat))
            ):
                trials = points.repeat(len(chunk), 1, 1, 1, 1)
                trials[..., antenna, :] = chunk[:, None, None]
                matrix = self.matrix(trials)
                parts.append(
                    matrix[..., index, :].flatten(3) if at_station else matrix[..., array, :, index]
                )
            return torch.cat(parts).movedim(0, 2)
        other_moves = any(layout.regions[:users]) if at_station else layout.fluid_base_station
        near, far = self._ends(self._for_members(points if other_moves else points[:1]))
        vectors = candidate_vectors(flat, near, far, min(array, users), places[None, None])
        if at_station:
            return (vectors * self._amplitude[:, None]).flatten(3)
        return vectors * self._amplitude[:, array, index, None, None]
