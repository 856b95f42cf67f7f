"""A layout and the variables as one list of points, so that a method need know only one kind."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry.arrays import Region
from fastorch.geometry.beams import Beams
from fastorch.geometry.ends import Ends
from fastorch.geometry.search_layout import SearchLayout
from fastorch.geometry.variables import Variable, value_shape
from fastorch.tensors import generator_for, uniform


class Part(NamedTuple):
    """Where one variable lies among a point's flattened coordinates."""

    name: str
    variable: Variable
    span: slice
    copies: int
    """How many values it has for a sample: one for each member, or one for all."""


class Space:
    """The search space of positions and variables, with the methods of a `Layout`.

    Its points are `[..., A + K, 2]`: the A antennas, then the variables' coordinates in K pairs. A
    variable with `per="member"` has coordinates for each member in turn. `members` is `(S,)` on an
    ensemble, and otherwise `()`. If `held`, the antennas stay wherever they are, feasible or not.
    """

    def __init__(
        self,
        ends: Ends,
        layout: SearchLayout,
        variables: Mapping[str, Variable],
        members: tuple[int, ...],
        downlink: bool,
        held: bool = False,
    ) -> None:
        self.layout, self.variables, self.held = layout, variables, held
        self._members, self._downlink = members, downlink
        self.parts: list[Part] = []
        first = 2 * layout.count
        for name, variable in variables.items():
            copies = math.prod(members) if variable.per == "member" else 1
            self.parts.append(
                Part(name, variable, slice(first, first + copies * variable.size), copies)
            )
            first = self.parts[-1].span.stop
        self.count = (first + 1) // 2
        self.origin = self._table(layout.origin, lambda part: part.variable._range()[0])
        self.extent = self._table(
            layout.extent * (not held), lambda p: torch.sub(*p.variable._range()[::-1])
        )
        none = torch.zeros_like(layout.spread)
        self.levels = self._table(none, lambda part: part.variable._levels).long()
        """`[A + K, 2]`: how many values each discrete coordinate can take. The others have 0."""
        self.free = self._table(layout.free * (not held), lambda p: not p.variable._levels).bool()
        """`[A + K, 2]`: the continuous coordinates."""
        self.owners = self._table(none, lambda part: self._antennas(ends, part) + 1).long() - 1
        """`[A + K, 2]`: the antenna that each of a variable's coordinates belongs to, or −1."""
        self.weights = self._table(none, lambda part: isinstance(part.variable, Beams)).bool()
        """`[A + K, 2]`: whether each coordinate belongs to a `Beams` variable."""
        self.member = self._table(none, self._member_numbers).long() - 1
        """`[A + K, 2]`: the member that each coordinate serves alone, or −1 if all share it."""

    def _table(self, antennas: Tensor, entries: Callable[[Part], Any]) -> Tensor:
        """Points that hold `antennas`, and each part's `entries` for one copy or for all."""
        like = self.layout.spread
        columns = [like.new_zeros(0)]
        for part in self.parts:
            column = torch.as_tensor(entries(part)).to(like).reshape(-1)
            columns.append(column.repeat((part.span.stop - part.span.start) // len(column)))
        return self._appended(antennas, torch.cat(columns))

    @staticmethod
    def _member_numbers(part: Part) -> Tensor:
        numbers = torch.arange(1, part.copies + 1) * (part.copies > 1)
        return numbers.repeat_interleave(part.variable.size)

    def _antennas(self, ends: Ends, part: Part) -> Tensor:
        """The index in the layout of the antenna that owns each coordinate, or −1."""
        layout, owners = self.layout, part.variable.owners(part.name, ends)
        owners = owners.to(layout.spread.device)
        if part.variable.of == "users":
            return layout._source[owners].where(layout.mask.flatten()[owners] & (owners >= 0), -1)
        return (owners + layout.station.start).where((owners >= 0) & layout.fluid_base_station, -1)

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
        neutral = torch.cat([p.variable.usual().repeat(p.copies) for p in self.parts]).to(points)
        return self._appended(points, neutral.expand(*points.shape[:-2], -1))

    def redrawn(self, points: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Give the points random variables, whose leading axes `shape` broadcast against theirs."""
        drawn = [
            p.variable.drawn(uniform((*shape, p.copies, p.variable.size), generator)).flatten(-2)
            for p in self.parts
        ]
        coordinates = torch.cat([uniform((*shape, 0), generator), *drawn], -1).to(points)
        lead = np.broadcast_shapes(points.shape[:-2], shape)
        return self._appended(points[..., : self.layout.count, :], coordinates.expand(*lead, -1))

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Draw random points `[*shape, A + K, 2]`, with each array's antennas in a random order.

        The order is random because the user's functions may tell the antennas apart.
        """
        points = self.layout.draw(shape, generator)
        for region, part in self.layout.fluid():
            order = uniform((*shape, region.antennas), generator).argsort().to(points.device)
            points[..., part, :] = points[..., part, :].take_along_dim(order[..., None], -2)
        return self.redrawn(points, shape, generator)

    def attenuated(self, points: Tensor, depth: Tensor) -> Tensor:
        """The points `[R, A + K, 2]` with beams 35 dB weaker for each unit of `depth` `[R]`."""
        flat = points.flatten(1).clone()
        for part in self.parts:
            if isinstance(part.variable, Beams):
                size = part.variable.size
                flat[:, part.span.start + size - 1 : part.span.stop : size] -= depth[:, None]
        return flat.view_as(points)

    def project(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Feasible points near these. Each variable's coordinates come back in their usual form."""
        return self.normalised(self.clamped(points, fallback))

    def clamped(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Project the antennas as `Layout.project` does, and clamp the variables' coordinates."""
        count = self.layout.count
        antennas = points[..., :count, :]
        if not self.held and self.layout.moves:
            spare = None if fallback is None else fallback[..., :count, :]
            antennas = self.layout.project(antennas, spare)
        rest = points[..., count:, :].clamp(self.origin[count:], self._upper)
        return torch.cat([antennas, rest], -2)

    @cached_property
    def _upper(self) -> Tensor:
        return (self.origin + self.extent)[self.layout.count :]

    @cached_property
    def lowest(self) -> Tensor:
        """`[A + K, 2]`: the lower bounds of the free coordinates. The others have none."""
        return self.origin.where(self.free, -math.inf)

    @cached_property
    def highest(self) -> Tensor:
        """`[A + K, 2]`: the upper bounds, likewise."""
        return (self.origin + self.extent).where(self.free, math.inf)

    @cached_property
    def probes(self) -> Tensor:
        """`[3, A + K, 2]`: fixed random directions, with about unit size in each free coordinate."""
        normal = torch.special.ndtri(0.02 + 0.96 * uniform((3, self.count, 2), generator_for(0)))
        return (normal / normal.square().mean(0).sqrt()).to(self.origin) * self.free

    def of_members(self, points: Tensor) -> Tensor:
        """`[R·S, A + K', 2]`: the antennas of each point, with one member's own coordinates."""
        coordinates = points.flatten(1)[:, self._member_columns].flatten(0, 1)
        antennas = points[:, : self.layout.count].repeat_interleave(len(self._member_columns), 0)
        return self._appended(antennas, coordinates)

    def with_members(self, points: Tensor, members: Tensor) -> Tensor:
        """The points with their members' own coordinates replaced. It reverses `of_members`."""
        flat, columns = points.flatten(1).clone(), self._member_columns
        chosen = members[:, self.layout.count :].flatten(1)[:, : columns.shape[1]]
        flat[:, columns] = chosen.reshape(len(points), *columns.shape)
        return flat.view_as(points)

    @cached_property
    def _member_columns(self) -> Tensor:
        member = self.member.flatten()
        return member.argsort(stable=True)[int((member < 0).sum()) :].view(*self._members, -1)

    def normalised(self, points: Tensor, most: float = 1.0) -> Tensor:
        """Round the discrete coordinates, and rescale those of beams as `Beams` explains.

        With `most` below 1, beams are left a little short of full power.
        """
        parts = [p for p in self.parts if p.variable._levels or isinstance(p.variable, Beams)]
        flat = points.reshape(-1, 2 * self.count).clone() if parts else points
        for _, variable, span, _ in parts:
            rows = flat[:, span].reshape(-1, variable.size)
            if isinstance(variable, Beams):
                rows = variable._normalised_for(rows, self._downlink, most)
            flat[:, span] = variable._normalised(rows).view(len(flat), span.stop - span.start)
        return flat.view(points.shape)

    def values(self, points: Tensor, power: Tensor) -> dict[str, Tensor]:
        """Decode the variables by name, from points `[R, A + K, 2]` and the budgets `[R, U]`.

        Each is `[R, *shape]`, or `[R, S, *shape]` if every member of an ensemble has its own.
        """
        flat, values = points.flatten(1), {}
        for name, variable, span, copies in self.parts:
            rows = flat[:, span].reshape(-1, variable.size)
            decoded = variable.decode(rows, _for_copies(power, copies), self._downlink)
            values[name] = decoded.reshape(len(flat), *value_shape(variable, self._members))
        return values

    def join(self, points: Tensor, values: Mapping[str, Tensor], power: Tensor) -> Tensor:
        """Encode `values` and append them to antennas `[R, A, 2]`. `values()` is the inverse."""
        columns = [points.new_zeros(len(points), 0)]
        for name, variable, span, copies in self.parts:
            rows = values[name].reshape(-1, *variable.shape)
            encoded = variable.encode(rows, _for_copies(power, copies), self._downlink)
            columns.append(encoded.reshape(len(points), span.stop - span.start))
        return self._appended(points, torch.cat(columns, -1))


def _for_copies(power: Tensor, copies: int) -> Tensor:
    return power if copies == 1 else power.repeat_interleave(copies, 0)
