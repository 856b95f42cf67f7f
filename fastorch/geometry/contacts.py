"""A layout's active aperture and spacing constraints, as equations in its free coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.geometry.arrays import FluidArray, Region, lengths_of
from fastorch.geometry.search_layout import SearchLayout

_ACTIVE_TOLERANCE = 1e-5
"""The largest slack, in wavelengths, at which an aperture or spacing constraint is active."""


class ActiveConstraints(NamedTuple):
    """The C constraints that are active in at least one of B layouts, in n free coordinates."""

    active: Tensor
    """`[B, C]`: whether each constraint is active in each layout."""
    slack: Tensor
    """`[B, C]`: zeros that carry the graph of each slack, for gradients in size and spacing."""
    multipliers: Tensor
    """`[B, C]`: the Lagrange multipliers."""
    gradient: Tensor
    """`[B, n]`: the constraints' part of the Lagrangian's gradient."""
    curvature: Tensor
    """`[B, n, n]`: the constraints' part of the Lagrangian's Hessian."""
    pseudo_inverse: Tensor
    """`[B, n, C]`: the pseudo-inverse of the constraints' normals."""
    held: Tensor
    """`[B, n, n]`: the projection onto the span of the normals."""
    dependent: Tensor
    """`[B]`: whether the active constraints are linearly dependent. The multipliers are then not
    unique, and the constraints cannot move independently."""


def scatter_free(step: Tensor, free: Tensor) -> Tensor:
    """Scatter the free coordinates `[..., n]` into points `[..., A, 2]`, with zeros elsewhere."""
    return step.new_zeros(*step.shape[:-1], *free.shape).masked_scatter(free, step)


def contacts(layout: SearchLayout, points: Tensor, gradient: Tensor) -> ActiveConstraints:
    """The active constraints at points `[B, A, 2]`, where the score has the `gradient` `[B, n]`."""
    step = torch.zeros_like(gradient, requires_grad=True)
    slack = _slack(layout, points + scatter_free(step, layout.free))
    active = slack.detach().abs() < _ACTIVE_TOLERANCE
    slack, active = (t[:, active.any(0)] for t in (slack * active, active))
    normals = _jacobian(slack, step)
    inverse = torch.linalg.pinv(normals, atol=1e-6)
    multipliers, projection = -(gradient[:, None] @ inverse)[:, 0], inverse @ normals
    hessian = torch.zeros_like(projection)
    if any(region.axis is None for region, _ in layout.fluid()):  # spacing is curved on a plane
        (normal_term,) = torch.autograd.grad((multipliers * slack).sum(), step, create_graph=True)
        hessian = _jacobian(normal_term, step)
    degenerate = active.sum(1) > projection.diagonal(dim1=1, dim2=2).sum(1).round()
    normal_term = (multipliers[:, None] @ normals)[:, 0]
    return ActiveConstraints(
        active,
        slack - slack.detach(),
        multipliers,
        normal_term,
        hessian,
        inverse,
        projection,
        degenerate,
    )


def _slack(layout: SearchLayout, points: Tensor) -> Tensor:
    """The slack `[B, constraints]` of the aperture and spacing constraints, positive if feasible.

    Antennas without a minimum spacing may meet, and have no spacing constraint.
    """
    slacks = []
    for array, part in zip(layout.arrays, layout.slices, strict=True):
        if not isinstance(array, FluidArray) or (region := Region.of(array)).ports:
            continue
        offsets = points[:, part] - points.new_tensor(region.origin)
        extent, gap = lengths_of(array, points)
        axes = [axis for axis, length in enumerate(region.extent) if length]
        slacks += [offsets[..., axes].flatten(1), (extent - offsets)[..., axes].flatten(1)]
        if region.spaced:
            distances = (offsets.detach()[:, None] - offsets.detach()[:, :, None]).norm(dim=-1)
            first, second = (distances < region.gap + _ACTIVE_TOLERANCE).any(0).triu(1).nonzero().T
            slacks.append((offsets[:, first] - offsets[:, second]).square().sum(-1).sqrt() - gap)
    return torch.cat(slacks, 1)


def _jacobian(values: Tensor, step: Tensor) -> Tensor:
    """The Jacobian `[B, k, n]` of each sample's `values` `[B, k]` in its `step` `[B, n]`."""
    if not (values.shape[1] and values.requires_grad):
        return step.new_zeros(*values.shape, step.shape[1])
    rows = [
        torch.autograd.grad(column.sum(), step, retain_graph=True, materialize_grads=True)[0]
        for column in values.unbind(1)
    ]
    return torch.stack(rows, 1)


def stretched(layout: SearchLayout, points: Tensor) -> Tensor:
    """Return the same points, with the graph of their array's size if its ports are uniform."""
    parts = []
    for array, part in zip(layout.arrays, layout.slices, strict=True):
        block = points[:, part]
        if isinstance(array, FluidArray) and array.ports:
            extent = lengths_of(array, points)[0]
            block = block + (block - layout.origin[part]) * (
                extent - extent.detach()
            ) / extent.detach().clamp_min(1e-300)
        parts.append(block)
    return torch.cat(parts, 1)
