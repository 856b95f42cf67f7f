"""The capacity as a function of one array's positions, with the other users held, in torch.

Against the other users, a user with steering matrix E has capacity log det(I + Q E^H Ψ E). By
reciprocity the covariance can move to the receiver's side, where it no longer belongs to any
antenna: log det(I + E^H Φ E). Placing antennas for a given Φ is what searches and networks do.
"""

import torch
from torch import Tensor

from fastorch.objectives.allocation.waterfill import mode_powers
from fastorch.tensors import identity


def reciprocal_form(gram: Tensor, transmit: Tensor, power: Tensor, extend: bool = False) -> Tensor:
    """Φ `[..., L, L]` for the water-filled receiver-side covariance, given Ψ and E `[..., L, N]`.

    With `extend`, directions that E does not reach get the weakest mode's power. A layout has only
    N modes, so log det(I + E^H Φ E) stays a lower bound on its capacity, and a closer one.
    """
    images = gram @ transmit
    gains, modes = torch.linalg.eigh(transmit.mH @ images)
    powers = mode_powers(gains, power)
    least = powers.amin(-1, keepdim=True) * extend
    weights = torch.where(powers > 0, (powers - least) / gains, 0.0)
    responses = images @ modes * weights.sqrt()[..., None, :]
    return responses @ responses.mH + least[..., None] * gram


def ideal_form(gram: Tensor, antennas: Tensor, power: Tensor) -> Tensor:
    """An extended Φ before any antenna is placed, as if the antennas reached Ψ's best modes."""
    gains, modes = torch.linalg.eigh(gram)
    gains, paths = gains.clamp_min(0), gram.shape[-1]
    reached = torch.arange(paths, 0, -1, device=gram.device) <= antennas[..., None]
    powers = mode_powers(gains * reached * antennas[..., None], power)
    least = powers.masked_fill(~reached, torch.inf).amin(-1, keepdim=True)
    return modes * (gains * powers.maximum(least))[..., None, :] @ modes.mH


def remaining_form(form: Tensor, placed: Tensor) -> Tensor:
    """T = (Φ^-1 + E E^H)^-1, so that an antenna e beside E `[..., L, n]` adds log(1 + e^H T e)."""
    images = form @ placed
    inner = placed.mH @ images
    return form - images @ torch.linalg.solve(inner + identity(inner), images.mH)


def place_scores(form: Tensor, candidates: Tensor) -> Tensor:
    """e^H T e `[..., G]` for each column e of `candidates` `[..., L, G]`."""
    return (candidates.conj() * (form @ candidates)).sum(-2).real
