"""Free parameters for layouts `[S, B, A, 2]`, so that an ascent never meets a constraint."""

from collections.abc import Callable

import torch
from torch import Tensor

from fastorch.geometry.folding import constrained, unconstrained
from fastorch.geometry.search_layout import SearchLayout

Placed = tuple[Tensor, Callable[[Tensor], Tensor]]
"""Feasible points, and the map from their slopes to those of their parameters."""
Place = Callable[[Tensor], Placed]
Chart = Callable[[Tensor], tuple[Tensor, Place]]
"""Gives the parameters of feasible points, and the way back, which keeps the antennas' order."""


def chart_of(layout: SearchLayout) -> Chart:
    lines = all(region.axis is not None and not region.ports for region, _ in layout.fluid())
    return Lines(layout) if lines else Folded(layout)


def _sorted(layout: SearchLayout, points: Tensor) -> tuple[Tensor, Tensor]:
    """With the indices that undo the sorting."""
    order = layout.order(points)[..., None].expand_as(points)
    return points.gather(-2, order), order.argsort(-2)


class Folded:
    """Any layout, by autograd through `constrained`."""

    def __init__(self, layout: SearchLayout) -> None:
        self._layout = layout

    def __call__(self, start: Tensor) -> tuple[Tensor, Place]:
        first, labels = _sorted(self._layout, start)

        def place(raw: Tensor) -> Placed:
            with torch.enable_grad():
                raw = raw.detach().requires_grad_()
                points = constrained(self._layout, raw, first).gather(-2, labels)
            return points.detach(), lambda slope: torch.autograd.grad(points, raw, slope)[0]

        return unconstrained(self._layout, first), place


class Lines:
    """The same map where only lines without ports move, for all arrays at once.

    It reflects and sorts, so slopes only change their signs and places, and need no autograd.
    """

    def __init__(self, layout: SearchLayout) -> None:
        self._layout, self._room = layout, torch.zeros_like(layout.spread)
        self._low, self._high = layout.spread.clone(), layout.spread.clone()
        for region, part in layout.fluid():
            origin, steps = self._room.new_tensor(region.origin), torch.arange(region.antennas)
            self._low[part], self._high[part] = origin, origin + origin.new_tensor(region.extent)
            self._low[part, region.axis] += region.stride * steps.to(origin)
            self._room[part, region.axis] = max(region.slack, 0)
        self._period = 2 * self._room.clamp_min(1e-300)
        self._forth = (self._room > 0).to(self._room)
        # One sort serves all the arrays, if each has a range of its own.
        arrays = [layout.array_of(antenna) for antenna in range(layout.count)]
        self._shelf = self._room.new_tensor(arrays) * (self._room.max() + 1)

    def __call__(self, start: Tensor) -> tuple[Tensor, Place]:
        (first, labels), back = _sorted(self._layout, start), -self._forth

        def place(raw: Tensor) -> Placed:
            beyond = raw.remainder(self._period).sub_(self._room)
            offsets = self._room - beyond.abs()
            order = offsets.sum(-1).add_(self._shelf).argsort(dim=-1, stable=True)
            source = order[..., None].expand_as(raw).gather(-2, labels)
            points = offsets.gather(-2, source).add_(low).clamp_max_(self._high)
            signs = torch.where(beyond > 0, back, self._forth)
            return points, lambda slope: slope.scatter(-2, source, slope).mul_(signs)

        low = self._low.expand_as(start).gather(-2, labels)
        return first - self._low, place
