"""Differentiable maps from any real numbers onto feasible layouts."""

import torch
from torch import Tensor

from fastorch.geometry import regions
from fastorch.geometry.arrays import FluidArray, Region, lengths_of
from fastorch.geometry.layout import Layout

_EXACT = 1e-11
"""The constraint violation, in wavelengths, up to which a layout needs no repair."""


def unconstrained(layout: Layout, points: Tensor) -> Tensor:
    """The parameters that `constrained` maps to these feasible, sorted points `[..., A, 2]`."""
    raw = points.clone()
    for region, part in layout.fluid():
        if region.axis is not None:
            raw[..., part, region.axis] -= region.stride * torch.arange(region.antennas).to(raw)
    return raw


def constrained(layout: Layout, raw: Tensor, fallback: Tensor) -> Tensor:
    """Map any parameters `[..., A, 2]` to feasible points.

    Fixed arrays, and planar arrays that cannot be repaired, take their points from `fallback`.
    """
    parts = [
        _from_parameters(array, raw[..., part, :], fallback[..., part, :])
        if isinstance(array, FluidArray)
        else fallback[..., part, :]
        for array, part in zip(layout.arrays, layout.slices, strict=True)
    ]
    return torch.cat(parts, -2)


def folded(layout: Layout, points: Tensor) -> Tensor:
    """Make any points `[..., A, 2]` feasible. An array that is feasible already does not move."""
    parts = []
    for array, part in zip(layout.arrays, layout.slices, strict=True):
        block = points[..., part, :]
        spread = layout.spread[part].expand_as(block)
        parts.append(
            _from_points(array, block, spread) if isinstance(array, FluidArray) else spread
        )
    return torch.cat(parts, -2)


def _from_points(array: FluidArray, points: Tensor, fallback: Tensor) -> Tensor:
    region = Region.of(array)
    if region.axis is None:
        repaired = _from_parameters(array, points, fallback)
    else:
        order = points[..., region.axis].argsort(dim=-1, stable=True)[..., None].expand_as(points)
        raw = points.gather(-2, order) - _strides(array, region, points)[:, None]
        repaired = torch.empty_like(points).scatter(
            -2, order, _from_parameters(array, raw, fallback)
        )
    kept = regions.fits(region, points.detach(), _EXACT)[..., None, None]
    return torch.where(kept, points, repaired)


def _strides(array: FluidArray, region: Region, like: Tensor) -> Tensor:
    """The coordinates `[N]` of a line's antennas when they are packed as close to 0 as possible."""
    stride = region.stride if region.ports else lengths_of(array, like)[1]
    return stride * torch.arange(region.antennas).to(like)


def _from_parameters(array: FluidArray, raw: Tensor, fallback: Tensor) -> Tensor:
    region = Region.of(array)
    extent, gap = lengths_of(array, raw)
    span, shift = extent.detach() if region.ports else extent, None
    if region.displaced:
        region, shift = regions.at_zero(region, raw)
        raw, fallback = raw - shift, fallback - shift
    if (axis := region.axis) is None:
        origin = raw.new_tensor(region.origin)
        points = origin + regions.reflect(raw - origin, span)
        points = points if region.ports else regions.push_apart(region, points, (extent, gap))
    else:
        strides = _strides(array, region, raw)
        along = (
            regions.reflect(raw[..., axis], (span[axis] - strides[-1]).clamp_min(0)).sort().values
        )
        points = (along + strides)[..., None] * torch.eye(2).to(raw)[axis]
    # Gradients pass straight through what is left: rounding, ports, and a plane's fallback.
    if axis is None or region.ports:
        final = regions.project(region, points.detach(), fallback)
    else:
        final = regions.clip(region, points.detach())
    if region.ports:  # the ports' positions scale with the size
        final = final + final * (extent - span) / span.clamp_min(1e-300)
    return final + (points - points.detach()) + (0 if shift is None else shift)
