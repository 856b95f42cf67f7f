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

_UNBOUNDED_MARGIN = 4.0
"""How far past [0, 1] an unbounded coordinate may go. No coordinate has a reason to go so far."""


class Space:
    """The search space of positions and variables, with the methods of a `Layout`.

    Its points are `[..., A + K, 2]`: the A antennas, then the variables' coordinates in K pairs.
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
        ends_at = list(accumulate((variable.size for variable in variables.values()), initial=0))
        self._parts = dict(
            zip(variables, (slice(*pair) for pair in pairwise(ends_at)), strict=True)
        )
        self.count = layout.count + (ends_at[-1] + 1) // 2
        empty = layout.spread.new_zeros(0)
        bounded = torch.cat(
            [empty, *(variable.bounded().to(empty) for variable in variables.values())]
        )
        self.origin = self._appended(layout.origin, _UNBOUNDED_MARGIN * (bounded - 1))
        self.extent = self._appended(
            layout.extent * (not held), 1 + 2 * _UNBOUNDED_MARGIN * (1 - bounded)
        )
        self.free = self._appended(layout.free * (not held), torch.ones_like(bounded)).bool()
        owners = [
            self._antennas(ends, name, variable).to(empty) for name, variable in variables.items()
        ]
        self.owners = self._appended(0 * layout.spread, torch.cat([empty, *owners]) + 1).long() - 1
        """`[A + K, 2]`: the antenna that each of a variable's coordinates belongs to, or −1."""
        weights = [
            empty.new_full((variable.size,), variable.is_complex) for variable in variables.values()
        ]
        self.weights = self._appended(0 * layout.spread, torch.cat([empty, *weights])).bool()
        """`[A + K, 2]`: whether each coordinate belongs to a `Beams` variable."""

    def _antennas(self, ends: Ends, name: str, variable: Variable) -> Tensor:
        """The index in the layout of the antenna that owns each coordinate, or −1."""
        owners = variable.owners(name, ends).to(self.layout.spread.device)
        if variable.of == "users":
            real = self.layout.mask.flatten()[owners] & (owners >= 0)
            return self.layout._source[owners].where(real, -1)
        return (owners + self.layout.station.start).where(
            (owners >= 0) & self.layout.fluid_base_station, -1
        )

    def _appended(self, points: Tensor, coordinates: Tensor) -> Tensor:
        """Append `coordinates` to `points` in pairs. An odd number is padded with a zero."""
        pairs = torch.nn.functional.pad(coordinates, (0, coordinates.shape[-1] % 2))
        pairs = pairs.unflatten(-1, (pairs.shape[-1] // 2, 2))
        return torch.cat([points.to(pairs).expand(*pairs.shape[:-2], -1, -1), pairs], -2)

    def fluid(self) -> Iterator[tuple[Region, slice]]:
        """The region and the points of each array that moves. There are none if `held`."""
        return iter(()) if self.held else self.layout.fluid()

    @property
    def start(self) -> Tensor:
        """The layout's start with the variables' neutral values, `[A + K, 2]`."""
        return self.with_neutral(self.layout.start)

    def with_neutral(self, points: Tensor) -> Tensor:
        """Append neutral variables to antennas `[..., A, 2]`, unless the points have variables."""
        if points.shape[-2] == self.count:
            return points
        usual = torch.cat([variable.usual() for variable in self.variables.values()]).to(points)
        return self._appended(points, usual.expand(*points.shape[:-2], -1))

    def redrawn(self, points: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Give the points random variables, whose leading axes `shape` broadcast against theirs."""
        drawn = [
            variable.drawn(uniform((*shape, variable.size), generator))
            for variable in self.variables.values()
        ]
        coordinates = torch.cat([uniform((*shape, 0), generator), *drawn], -1).to(points)
        lead = torch.broadcast_tensors(points[..., 0, 0], coordinates.sum(-1))[0].shape
        return self._appended(points[..., : self.layout.count, :], coordinates.expand(*lead, -1))

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Draw random points `[*shape, A + K, 2]`, with each array's antennas in a random order.

        The order is random because antennas on a line cannot pass each other to meet a constraint.
        """
        points = self.layout.draw(shape, generator)
        for region, part in self.layout.fluid():
            order = uniform((*shape, region.antennas), generator).argsort().to(points.device)
            points[..., part, :] = points[..., part, :].take_along_dim(order[..., None], -2)
        return self.redrawn(points, shape, generator)

    def project(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Project the antennas as `Layout.project` does, and clamp the variables' coordinates."""
        count = self.layout.count
        antennas = points[..., :count, :]
        if not self.held:
            antennas = self.layout.project(
                antennas, None if fallback is None else fallback[..., :count, :]
            )
        rest = points[..., count:, :].clamp(
            self.origin[count:], (self.origin + self.extent)[count:]
        )
        return torch.cat([antennas, rest], -2)

    def values(self, points: Tensor, power: Tensor, downlink: bool) -> dict[str, Tensor]:
        """Decode the variables' values, by name, from points `[R, A + K, 2]`."""
        coordinates = points[:, self.layout.count :].flatten(1)
        return {
            name: variable.decode(coordinates[:, self._parts[name]], power, downlink)
            for name, variable in self.variables.items()
        }

    def join(
        self, points: Tensor, values: Mapping[str, Tensor], power: Tensor, downlink: bool
    ) -> Tensor:
        """Encode `values` and append them to antennas `[R, A, 2]`. `values()` is the inverse."""
        parts = [
            variable.encode(values[name], power, downlink)
            for name, variable in self.variables.items()
        ]
        return self._appended(points, torch.cat(parts, -1))
