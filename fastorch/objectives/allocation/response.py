"""Implicit differentiation of the best factors: their response to a change of the channel.

At the optimum the score's gradient in the factors is zero, and stays so as the channel changes. A
Newton step towards that zero moves nothing, but its autograd graph is the response, to first order.
Each further step, with the same Hessian, adds an order.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import warn
from fastorch.objectives.base import Scene
from fastorch.objectives.streams import as_powers, columns
from fastorch.transforms import gradient_of

Score = Callable[[Scene, Tensor], Tensor]
_FLAT = 1e-11
"""The optimum leaves a direction undetermined if its curvature is below this fraction of the user's
greatest."""


def follow_maximum(score: Score, scene: Scene, factor: Tensor, order: int) -> Tensor:
    """`factor`, which maximises `score` at full power, with its derivatives up to `order`."""
    inverse = scene.beneath(lambda plain, best: _inverse_hessian(score, plain, best), factor)
    reals = _as_reals(scene, factor)
    for _ in range(order):
        gradient = gradient_of(lambda x: score(scene, _as_factor(scene, factor, x)).sum(), reals)
        reals = reals - (inverse @ gradient[..., None])[..., 0]
    return _as_factor(scene, factor, reals)


def _unit(scene: Scene) -> Tensor:
    return scene.power.detach().sqrt()[..., None, None]


def _as_reals(scene: Scene, factor: Tensor) -> Tensor:
    scaled = factor / _unit(scene)
    return torch.stack([scaled.real, scaled.imag], -1).flatten(1)


def _as_factor(scene: Scene, best: Tensor, reals: Tensor) -> Tensor:
    """Convert `reals` `[R, n]` to factors that use the same power as `best`."""
    factor = torch.complex(*reals.unflatten(1, (*best.shape[1:], 2)).unbind(-1)) * _unit(scene)
    spent, wanted = as_powers(factor), as_powers(best)
    if scene.downlink:
        spent, wanted = spent.sum(-1, keepdim=True), wanted.sum(-1, keepdim=True)
    silent = wanted == 0
    return factor * ((wanted + silent) / (spent + silent)).sqrt()[..., None, None]


def _inverse_hessian(score: Score, scene: Scene, factor: Tensor) -> Tensor:
    """Return the inverse Hessian `[R, n, n]`, for the directions that change a covariance."""
    users, antennas = scene.mask.shape
    size = 2 * factor[:1].numel()
    limits.check_bytes("the powers' response", 64 * size**2, "use fewer users or antennas")
    if scene.channel.shape[2] > users * antennas:  # the same G^H G in fewer rows
        reduced = torch.linalg.qr(columns(scene.channel), mode="r").R
        scene = replace(scene, channel=reduced.unflatten(2, (users, antennas)).movedim(2, 1))
    hessian = _hessian(score, scene, factor)
    largest = hessian.diagonal(dim1=1, dim2=2).abs().unflatten(1, (users, -1)).amax(-1)
    scale = largest.maximum(1e-12 * largest.amax(1, keepdim=True)).clamp_min(1e-200).rsqrt()
    scale = scale.repeat_interleave(size // users, 1)
    scale = scale[:, :, None] * scale[:, None]
    blocked = (scene.channel == 0).flatten(2).all(-1).repeat_interleave(size // users, 1)
    invariant = _invariant_directions(scene, factor) + torch.diag_embed(blocked.double())
    values, vectors = torch.linalg.eigh((hessian * scale).nan_to_num(0, 0, 0) - invariant)
    flat = values.abs() < _FLAT
    if count := int(flat.any(-1).sum()):
        warn(
            f"on {count} layouts the best powers are not unique, or a stream is just starting, so "
            "a derivative that needs their response may not exist; the part that does is returned"
        )
    return scale * (vectors * torch.where(flat, 0.0, 1 / values)[:, None] @ vectors.mT)


def _hessian(score: Score, scene: Scene, factor: Tensor) -> Tensor:
    """Return the Hessians `[R, n, n]`.

    Each row of each Hessian comes from a copy of its layout, so two backward passes give them all.
    """
    size = 2 * factor[:1].numel()
    pairs = torch.arange(len(scene) * size, device=factor.device)
    bytes_each = 64 * max(scene.channel[:1].numel(), factor[:1, :, 0].numel() ** 2)
    parts: list[Tensor] = []
    for pair in pairs.split(limits.chunk_size(bytes_each)):
        part, best = scene[pair // size], factor[pair // size]
        with torch.enable_grad():
            reals = _as_reals(part, best).requires_grad_()
            total = score(part, _as_factor(part, best, reals)).sum()
            (gradient,) = torch.autograd.grad(total, reals, create_graph=True)
            parts += torch.autograd.grad(gradient.gather(1, pair[:, None] % size).sum(), reals)
    return torch.cat(parts).view(len(scene), size, size)


def _invariant_directions(scene: Scene, factor: Tensor) -> Tensor:
    """Return matrices `[R, n, n]` that are positive along changes that keep every covariance.

    Those are a rotation of one user's streams, and a scaling that the budget undoes.
    """
    count, users, *shape = factor.shape
    steps = torch.eye(2 * shape[0] * shape[1], dtype=torch.float64, device=factor.device)
    steps = torch.view_as_complex(steps.view(-1, *shape, 2))
    overlap = (factor / _unit(scene)).mH[:, :, None] @ steps
    rotations = torch.view_as_real(overlap - overlap.mH).flatten(-3)
    scaling = _as_reals(scene, factor).unflatten(1, (users, -1))
    per_user = rotations @ rotations.mT
    if not scene.downlink:
        per_user = per_user + scaling[..., :, None] * scaling[..., None, :]
    blocks = torch.diag_embed(per_user.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    shared = scaling.flatten(1) * scene.downlink
    return blocks + shared[:, :, None] * shared[:, None]
