"""The transmit factors that maximise a weighted sum of MMSE rates.

The fixed points are WMMSE's: with receivers W and errors E, V = Φ^-1 w G^H W, where Φ holds the
power's Lagrange multiplier and the interference to others. WMMSE also counts a user's own signal in
Φ, and so converges slowly at high SNR. Here that term rescales the step instead, as in the minimax
form of the problem.
"""

import torch
from torch import Tensor

from fastorch.objectives.base import Scene
from fastorch.objectives.streams import (
    Order,
    as_powers,
    columns,
    diagonal_blocks,
    equaliser,
    interference_mask,
    inverse_root,
    log2_det,
)
from fastorch.tensors import squared

MAX_ROUNDS = 2000
"""The limit on rounds, only as a safeguard. A layout that reaches it is reported as unconverged."""
_PLAIN_ROUNDS = 4
"""The number of first rounds without extrapolation, in which the lasting streams emerge."""
_MIN_MULTIPLIER = 0.05
"""The lowest Lagrange multiplier of a user's budget, as a fraction of that user's noise term. With
a lower one, the step overshoots."""
_MIN_DAMPING = 1e-4
"""The shortest fraction of a step. If even that lowers the rate, the loss is only rounding."""


def eigenbeams(scene: Scene, count: int) -> Tensor:
    """Return factors `[R, U, N, count]` along each user's strongest directions, at equal power."""
    padding = (
        torch.diag_embed(~scene.mask) * (1 + squared(scene.channel).sum((2, 3)))[..., None, None]
    )
    modes = torch.linalg.eigh(scene.channel.mH @ scene.channel - padding).eigenvectors
    return spend(scene, modes.flip(-1)[..., :count] * scene.mask[..., None])


def spend(scene: Scene, factor: Tensor) -> Tensor:
    """`factor` scaled to use all of each user's budget, or of the downlink's total."""
    spent = as_powers(factor)
    spent = spent.sum(-1, keepdim=True) if scene.downlink else spent
    return factor * (scene.power.sqrt() / spent.clamp_min(1e-300).sqrt())[..., None, None]


def _step(scene: Scene, factor: Tensor, weights: Tensor, order: Order) -> tuple[Tensor, Tensor]:
    """The weighted rate `[R]` of `factor`, and the next factor."""
    users, streams = len(weights), scene.channel @ factor
    solved = equaliser(streams, order)
    errors = diagonal_blocks(solved, users)
    receivers = (columns(streams) @ solved).unflatten(2, (users, -1)).movedim(2, 1)
    reverse = receivers @ inverse_root(errors, 0.0).mH * weights.sqrt()[:, None, None]
    noise = as_powers(reverse)
    leakage = (columns(scene.channel).mH @ columns(reverse)).unflatten(1, (users, -1))
    leakage = (
        leakage
        * interference_mask(order, users, leakage).T.repeat_interleave(factor.shape[3], 1)[:, None]
    )
    matched = scene.channel.mH @ receivers
    right_side = matched * weights[:, None, None]
    if scene.downlink:
        multiplier = noise.sum(-1, keepdim=True) / scene.power
    else:
        # The optimality conditions imply this multiplier. It is negative where a user must use more
        # power than helps, and then both sides of the equation are raised alike.
        implied = (factor.conj() * right_side).real.sum((2, 3)) - as_powers(factor.mH @ leakage)
        multiplier = torch.maximum(implied.abs(), _MIN_MULTIPLIER * noise) / scene.power
        right_side = right_side + (multiplier - implied / scene.power)[..., None, None] * factor
    root = inverse_root(leakage @ leakage.mH, multiplier.clamp_min(1e-200)[..., None])
    direction = root.mH @ (root @ right_side)
    overlap = matched.mH @ direction
    updated = direction @ inverse_root(errors + (overlap + overlap.mH) / 2, 0.0).mH
    return -log2_det(errors) @ weights, spend(scene, updated.nan_to_num(0, 0, 0))


def optimise(
    scene: Scene, start: Tensor, weights: Tensor, order: Order, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Return factors that are no worse than `start`, and whether each row converged, `[R]`.

    A round takes two steps and extrapolates along their parabola (SQUAREM). A step that lowers the
    rate is shortened.
    """
    weights = (weights / weights.max()).clamp_min(1e-9)  # a user of weight 0 still needs a beam
    factor = spend(scene, start)
    value, stepped = _step(scene, factor, weights, order)
    damping, max_length = torch.ones_like(value), torch.full_like(value, 2.0)
    rows = torch.arange(len(scene), device=value.device)
    for iteration in range(MAX_ROUNDS):
        if not len(rows):
            break
        part, current, fraction = scene[rows], factor[rows], damping[rows, None, None, None]
        first = spend(part, current + fraction * (stepped[rows] - current))
        plain_value, second = _step(part, first, weights, order)
        change = first - current
        second_change = fraction * (second - first) - change
        length = (
            as_powers(change).sum(-1) / as_powers(second_change).sum(-1).clamp_min(1e-300)
        ).sqrt()
        length = torch.minimum(length, max_length[rows]).clamp_min(1) ** (
            iteration >= _PLAIN_ROUNDS
        )
        alpha = length[:, None, None, None]
        # One more step repairs the directions that had converged and that extrapolation disturbs.
        extrapolated = _step(
            part,
            spend(part, current + 2 * alpha * change + alpha**2 * second_change),
            weights,
            order,
        )[1]
        extrapolated_value, after = _step(part, extrapolated, weights, order)
        accepted = extrapolated_value >= plain_value
        gain = torch.where(accepted, extrapolated_value, plain_value) - value[rows]
        improves, pick = gain > 0, accepted[:, None, None, None]
        factor[rows[improves]] = torch.where(pick, extrapolated, first)[improves]
        stepped[rows[improves]] = torch.where(pick, after, second)[improves]
        value[rows] += gain.nan_to_num(0).clamp_min(0)
        max_length[rows] = torch.where(
            accepted, torch.maximum(max_length[rows], 4 * length), length / 4
        )
        damping[rows] = (damping[rows] * torch.where(improves, 2, 0.25)).clamp_max(1)
        converged = gain.abs() <= tolerance * value[rows] + 1e-15
        rows = rows[~converged & (damping[rows] > _MIN_DAMPING)]
    return factor, torch.ones_like(value, dtype=torch.bool).index_fill(0, rows, False)
