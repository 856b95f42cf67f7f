"""Beamforming weights as a variable, with a power budget for all, for each array or each antenna.

A search sees the real and imaginary parts z of the weights, and one coordinate t for their common
scale. The weights of a group that shares the budget P are √P sin(r) z/‖z‖, where the angle r is
proportional to exp(4t)·‖z‖. This map is smooth everywhere and never exceeds the budget. Full power
is the smooth maximum at r = π/2, a group passes through zero without a singularity, and t reaches a
power far below the budget in a few steps.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from fastorch.errors import check_choice
from fastorch.geometry.arrays import feeds_of, has_feeds
from fastorch.geometry.ends import Ends
from fastorch.geometry.variables import TOLERANCE, Variable

_GROWTH, _LEAST_SCALE = 4.0, -8.0
"""The amplitude is exp(`_GROWTH`·t). The least t is 278 dB below the budget."""
_ENTRY = 0.2
"""The typical size of one of the coordinates z at full power."""


@dataclass(frozen=True, repr=False)
class Beams(Variable):
    """Complex weights w whose energy is at most the power budget P.

    $$Σ_i |w_i|^2 ≤ P$$

    P is the base station's on a downlink. On an uplink it is each user's own for their part if
    `of="users"`, and otherwise the least of theirs. It goes into a problem's `variables`, and a
    function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        of: as for `Phases`. At a base station with `feeds`, the leading axis runs over the feeds.
        per: as for `Phases`. On an ensemble, leaving it out gives a warning.
        baseline: as for `Phases`.
        budget: "total" limits all the weights together to P. "array" gives each array, such as the
            station of each cell, a budget P of its own, and "antenna" gives one to each antenna.
            Those two need `of`.

    Examples:
        >>> link = ft.random_paths(), ft.FixedArray(1), ft.FixedArray(2)
        >>> problem = ft.Problem(*link, snr_db=20, downlink=True, variables={"w": ft.Beams(2)})
        >>> w = ft.feasible(problem, variables={"w": [30, 40j]}).variables["w"]
        >>> w.abs().round(decimals=6).tolist()  # scaled to an energy of 100
        [6.0, 8.0]
    """

    budget: str | None = field(default=None, kw_only=True)
    _arrays: tuple[int, ...] = field(default=(), init=False, compare=False)
    """The number of antennas of each array that `of` names, once it is in a problem."""

    is_complex = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.budget is not None:
            check_choice("budget", self.budget, ("total", "array", "antenna"))
        if self.budget in ("array", "antenna") and self.of is None:
            raise ValueError(
                f'budget="{self.budget}" needs of="base_station" or of="users", which says whose '
                "antennas the leading axes run over"
            )

    def _for_arrays(self, name: str, ends: Ends) -> Self:
        fitted = copy.copy(super()._for_arrays(name, ends))
        station = tuple(feeds_of(array) or array.antennas for array in ends._station_parts)
        arrays = (ends.antennas,) * len(ends.users) if self.of == "users" else station
        object.__setattr__(fitted, "_arrays", arrays)
        return fitted

    @property
    def size(self) -> int:
        """The real and imaginary part of each weight, and then the scale."""
        return 2 * math.prod(self.shape) + 1

    def _range(self) -> tuple[Tensor, Tensor]:
        low, high = super()._range()
        low[-1], high[-1] = _LEAST_SCALE, 0.0
        return low, high

    def owners(self, name: str, ends: Ends) -> Tensor:
        fed = is_by_feed(self, ends)
        weights = self._owners_by_row(name, ends) if fed else super().owners(name, ends)
        return torch.cat([weights.repeat_interleave(2), torch.full((1,), -1)])

    def _owners_by_row(self, name: str, ends: Ends) -> Tensor:
        """Each weight's antenna at a base station with feeds. A feed belongs to no one antenna."""
        rows: list[int] = []
        first = 0
        for array in ends._station_parts:
            feeds = feeds_of(array)
            rows += [-1] * feeds if feeds else range(first, first + array.antennas)
            first += array.antennas
        if self.shape[:1] != (len(rows),):
            raise ValueError(
                f"variable {name!r} is of='base_station', so its shape must begin with "
                f"[{len(rows)}], one for each feed, not {list(self.shape)}"
            )
        return torch.tensor(rows).repeat_interleave(math.prod(self.shape[1:]))

    def _group_sizes(self, downlink: bool) -> tuple[int, ...]:
        """The number of weights in each of the consecutive groups that share a budget."""
        count, arrays = math.prod(self.shape), self._arrays or (1,) * self.shape[0]
        budget = self.budget or ("array" if self.of == "users" and not downlink else "total")
        if budget == "total":
            return (count,)
        each = count // sum(arrays)
        return (each,) * sum(arrays) if budget == "antenna" else tuple(each * n for n in arrays)

    def _amplitudes(self, power: Tensor, groups: int) -> Tensor:
        """`[R, G]` or `[R, 1]`: the root of each group's budget."""
        if self.of == "users" and groups >= power.shape[-1]:
            return power.sqrt().repeat_interleave(groups // power.shape[-1], -1)
        return power.amin(-1, keepdim=True).sqrt()

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        sizes, parts = self._group_sizes(downlink), coordinates[:, :-1]
        norm, angle = _polar(coordinates, sizes)
        scale = self._amplitudes(power, len(sizes)) * angle.sin() / norm
        weights = (parts * _spread(scale, sizes)).reshape(len(parts), *self.shape, 2)
        return torch.view_as_complex(weights)

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        sizes, parts = self._group_sizes(downlink), _real_parts(value, self.shape)
        norm = _norms(parts, sizes, 1e-300)
        angle = (norm / self._amplitudes(power, len(sizes))).clamp_max(1).asin()
        return _coordinates(parts, norm, angle, sizes)

    def _normalised_for(self, coordinates: Tensor, downlink: bool, most: float = 1.0) -> Tensor:
        """The same weights, with the strongest group's z at its typical size.

        No group's angle is left above `most` times that of full power.
        """
        sizes = self._group_sizes(downlink)
        norm, angle = _polar(coordinates, sizes)
        return _coordinates(coordinates[:, :-1], norm, angle.clamp_max(most * math.pi / 2), sizes)

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        sizes, parts = self._group_sizes(downlink), _real_parts(raw, self.shape)
        root = self._amplitudes(power, len(sizes))
        scale = _spread(root / _norms(parts, sizes, 1e-300).maximum(root), sizes)
        return torch.view_as_complex((parts * scale).reshape(*raw.shape, 2))

    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return (value - self.allowed(value, power, downlink)).abs() <= TOLERANCE * value.abs()

    def drawn(self, uniform: Tensor) -> Tensor:
        """Random weights of about full power."""
        normal = _ENTRY * torch.special.ndtri(uniform[..., :-1].clamp(1e-9, 1 - 1e-9))
        return torch.cat([normal, torch.zeros_like(uniform[..., -1:])], -1)

    def usual(self) -> Tensor:
        """No two beams are alike, and none is zero, since they would have no gradient."""
        return self.drawn(torch.arange(1.0, self.size + 1).double().square().mul(0.618034).frac())


def is_by_feed(variable: Variable, ends: Ends) -> bool:
    """Whether the variable's leading axis runs over the base station's feeds, not its antennas."""
    at_station = isinstance(variable, Beams) and variable.of == "base_station"
    return at_station and has_feeds(ends.base_station)


def _real_parts(weights: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`[R, 2n]`: the real and the imaginary part of each weight in turn."""
    parts = torch.view_as_real(weights.to(torch.complex128).resolve_conj())
    return parts.reshape(-1, 2 * math.prod(shape))


def _norms(parts: Tensor, sizes: tuple[int, ...], floor: float) -> Tensor:
    """`[R, G]`: each group's norm. The `floor` on its square keeps the gradient finite at 0."""
    squares = parts.square()
    if len(set(sizes)) == 1:
        sums = squares.reshape(len(parts), len(sizes), 2 * sizes[0]).sum(-1)
    else:
        sums = torch.stack([s.sum(-1) for s in squares.split([2 * n for n in sizes], -1)], -1)
    return (sums + floor).sqrt()


def _spread(by_group: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Each group's number `[R, G]` for each of its coordinates."""
    if len(sizes) == 1:
        return by_group
    groups = torch.arange(len(sizes)).repeat_interleave(2 * torch.tensor(sizes))
    return by_group.index_select(1, groups.to(by_group.device))


def _full_norms(sizes: tuple[int, ...], like: Tensor) -> Tensor:
    """`[G]`: the norm of z that gives each group an angle of 1 radian at t = 0."""
    return like.new_tensor([_ENTRY * math.sqrt(2 * n) / (math.pi / 2) for n in sizes])


def _polar(coordinates: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Each group's ‖z‖ and its angle r, `[R, G]` each."""
    norm = _norms(coordinates[:, :-1], sizes, 1e-30)
    return norm, norm * (_GROWTH * coordinates[:, -1:]).exp() / _full_norms(sizes, norm)


def _coordinates(parts: Tensor, norm: Tensor, angle: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The coordinates with the directions of `parts`, whose norms are `norm`, and these angles."""
    scale = ((angle.amax(-1, True) / (math.pi / 2)).log() / _GROWTH).clamp(_LEAST_SCALE, 0)
    wanted = angle * _full_norms(sizes, norm) * (-_GROWTH * scale).exp()
    return torch.cat([parts * _spread(wanted / norm, sizes), scale], -1)
