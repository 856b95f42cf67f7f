"""The variables that are optimised besides the positions.

A search sees each variable as real coordinates, which have simple bounds or none. They are scaled
to act like positions, so that a function changes noticeably over a step of 0.1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_choice, check_integer, warn_of_lost_graph
from fastorch.geometry.ends import Ends
from fastorch.geometry.regions import reflect
from fastorch.tensors import SINGLE_ROUNDING, as_array, as_tensor, narrow, widen

_UNBOUNDED = (-4.0, 5.0)
"""The range of a coordinate without bounds. None has a reason to go so far past [0, 1]."""
TOLERANCE = 1e-6
"""How far a given value may miss its limits, as a fraction of the variable's range or step."""


@dataclass(frozen=True, repr=False)
class Variable(ABC):
    """The base class of the kinds of variable.

    `decode` maps a search's coordinates `[R, size]` to values `[R, *shape]`, and `encode` is its
    inverse. Their argument `power` is the power budget, `[R, U]`.
    """

    shape: Any
    of: str | None = field(default=None, kw_only=True)
    per: str | None = field(default=None, kw_only=True)
    baseline: Any = field(default=None, kw_only=True)

    is_complex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, list | tuple) else [self.shape]
        object.__setattr__(self, "shape", tuple(check_integer("shape", n) for n in sizes))
        check_integer("a variable's size", math.prod(self.shape), 1, limits.VARIABLES)
        if self.of is not None:
            check_choice("of", self.of, ("base_station", "users"))
        if self.per is not None:
            check_choice("per", self.per, ("sample", "member"))
        if self.baseline is not None:
            object.__setattr__(self, "baseline", self._broadcast("baseline", self.is_complex))

    def _broadcast(self, name: str, complex_ok: bool = False) -> Any:
        """The field of this name as one number, or as nested tuples of the variable's shape."""
        warn_of_lost_graph(name, getattr(self, name))
        given = as_array(widen(as_tensor(name, getattr(self, name), complex_ok=complex_ok)))
        try:
            whole = np.broadcast_to(given, self.shape) if given.ndim else given
        except ValueError as error:
            shapes = f"{list(self.shape)}, not {list(given.shape)}"
            raise ValueError(f"{name} must be one number or broadcast to {shapes}") from error
        return _nested(whole.tolist())

    def _for_arrays(self, name: str, ends: Ends) -> Self:
        """The variable as a problem with these arrays holds it. A wrong shape is refused."""
        self.owners(name, ends)
        return self

    @property
    def _levels(self) -> int:
        """How many values each coordinate can take, as a whole number. It is 0 if continuous."""
        return 0

    @property
    def _dtype(self) -> torch.dtype:
        return torch.complex128 if self.is_complex else torch.float64

    def _range(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each coordinate, `[size]` each."""
        bounded, levels = self.bounded(), self._levels
        low, high = (0.0, levels - 1.0) if levels else _UNBOUNDED
        return torch.where(bounded, 0.0, low).double(), torch.where(bounded, 1.0, high).double()

    def _normalised(self, coordinates: Tensor) -> Tensor:
        """Coordinates within their range, in the form that a search should go on from."""
        return coordinates.round() if self._levels else coordinates

    def __repr__(self) -> str:
        shown = [f.name for f in fields(self) if f.init]
        given = (n for n in shown if n in ("shape", "of") or getattr(self, n) is not None)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in given)})"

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

    @abstractmethod
    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        """Which entries of `value` `[R, *shape]` keep their limits, whatever their unit."""

    def drawn(self, uniform: Tensor) -> Tensor:
        """Return random coordinates, given one uniform number for each."""
        return (uniform * self._levels).floor() if self._levels else uniform

    def usual(self) -> Tensor:
        """The neutral coordinates `[size]`, from which a search starts by default."""
        return torch.zeros(self.size, dtype=torch.float64)


@dataclass(frozen=True, repr=False)
class Phases(Variable):
    """Angles in radians that repeat with each turn, such as a reflecting surface's.

    It goes into a problem's `variables`. A function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        of: "base_station" or "users", if the leading axes, `[M]` or `[U, N]`, run over those
            antennas. A search that moves an antenna then chooses its part anew.
        per: on an ensemble, "member" gives each member a value of its own, as for beams that
            follow the fading. "sample" shares one value among the members, which is the default.
        baseline: a value at which the methods `fixed`, `fixed-planar`, `spread` and `random` hold
            it. Without one, those methods optimise it.
        levels: allow only the multiples of 2π/levels, from 0 upwards. Phases of 2 bits have 4.

    Examples:
        >>> def two_rays(turn):  # [R, 1]
        ...     return (1j + torch.exp(1j * turn))[..., None, None]
        >>> model, one = ft.ChannelModel(two_rays, users=1), ft.FixedArray(1)
        >>> problem = ft.Problem(model, one, one, variables={"turn": ft.Phases(1)})
        >>> round(ft.solve(problem, effort="fast").variables["turn"].rad2deg().item())
        90
    """

    levels: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None:
            object.__setattr__(self, "levels", check_integer("levels", self.levels, 2, 2**16))

    @property
    def _levels(self) -> int:
        return self.levels or 0

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        if self.levels:
            return (2 * math.pi / self.levels) * coordinates.detach().reshape(-1, *self.shape)
        turns = coordinates - coordinates.detach().round()
        return 2 * math.pi * turns.reshape(-1, *self.shape)

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        turns = value.reshape(-1, self.size) / (2 * math.pi)
        if self.levels:
            return (turns * self.levels).round().remainder(self.levels)
        return turns.where(turns.abs() <= 1, turns - turns.round())

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        if not self.levels:
            return raw
        step = 2 * math.pi / self.levels
        return straight_through(raw, step * (raw.detach() / step).round().remainder(self.levels))

    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        if not self.levels:
            return value.isfinite()
        step = 2 * math.pi / self.levels
        return is_near(value, step * (value / step).round(), step)


@dataclass(frozen=True, repr=False)
class Box(Variable):
    """Real numbers between limits, such as the angles of antennas that turn.

    It goes into a problem's `variables`. A function that names it gets `[R, *shape]`.

    Args:
        shape: a number, or a tuple.
        low: the lower limit; one number, or any that broadcast to the shape.
        high: the upper limit, likewise.
        of: as for `Phases`.
        per: as for `Phases`.
        baseline: as for `Phases`.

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
            object.__setattr__(self, name, self._broadcast(name))
        if np.greater(self.low, self.high).any():
            raise ValueError(f"low must not exceed high, but they are {self.low} and {self.high}")

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_tensor(self.low), like.new_tensor(self.high)

    def bounded(self) -> Tensor:
        return torch.ones(self.size, dtype=torch.bool)

    def decode(self, coordinates: Tensor, power: Tensor, downlink: bool) -> Tensor:
        return torch.lerp(
            *self._limits(coordinates), _within_unit(coordinates).reshape(-1, *self.shape)
        )

    def encode(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        low, high = self._limits(value)
        return ((value - low) / (high - low).clamp_min(1e-300)).clamp(0, 1).reshape(-1, self.size)

    def allowed(self, raw: Tensor, power: Tensor, downlink: bool) -> Tensor:
        low, high = self._limits(raw)
        folded = (low + reflect(raw - low, high - low)).clamp(low, high)
        return raw.where((low <= raw) & (raw <= high), folded)

    def _admits(self, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
        low, high = self._limits(value)
        return is_near(value, value.clamp(low, high), high - low)

    def usual(self) -> Tensor:
        return super().usual() + 0.5


def _nested(values: Any) -> Any:
    return tuple(map(_nested, values)) if isinstance(values, list) else values


def _within_unit(coordinates: Tensor) -> Tensor:
    """Clamp to [0, 1], but keep the gradient, which tells a search to come back from a limit."""
    return straight_through(coordinates, coordinates.detach().clamp(0, 1))


def is_near(value: Tensor, allowed: Tensor, scale: Tensor | float) -> Tensor:
    """Whether each value is within `TOLERANCE` times `scale` of the `allowed` one.

    A value that may have come through float32 is allowed that rounding too.
    """
    single = narrow(value, torch.float32) == value
    rounding = SINGLE_ROUNDING * allowed.abs() * single
    return (value - allowed).abs() <= TOLERANCE * scale + rounding


def straight_through(raw: Tensor, chosen: Tensor) -> Tensor:
    """Exactly the values of `chosen`, with the gradient of `raw`."""
    return chosen + (raw - raw.detach()) if raw.requires_grad else chosen


def for_arrays(variables: Mapping[str, Variable], ends: Ends) -> dict[str, Variable]:
    """The variables as a problem with these arrays holds them, once their shapes are checked."""
    return {name: variable._for_arrays(name, ends) for name, variable in variables.items()}


def value_dtype(variable: Variable) -> torch.dtype:
    """The dtype in which a function gets the variable: float64, complex128 or int64."""
    return variable._dtype


def is_discrete(variable: Variable) -> bool:
    """Whether the variable takes only listed values."""
    return variable._levels > 0


def value_shape(variable: Variable, members: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of one sample's value. `members` is `(S,)` on an ensemble, and otherwise `()`."""
    return (*(members if variable.per == "member" else ()), *variable.shape)


def within_limits(variable: Variable, value: Tensor, power: Tensor, downlink: bool) -> Tensor:
    """Map any `value` into the variable's limits. It has the leading axes of `power` `[..., U]`."""
    return variable.allowed(*_as_rows(variable, value, power), downlink).reshape(value.shape)


def keeps_limits(variable: Variable, value: Tensor, power: Tensor, downlink: bool) -> bool:
    """Whether all of `value`, which has the leading axes of `power` `[..., U]`, is allowed."""
    return bool(as_array(variable._admits(*_as_rows(variable, value, power), downlink)).all())


def _as_rows(variable: Variable, value: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The value `[R, *shape]` and the budgets `[R, U]`, with a row for each sample or member."""
    lead = value.shape[: value.ndim - len(variable.shape)]
    power = power[..., None, :] if len(lead) == power.ndim else power
    users = power.shape[-1]
    return value.reshape(-1, *variable.shape), power.expand(*lead, users).reshape(-1, users)


def baseline_keeps_limits(variable: Variable, power: Tensor, downlink: bool) -> bool:
    """Whether the variable's `baseline` is allowed under each of the budgets `[..., U]`."""
    return keeps_limits(variable, _given_baseline(variable, (), power), power, downlink)


def baseline_of(
    variable: Variable, members: tuple[int, ...], power: Tensor, downlink: bool
) -> Tensor:
    """The variable's `baseline` as a function gets it, for each of the budgets `[B, U]`."""
    value = _given_baseline(variable, members, power)
    if variable.is_complex and not is_discrete(variable):  # scaling beams would round them
        return value.clone()
    return within_limits(variable, value, power, downlink).contiguous()


def _given_baseline(variable: Variable, members: tuple[int, ...], power: Tensor) -> Tensor:
    dtype = torch.complex128 if variable.is_complex else torch.float64
    value = torch.tensor(variable.baseline, dtype=dtype, device=power.device)
    return value.expand((*power.shape[:-1], *value_shape(variable, members)))


def in_precision(variable: Variable, value: Tensor, dtype: torch.dtype | None) -> Tensor:
    """The value in the precision of `dtype`. A discrete one stays exactly what is allowed."""
    return value if dtype is None or is_discrete(variable) else narrow(value, dtype)
