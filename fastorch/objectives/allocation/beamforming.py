"""The transmit factors that maximise a weighted sum of MMSE rates.

The fixed points are WMMSE's: with receivers W and errors E, V = Φ^-1 w G^H W, where Φ prices the
power and the interference to others. WMMSE also counts a user's own signal in Φ, and so crawls at
high SNR. Here that term rescales the step instead, as in the minimax form of the problem.
"""

import torch
from torch import Tensor

from fastorch.objectives.base import Scene
from fastorch.objectives.streams import (
    Order,
    as_powers,
    columns,
    equaliser,
    hearing,
    inverse_root,
    log2_det,
    own_blocks,
)
from fastorch.tensors import squared

MAX_ROUNDS = 2000
"""Only a safeguard: a layout that reaches it is reported as not converged."""
_PLAIN_ROUNDS = 4
"""Rounds without a leap, in which the streams that will stay show themselves."""
_LEAST_PRICE = 0.05
"""Of a user's price of noise. Below it a step under the user's own budget overshoots."""
_LEAST_DAMPING = 1e-4
"""If a step this short still loses, what it loses is rounding."""


def eigenbeams(scene: Scene, count: int) -> Tensor:
    """Each user's `count` strongest directions, at equal power."""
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
    errors = own_blocks(solved, users)
    receivers = (columns(streams) @ solved).unflatten(2, (users, -1)).movedim(2, 1)
    reverse = receivers @ inverse_root(errors, 0.0).mH * weights.sqrt()[:, None, None]
    noise = as_powers(reverse)
    leaks = (columns(scene.channel).mH @ columns(reverse)).unflatten(1, (users, -1))
    leaks = leaks * hearing(order, users, leaks).T.repeat_interleave(factor.shape[3], 1)[:, None]
    matched = scene.channel.mH @ receivers
    pull = matched * weights[:, None, None]
    if scene.downlink:
        price = noise.sum(-1, keepdim=True) / scene.power
    else:
        # The multiplier that the optimality conditions imply. Where a user must spend more than is
        # good it is negative, and then both sides are raised alike.
        implied = (factor.conj() * pull).real.sum((2, 3)) - as_powers(factor.mH @ leaks)
        price = torch.maximum(implied.abs(), _LEAST_PRICE * noise) / scene.power
        pull = pull + (price - implied / scene.power)[..., None, None] * factor
    root = inverse_root(leaks @ leaks.mH, price.clamp_min(1e-200)[..., None])
    direction = root.mH @ (root @ pull)
    overlap = matched.mH @ direction
    following = direction @ inverse_root(errors + (overlap + overlap.mH) / 2, 0.0).mH
    return -log2_det(errors) @ weights, spend(scene, following.nan_to_num(0, 0, 0))


def optimise(
    scene: Scene, start: Tensor, weights: Tensor, order: Order, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Factors that never lose against `start`, and `[R]` whether they settled.

    A round takes two steps and leaps along their parabola (SQUAREM). A losing step is shortened.
    """
    weights = (weights / weights.max()).clamp_min(1e-9)  # a weightless user still needs a beam
    factor = spend(scene, start)
    value, once = _step(scene, factor, weights, order)
    damping, reach = torch.ones_like(value), torch.full_like(value, 2.0)
    rows = torch.arange(len(scene), device=value.device)
    for turn in range(MAX_ROUNDS):
        if not len(rows):
            break
        part, here, share = scene[rows], factor[rows], damping[rows, None, None, None]
        first = spend(part, here + share * (once[rows] - here))
        plain, second = _step(part, first, weights, order)
        stride = first - here
        bend = share * (second - first) - stride
        length = (as_powers(stride).sum(-1) / as_powers(bend).sum(-1).clamp_min(1e-300)).sqrt()
        length = torch.minimum(length, reach[rows]).clamp_min(1) ** (turn >= _PLAIN_ROUNDS)
        far = length[:, None, None, None]
        # One more step mends what the leap does to the directions that had already settled.
        leap = _step(part, spend(part, here + 2 * far * stride + far**2 * bend), weights, order)[1]
        leapt, after = _step(part, leap, weights, order)
        leaps = leapt >= plain
        gain = torch.where(leaps, leapt, plain) - value[rows]
        rises, pick = gain > 0, leaps[:, None, None, None]
        factor[rows[rises]] = torch.where(pick, leap, first)[rises]
        once[rows[rises]] = torch.where(pick, after, second)[rises]
        value[rows] += gain.nan_to_num(0).clamp_min(0)
        reach[rows] = torch.where(leaps, torch.maximum(reach[rows], 4 * length), length / 4)
        damping[rows] = (damping[rows] * torch.where(rises, 2, 0.25)).clamp_max(1)
        settled = gain.abs() <= tolerance * value[rows] + 1e-15
        rows = rows[~settled & (damping[rows] > _LEAST_DAMPING)]
    return factor, torch.ones_like(value, dtype=torch.bool).index_fill(0, rows, False)
