"""A layout and the variables as one list of points, so that a method need know only one kind."""

from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from fastorch.geometry.arrays import Region
from fastorch.geometry.ends import Ends
from fastorch.geometry.search_layout import SearchLayout
from fastorch.geometry.variables import Variable
from fastorch.tensors import uniform

_WIDE = 4.0
"""A coordinate without bounds may go so far past [0, 1], which none has a reason to."""


class Space:
    """As `Layout`, for points `[..., A + K, 2]`: after the antennas, the coordinates in pairs.

    If `held`, the antennas stay wherever they are, feasible or not.
    """

    def __init__(
        self,
        ends: Ends,
        layout: SearchLayout,
        variables: Mapping[str, Variable],
        held: bool = False,
    ) -> None:
        self.layout, self.variables, self.held = layout, variables, held
        ends_at = list(accumulate((own.size for own in variables.values()), initial=0))
        self._parts = dict(
            zip(variables, (slice(*pair) for pair in pairwise(ends_at)), strict=True)
        )
        self.count = layout.count + (ends_at[-1] + 1) // 2
        none = layout.spread.new_zeros(0)
        bounded = torch.cat([none, *(own.bounded().to(none) for own in variables.values())])
        self.origin = self._after(layout.origin, _WIDE * (bounded - 1))
        self.extent = self._after(layout.extent * (not held), 1 + 2 * _WIDE * (1 - bounded))
        self.free = self._after(layout.free * (not held), torch.ones_like(bounded)).bool()
        owners = [self._antennas(ends, name, own).to(none) for name, own in variables.items()]
        self.owners = self._after(0 * layout.spread, torch.cat([none, *owners]) + 1).long() - 1
        """`[A + K, 2]`: the antenna that each of a variable's coordinates belongs to, or −1."""
        weights = [none.new_full((own.size,), own.is_complex) for own in variables.values()]
        self.weights = self._after(0 * layout.spread, torch.cat([none, *weights])).bool()
        """`[A + K, 2]`: which belong to beams."""

    def _antennas(self, ends: Ends, name: str, variable: Variable) -> Tensor:
        own = variable.owners(name, ends).to(self.layout.spread.device)
        if variable.of == "users":
            real = self.layout.mask.flatten()[own] & (own >= 0)
            return self.layout._source[own].where(real, -1)
        return (own + self.layout.station.start).where(
            (own >= 0) & self.layout.fluid_base_station, -1
        )

    def _after(self, points: Tensor, coordinates: Tensor) -> Tensor:
        pairs = torch.nn.functional.pad(coordinates, (0, coordinates.shape[-1] % 2))
        pairs = pairs.unflatten(-1, (pairs.shape[-1] // 2, 2))
        return torch.cat([points.to(pairs).expand(*pairs.shape[:-2], -1, -1), pairs], -2)

    def fluid(self) -> Iterator[tuple[Region, slice]]:
        return iter(()) if self.held else self.layout.fluid()

    @property
    def start(self) -> Tensor:
        return self.with_usual(self.layout.start)

    def with_usual(self, points: Tensor) -> Tensor:
        """Antennas `[..., A, 2]` with variables that favour nothing. Points that have some stay."""
        if points.shape[-2] == self.count:
            return points
        usual = torch.cat([own.usual() for own in self.variables.values()]).to(points)
        return self._after(points, usual.expand(*points.shape[:-2], -1))

    def redrawn(self, points: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """With random variables, whose leading axes `shape` broadcast against the points'."""
        drawn = [
            own.drawn(uniform((*shape, own.size), generator)) for own in self.variables.values()
        ]
        coordinates = torch.cat([uniform((*shape, 0), generator), *drawn], -1).to(points)
        lead = torch.broadcast_tensors(points[..., 0, 0], coordinates.sum(-1))[0].shape
        return self._after(points[..., : self.layout.count, :], coordinates.expand(*lead, -1))

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """In any order, since antennas on a line cannot pass each other to meet a constraint."""
        points = self.layout.draw(shape, generator)
        for region, part in self.layout.fluid():
            order = uniform((*shape, region.antennas), generator).argsort().to(points.device)
            points[..., part, :] = points[..., part, :].take_along_dim(order[..., None], -2)
        return self.redrawn(points, shape, generator)

    def project(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        count = self.layout.count
        own = points[..., :count, :]
        if not self.held:
            own = self.layout.project(own, None if fallback is None else fallback[..., :count, :])
        rest = points[..., count:, :].clamp(
            self.origin[count:], (self.origin + self.extent)[count:]
        )
        return torch.cat([own, rest], -2)

    def values(self, points: Tensor, power: Tensor, downlink: bool) -> dict[str, Tensor]:
        """The variables of points `[R, A + K, 2]`."""
        coordinates = points[:, self.layout.count :].flatten(1)
        return {
            name: own.decode(coordinates[:, self._parts[name]], power, downlink)
            for name, own in self.variables.items()
        }

    def join(
        self, points: Tensor, values: Mapping[str, Tensor], power: Tensor, downlink: bool
    ) -> Tensor:
        """The reverse of `values`, for antennas `[R, A, 2]`."""
        parts = [own.encode(values[name], power, downlink) for name, own in self.variables.items()]
        return self._after(points, torch.cat(parts, -1))
