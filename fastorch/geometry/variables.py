"""The variables that are optimised besides the positions.

A search sees each variable as real coordinates, which have simple bounds or none. They are scaled
to act like positions, so that a function changes noticeably over a step of 0.1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_choice, check_integer, warn_of_lost_graph
from fastorch.geometry.ends import Ends
from fastorch.geometry.regions import reflect
from fastorch.tensors import as_array, as_tensor, squared, widen

_SINH_SCALE = 4.0
"""A beam's amplitude grows as the sinh of this factor times its coordinate. The least power may be
a small part of the budget, and a step that overshot to zero power would have no gradient back."""
_BEAM_ENTRY = 0.2
"""The typical size of one coordinate of a beam's direction."""


@dataclass(frozen=True)
class Variable(ABC):
    """The base class of the kinds of variable.

    `decode` maps a search's coordinates `[R, size]` to values `[R, *shape]`, and `encode` is its
    inverse. Their argument `power` is the power budget, `[R, U]`.
    """

    shape: Any
    of: str | None = field(default=None, kw_only=True)

    is_complex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, list | tuple) else [self.shape]
        object.__setattr__(self, "shape", tuple(check_integer("shape", n) for n in sizes))
        check_integer("a variable's size", math.prod(self.shape), 1, limits.VARIABLES)
        if self.of is not None:
            check_choice("of", self.of, ("base_station", "users"))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def bounded(self) -> Tensor:
        """`[size]`: which coordinates keep to [0, 1]."""
        return torch.zeros(self.size, dtype=torch.bool)

    def owners(self, name: str, ends: Ends) -> Tensor:
        """`[size]`: each coordinate's antenna, as m or as u·N + n; −1 for none."""
        count = math.prod(self.shape)
        if self.of is None:
            return torch.full((count,), -1)
        users = len(ends.users), ends.antennas
        lead = users if self.of == "users" else (ends.base_station.antennas,)
        if self.shape[: len(lead)] != lead and not (
            lead[1:] == (1,) and self.shape[:1] == lead[:1]
        ):
            raise ValueError(
                f"variable {name!r} is of={self.of!r}, so its shape must begin with {list(lead)}, "
                f"one for each antenna, not {list(self.shape)}"
            )
        return torch.arange(count) // (count // math.prod(lead))

    @abstractmethod
    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor: ...

    @abstractmethod
    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor: ...

    @abstractmethod
    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        """Map any values into their limits, with bounded gradients. Feasible values stay."""

    def drawn(self, uniform: Tensor) -> Tensor:
        """Return random coordinates, given one uniform number for each."""
        return uniform

    def usual(self) -> Tensor:
        """The neutral coordinates `[size]`, from which a search starts by default."""
        return torch.zeros(self.size, dtype=torch.float64)


@dataclass(frozen=True)
class Phases(Variable):
    """Angles in radians that repeat with each turn, such as a reflecting surface's.

    It goes into a problem's `variables`. A function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        of: "base_station" or "users", if the leading axes, `[M]` or `[U, N]`, run over those
            antennas. A search that moves an antenna then chooses its part anew.

    Examples:
        >>> def two_rays(turn):  # [R, 1]
        ...     return (1j + torch.exp(1j * turn))[..., None, None]
        >>> model, one = ft.ChannelModel(two_rays, users=1), ft.FixedArray(1)
        >>> problem = ft.Problem(model, one, one, variables={"turn": ft.Phases(1)})
        >>> round(ft.solve(problem, effort="fast").variables["turn"].rad2deg().item())
        90
    """

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        turns = coordinates - coordinates.detach().round()
        return 2 * math.pi * turns.reshape(-1, *self.shape)

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return value.reshape(-1, self.size) / (2 * math.pi)

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return raw


@dataclass(frozen=True)
class Box(Variable):
    """Real numbers between limits, such as the angles of antennas that turn.

    It goes into a problem's `variables`. A function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        low: the lower limit; one number, or any that broadcast to the shape.
        high: the upper limit, likewise.
        of: as for `Phases`.

    Raises:
        ValueError: if `low` exceeds `high`.

    Examples:
        >>> arrays, tilts = (ft.FixedArray(1), ft.FixedArray(2)), ft.Box(2, low=-1, high=1)
        >>> problem = ft.Problem(ft.random_paths(), *arrays, variables={"tilt": tilts})
        >>> ft.feasible(problem, variables={"tilt": [0.5, 1.25]}).variables["tilt"].tolist()
        [0.5, 0.75]
    """

    low: Any = 0.0
    high: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("low", "high"):
            warn_of_lost_graph(name, getattr(self, name))
            given = as_array(widen(as_tensor(name, getattr(self, name))))
            try:
                whole = np.broadcast_to(given, self.shape) if given.ndim else given
            except ValueError as error:
                shapes = f"{list(self.shape)}, not {list(given.shape)}"
                raise ValueError(f"{name} must be one number or broadcast to {shapes}") from error
            object.__setattr__(self, name, _nested(whole.tolist()))
        if np.greater(self.low, self.high).any():
            raise ValueError(f"low must not exceed high, but they are {self.low} and {self.high}")

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_tensor(self.low), like.new_tensor(self.high)

    def bounded(self) -> Tensor:
        return torch.ones(self.size, dtype=torch.bool)

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return torch.lerp(*self._limits(coordinates), coordinates.reshape(-1, *self.shape))

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        low, high = self._limits(value)
        return ((value - low) / (high - low).clamp_min(1e-300)).clamp(0, 1).reshape(-1, self.size)

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        low, high = self._limits(raw)
        folded = (low + reflect(raw - low, high - low)).clamp(low, high)
        return raw.where((low <= raw) & (raw <= high), folded)

    def usual(self) -> Tensor:
        return super().usual() + 0.5


@dataclass(frozen=True)
class Beams(Variable):
    """Complex weights w whose energy is at most the power budget P.

    $$Σ_i |w_i|^2 ≤ P$$

    P is the base station's on a downlink. On an uplink it is each user's own for their part if
    `of="users"`, and otherwise the least of theirs. It goes into a problem's `variables`, and a
    function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        of: as for `Phases`.

    Examples:
        >>> link = ft.random_paths(), ft.FixedArray(1), ft.FixedArray(2)
        >>> problem = ft.Problem(*link, snr_db=20, downlink=True, variables={"w": ft.Beams(2)})
        >>> w = ft.feasible(problem, variables={"w": [30, 40j]}).variables["w"]
        >>> w.abs().round(decimals=6).tolist()  # scaled to an energy of 100
        [6.0, 8.0]
    """

    is_complex = True

    @property
    def _groups(self) -> int:
        return self.shape[0] if self.of == "users" else 1

    @property
    def size(self) -> int:
        """The number of coordinates: an unnormalised direction, then each group's amplitude."""
        return 2 * math.prod(self.shape) + self._groups

    def bounded(self) -> Tensor:
        return torch.arange(self.size) >= self.size - self._groups

    def owners(self, name: str, ends: Ends) -> Tensor:
        weights = super().owners(name, ends).repeat_interleave(2)
        return torch.cat([weights, torch.full((self._groups,), -1)])

    def _grouped(self, values: Tensor, power: Tensor, downlink: bool) -> tuple[Tensor, Tensor]:
        """The weights `[R, G, n]` that share each budget, and its square root `[R, G, 1]`."""
        per_user = self.of == "users" and not downlink
        budget = power if per_user else power.amin(-1, keepdim=True)
        count = budget.shape[-1]
        return values.reshape(-1, count, math.prod(self.shape) // count), budget.sqrt()[..., None]

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        parts, amplitude = coordinates.split([self.size - self._groups, self._groups], -1)
        direction, root = self._grouped(
            torch.complex(parts[:, ::2], parts[:, 1::2]), power, downlink
        )
        amplitude = (_SINH_SCALE * amplitude).sinh() / math.sinh(_SINH_SCALE)
        scale = root * amplitude[:, : root.shape[1], None] / _length(direction)
        return (direction * scale).reshape(-1, *self.shape)

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        weights, root = self._grouped(value, power, downlink)
        amplitude = (_length(weights) / root).clamp_max(1)[..., 0].expand(-1, self._groups)
        amplitude = ((amplitude * math.sinh(_SINH_SCALE)).asinh() / _SINH_SCALE).clamp_max(1)
        weights = weights.where(_length(weights) > 1e-100, 1.0)
        direction = weights * (_BEAM_ENTRY * math.sqrt(2 * weights.shape[-1]) / _length(weights))
        return torch.cat([torch.view_as_real(direction).flatten(1), amplitude], -1)

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        weights, root = self._grouped(raw, power, downlink)
        return (weights * (root / _length(weights).maximum(root))).reshape(raw.shape)

    def drawn(self, uniform: Tensor) -> Tensor:
        normal = _BEAM_ENTRY * torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
        return normal.where(~self.bounded().to(uniform.device), 1.0)

    def usual(self) -> Tensor:
        """Coordinates of distinct, nonzero beams. Equal or zero beams would have no gradient."""
        return self.drawn(torch.arange(1.0, self.size + 1).double().square().mul(0.618034).frac())


KINDS: dict[str, type[Variable]] = {"phases": Phases, "box": Box, "beams": Beams}


def _length(weights: Tensor) -> Tensor:
    return (squared(weights).sum(-1, keepdim=True) + 1e-300).sqrt()


def _nested(values: Any) -> Any:
    return tuple(map(_nested, values)) if isinstance(values, list) else values
