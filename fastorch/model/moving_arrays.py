"""The moving arrays of a problem in which one end of the link is fixed.

An antenna at p then has a channel vector v(p) = Σ_l r_l exp(j2π p·d_l) at the fixed end, and the
capacity depends on the layout through those vectors alone. A table lists them, port by port.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.capabilities import stored_table
from fastorch.channels.link import couple_station
from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import receive_factor, transmit_matrix
from fastorch.channels.ports import ports_at
from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.geometry.ends import spread_ends
from fastorch.model.work import Work
from fastorch.tensors import squared


class MovingArrays(NamedTuple):
    """The A arrays that move: the users, or else the base station alone."""

    arrays: tuple[Array, ...]
    signatures: Tensor
    """The path signatures r_l times the square root of the power, `[B, A, D, L]`."""
    directions: Tensor | None
    """The directions d_l, `[B, A, L, 2]`, or None for a table, whose signatures are its ports'
    vectors."""

    def vectors(self, places: Tensor) -> Tensor:
        """Return v `[B, A, D, P]` at `places` `[P, 2]`. A table's arrays must be alike."""
        if self.directions is None:
            return self.signatures[
                ..., ports_at(self.arrays[0], places.to(self.signatures.device), "places")
            ]
        return self.signatures @ steering(self.directions, places.to(self.directions))

    def strengths(self, places: Tensor) -> Tensor:
        """Return ‖v‖² `[B, A, P]` at `places` `[P, 2]`, with bounded memory."""
        if self.directions is None:
            return squared(self.vectors(places)).sum(-2)
        bytes_each = 16 * self.signatures.shape[:2].numel() * max(self.signatures.shape[2:])
        parts = (self.vectors(part) for part in places.split(limits.chunk_size(8 * bytes_each)))
        return torch.cat([squared(v).sum(-2) for v in parts], -1)

    def only(self, chosen: list[int]) -> "MovingArrays":
        """Return only the arrays with the `chosen` indices."""
        arrays = tuple(self.arrays[i] for i in chosen)
        return MovingArrays(
            arrays,
            self.signatures[:, chosen],
            None if self.directions is None else self.directions[:, chosen],
        )


def one_end_moves(problem: Work) -> bool:
    """Whether one end is fixed, and there is no coupling except at a fixed base station."""
    fixed = [isinstance(array, FixedArray) for array in (problem.base_station, *problem.users)]
    known = problem.offers.plane_waves or problem.offers.table
    return (
        known
        and (fixed[0] or all(fixed[1:]))
        and not (problem.layout.coupled or problem.layout.composite)
    )


def moving_arrays_of(problem: Work) -> MovingArrays:
    """Return the moving arrays of a problem without an ensemble, in which `one_end_moves`."""
    amplitude = problem.power.sqrt()[..., None, None]
    if problem.offers.table:
        table = stored_table(problem.paths) * amplitude
        if isinstance(problem.base_station, FluidArray):
            return MovingArrays((problem.base_station,), table.mT.flatten(1, 2)[:, None], None)
        return MovingArrays(
            problem.users, couple_station(problem, table, spread_ends(problem)[1]), None
        )
    paths = problem.waves
    if not isinstance(problem.base_station, FluidArray):
        return MovingArrays(problem.users, receive_factor(problem) * amplitude, paths.departure)
    layout = problem.layout
    points = layout.ends(layout.spread.expand(len(problem), -1, -1))[0]
    weighted = transmit_matrix(problem, points).mT * paths.gain[:, :, None] * amplitude
    blocks = torch.diag_embed(weighted.movedim(1, -1), dim1=1, dim2=3)  # [B, U, N, U, L]
    signatures = blocks.flatten(-2)[:, None, problem.mask]
    return MovingArrays((problem.base_station,), signatures, -paths.arrival.flatten(1, 2)[:, None])
