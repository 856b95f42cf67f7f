"""How the best factors answer a change of the channel.

At the optimum the score's slope in the factors is zero, and stays so as the channel changes. A
Newton step towards that zero moves nothing, but its graph is the response, to first order. Each
further step, with the same curvature, adds an order.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import warn
from fastorch.objectives.base import Scene
from fastorch.objectives.streams import as_powers, columns
from fastorch.transforms import slope_of

Score = Callable[[Scene, Tensor], Tensor]
_FLAT = 1e-11
"""Of a user's greatest curvature: below this, the optimum does not pin a direction down."""


def follow_maximum(score: Score, scene: Scene, factor: Tensor, order: int) -> Tensor:
    """`factor`, which maximises `score` at full power, with its derivatives up to `order`."""
    inverse = scene.beneath(lambda plain, own: _inverse_curvature(score, plain, own), factor)
    here = _as_reals(scene, factor)
    for _ in range(order):
        slope = slope_of(lambda x: score(scene, _as_factor(scene, factor, x)).sum(), here)
        here = here - (inverse @ slope[..., None])[..., 0]
    return _as_factor(scene, factor, here)


def _unit(scene: Scene) -> Tensor:
    return scene.power.detach().sqrt()[..., None, None]


def _as_reals(scene: Scene, factor: Tensor) -> Tensor:
    scaled = factor / _unit(scene)
    return torch.stack([scaled.real, scaled.imag], -1).flatten(1)


def _as_factor(scene: Scene, best: Tensor, reals: Tensor) -> Tensor:
    """From `[R, n]`, scaled to spend what `best` does."""
    factor = torch.complex(*reals.unflatten(1, (*best.shape[1:], 2)).unbind(-1)) * _unit(scene)
    spent, wanted = as_powers(factor), as_powers(best)
    if scene.downlink:
        spent, wanted = spent.sum(-1, keepdim=True), wanted.sum(-1, keepdim=True)
    silent = wanted == 0
    return factor * ((wanted + silent) / (spent + silent)).sqrt()[..., None, None]


def _inverse_curvature(score: Score, scene: Scene, factor: Tensor) -> Tensor:
    """`[R, n, n]`, across the directions that change a covariance."""
    users, antennas = scene.mask.shape
    size = 2 * factor[:1].numel()
    limits.check_bytes("the powers' response", 64 * size**2, "use fewer users or antennas")
    if scene.channel.shape[2] > users * antennas:  # the same G^H G in fewer rows
        short = torch.linalg.qr(columns(scene.channel), mode="r").R
        scene = replace(scene, channel=short.unflatten(2, (users, antennas)).movedim(2, 1))
    curvature = _curvature(score, scene, factor)
    own = curvature.diagonal(dim1=1, dim2=2).abs().unflatten(1, (users, -1)).amax(-1)
    scale = own.maximum(1e-12 * own.amax(1, keepdim=True)).clamp_min(1e-200).rsqrt()
    scale = scale.repeat_interleave(size // users, 1)
    scale = scale[:, :, None] * scale[:, None]
    blocked = (scene.channel == 0).flatten(2).all(-1).repeat_interleave(size // users, 1)
    idle = _idle_directions(scene, factor) + torch.diag_embed(blocked.double())
    values, vectors = torch.linalg.eigh((curvature * scale).nan_to_num(0, 0, 0) - idle)
    flat = values.abs() < _FLAT
    if count := int(flat.any(-1).sum()):
        warn(
            f"on {count} layouts the best powers are not unique, or a stream is just starting, so "
            "a derivative that needs their response may not exist; the part that does is returned"
        )
    return scale * (vectors * torch.where(flat, 0.0, 1 / values)[:, None] @ vectors.mT)


def _curvature(score: Score, scene: Scene, factor: Tensor) -> Tensor:
    """Each row of each Hessian comes from a copy of its layout, so two passes give them all."""
    size = 2 * factor[:1].numel()
    pairs = torch.arange(len(scene) * size, device=factor.device)
    each = 64 * max(scene.channel[:1].numel(), factor[:1, :, 0].numel() ** 2)
    parts: list[Tensor] = []
    for pair in pairs.split(limits.chunk_size(each)):
        part, best = scene[pair // size], factor[pair // size]
        with torch.enable_grad():
            here = _as_reals(part, best).requires_grad_()
            total = score(part, _as_factor(part, best, here)).sum()
            (slope,) = torch.autograd.grad(total, here, create_graph=True)
            parts += torch.autograd.grad(slope.gather(1, pair[:, None] % size).sum(), here)
    return torch.cat(parts).view(len(scene), size, size)


def _idle_directions(scene: Scene, factor: Tensor) -> Tensor:
    """`[R, n, n]`, positive along the changes that leave every covariance as it is: a turn of one
    user's streams, and a scaling that the budget undoes.
    """
    count, users, *shape = factor.shape
    steps = torch.eye(2 * shape[0] * shape[1], dtype=torch.float64, device=factor.device)
    steps = torch.view_as_complex(steps.view(-1, *shape, 2))
    overlap = (factor / _unit(scene)).mH[:, :, None] @ steps
    turns = torch.view_as_real(overlap - overlap.mH).flatten(-3)
    scaling = _as_reals(scene, factor).unflatten(1, (users, -1))
    own = turns @ turns.mT
    if not scene.downlink:
        own = own + scaling[..., :, None] * scaling[..., None, :]
    blocks = torch.diag_embed(own.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    shared = scaling.flatten(1) * scene.downlink
    return blocks + shared[:, :, None] * shared[:, None]
