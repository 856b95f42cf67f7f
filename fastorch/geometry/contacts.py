"""The walls and spacings that a layout touches, as equations in its free coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.geometry.arrays import FluidArray, Region, lengths_of
from fastorch.geometry.search_layout import SearchLayout

_TOUCH = 1e-5
"""In wavelengths: this near to a wall or a spacing, an antenna stands against it."""


class Contacts(NamedTuple):
    """C constraints, each of which some of the B layouts touch, in n free coordinates."""

    touching: Tensor
    room: Tensor
    """`[B, C]`: zeros, with the graph of the room that a size or a spacing leaves."""
    prices: Tensor
    """`[B, C]`: the Lagrange multipliers."""
    push: Tensor
    curvature: Tensor
    """`[B, n]` and `[B, n, n]`: the constraints' part of the Lagrangian's slope and curvature."""
    across: Tensor
    held: Tensor
    """The normals' pseudo-inverse `[B, n, C]`, and the projection `[B, n, n]` onto their span."""
    jammed: Tensor
    """`[B]`: more contacts than they take freedoms. Prices are then open, and no wall can yield."""


def spread_out(step: Tensor, free: Tensor) -> Tensor:
    """The free coordinates `[..., n]` as points `[..., A, 2]`."""
    return step.new_zeros(*step.shape[:-1], *free.shape).masked_scatter(free, step)


def contacts(layout: SearchLayout, points: Tensor, slope: Tensor) -> Contacts:
    """Of points `[B, A, 2]`, that a score with the `slope` `[B, n]` presses against them."""
    step = torch.zeros_like(slope, requires_grad=True)
    room = _room(layout, points + spread_out(step, layout.free))
    touching = room.detach().abs() < _TOUCH
    room, touching = (t[:, touching.any(0)] for t in (room * touching, touching))
    normals = _jacobian(room, step)
    across = torch.linalg.pinv(normals, atol=1e-6)
    prices, held = -(slope[:, None] @ across)[:, 0], across @ normals
    curvature = torch.zeros_like(held)
    if any(region.axis is None for region, _ in layout.fluid()):  # where a spacing is a circle
        (push,) = torch.autograd.grad((prices * room).sum(), step, create_graph=True)
        curvature = _jacobian(push, step)
    jammed = touching.sum(1) > held.diagonal(dim1=1, dim2=2).sum(1).round()
    push = (prices[:, None] @ normals)[:, 0]
    return Contacts(touching, room - room.detach(), prices, push, curvature, across, held, jammed)


def _room(layout: SearchLayout, points: Tensor) -> Tensor:
    """Positive within. Antennas without a spacing may meet, and do not touch in that."""
    rooms = []
    for array, part in zip(layout.arrays, layout.slices, strict=True):
        if not isinstance(array, FluidArray) or (region := Region.of(array)).ports:
            continue
        own = points[:, part] - points.new_tensor(region.origin)
        extent, gap = lengths_of(array, points)
        axes = [axis for axis, length in enumerate(region.extent) if length]
        rooms += [own[..., axes].flatten(1), (extent - own)[..., axes].flatten(1)]
        if region.spaced:
            distances = (own.detach()[:, None] - own.detach()[:, :, None]).norm(dim=-1)
            first, second = (distances < region.gap + _TOUCH).any(0).triu(1).nonzero().T
            rooms.append((own[:, first] - own[:, second]).square().sum(-1).sqrt() - gap)
    return torch.cat(rooms, 1)


def _jacobian(values: Tensor, step: Tensor) -> Tensor:
    """`[B, k, n]` of each sample's `values` `[B, k]` in its own `step` `[B, n]`."""
    if not (values.shape[1] and values.requires_grad):
        return step.new_zeros(*values.shape, step.shape[1])
    rows = [
        torch.autograd.grad(own.sum(), step, retain_graph=True, materialize_grads=True)[0]
        for own in values.unbind(1)
    ]
    return torch.stack(rows, 1)


def stretched(layout: SearchLayout, points: Tensor) -> Tensor:
    """The same points. Those on evenly spaced ports carry the graph of their array's size."""
    parts = []
    for array, part in zip(layout.arrays, layout.slices, strict=True):
        own = points[:, part]
        if isinstance(array, FluidArray) and array.ports:
            extent = lengths_of(array, points)[0]
            own = own + (own - layout.origin[part]) * (
                extent - extent.detach()
            ) / extent.detach().clamp_min(1e-300)
        parts.append(own)
    return torch.cat(parts, 1)
