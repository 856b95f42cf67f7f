"""The MMSE SINRs of single-antenna users, and their derivatives in the powers."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.objectives.base import Scene
from fastorch.objectives.streams import columns, inverse_root
from fastorch.tensors import identity, squared
from fastorch.transforms import transformed

MAX_STEPS = 500
"""The limit on steps, only as a safeguard. A layout that reaches it is reported as unconverged."""
ROUNDING = 1e-15
"""The relative error of a SINR is this times the received SNR, so no iteration can ask for less."""


class Response(NamedTuple):
    """The users' SINRs at given powers, and their Jacobian."""

    sinr: Tensor
    """`[R, U]`; 1 for a blocked user, who takes no part."""
    jacobian: Tensor
    """`[R, U, U]`: d log SINR / d log power, without a graph. The diagonal is 1, and the rest of
    a row is minus each other user's share of the noise and interference."""


def gram_of(scene: Scene) -> Tensor:
    """Return H^H H `[R, U, U]` for users with one antenna each."""
    channel = columns(scene.channel)
    return channel.mH @ channel


def strengths(gram: Tensor) -> Tensor:
    """`[R, U]`: each user's ‖h‖²."""
    return gram.detach().diagonal(dim1=-2, dim2=-1).real


def respond(gram: Tensor, powers: Tensor) -> Response:
    """Return the SINRs and their Jacobian, for the Gram matrix `[R, U, U]` and powers `[R, U]`."""
    amplitude = powers.sqrt()
    if powers.requires_grad or transformed():  # the square root has no gradient at zero power
        amplitude = (powers + (powers == 0)).sqrt() * (powers > 0)
    scaled = gram * (amplitude[:, :, None] * amplitude[:, None])
    root = inverse_root(scaled, 1.0)
    errors = root.mH @ root
    error = errors.diagonal(dim1=-2, dim2=-1).real
    # This is 1 − error, in the form that avoids cancellation.
    signal = torch.where(error < 0.5, 1 - error, (errors * scaled.conj()).real.sum(-1))
    signal = torch.where(strengths(scaled) > 0, signal.clamp_min(1e-300), error)
    shares = (squared(errors) / (error * signal)[..., None]).detach()
    return Response(signal / error, torch.where(identity(shares) > 0, 1.0, -shares))


def solve(jacobian: Tensor, right: Tensor) -> Tensor:
    """Return jacobian^-1 right, `[R, U]`. It is zero where rounding made the matrix singular."""
    return torch.linalg.solve_ex(jacobian, right[..., None]).result[..., 0].nan_to_num(0, 0, 0)
