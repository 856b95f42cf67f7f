"""A problem in which one end stands still, seen from the antennas of the other.

An antenna at p then has a vector v(p) = Σ_l r_l exp(j2π p·d_l) at the still end, and the capacity
depends on the layout through those vectors alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_factor, transmit_matrix
from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.model.work import Work


class Movers(NamedTuple):
    """A arrays: the users, or else the base station alone."""

    arrays: tuple[Array, ...]
    signatures: Tensor
    """The r_l times the root of the power, `[B, A, D, L]`."""
    directions: Tensor
    """The d_l, `[B, A, L, 2]`."""

    def vectors(self, places: Tensor) -> Tensor:
        """`[B, A, D, P]` at `places` `[P, 2]`."""
        return self.signatures @ steering(self.directions, places.to(self.directions))

    def strengths(self, places: Tensor) -> Tensor:
        """‖v‖², `[B, A, P]`, in flat memory."""
        each = 16 * self.signatures.shape[:2].numel() * max(self.signatures.shape[2:])
        parts = (self.vectors(part) for part in places.split(limits.chunk_size(8 * each)))
        return torch.cat([(v.real.square() + v.imag.square()).sum(-2) for v in parts], -1)

    def only(self, chosen: list[int]) -> "Movers":
        arrays = tuple(self.arrays[i] for i in chosen)
        return Movers(arrays, self.signatures[:, chosen], self.directions[:, chosen])


def has_movers(problem: Work) -> bool:
    """Whether one end stands still, and there is no coupling but a fixed base station's."""
    still = [isinstance(array, FixedArray) for array in (problem.base_station, *problem.users)]
    return (still[0] or all(still[1:])) and not problem.coupled_search


def movers_of(problem: Work) -> Movers:
    """For a working copy without an ensemble, that `has_movers`."""
    paths, amplitude = problem.waves, problem.power.sqrt()[..., None, None]
    if not isinstance(problem.base_station, FluidArray):
        return Movers(problem.users, receive_factor(problem) * amplitude, paths.departure)
    layout = problem.layout
    points = layout.ends(layout.spread.expand(len(problem), -1, -1))[0]
    own = transmit_matrix(problem, points).mT * paths.gain[:, :, None] * amplitude
    blocks = torch.diag_embed(own.movedim(1, -1), dim1=1, dim2=3)  # [B, U, N, U, L]
    signatures = blocks.flatten(-2)[:, None, problem.mask]
    return Movers((problem.base_station,), signatures, -paths.arrival.flatten(1, 2)[:, None])
