"""The user's function as an objective."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from fastorch.calls import Absent, Callee, name_of
from fastorch.objectives.base import TOLERANCE, Allocation, Objective, Scene, Transmission
from fastorch.objectives.capacity import Capacity


class _RatesCallee(Callee):
    """A `rates=` function. It gets its arguments as an objective does."""

    def __str__(self) -> str:
        return f"rates function {name_of(self.function)!r}"

    def __call__(self, supplied: Mapping[str, Tensor]) -> Tensor:
        if isinstance(self.function, Absent):
            raise ValueError(
                f"files hold only the name of the {self}; give it again with "
                f"problem.replace(objective=Maximise(..., rates={self.function.__name__}))"
            )
        return super().__call__(supplied)


@dataclass(frozen=True, repr=False)
class Function(Objective):
    """The user's function as an objective to maximise.

    The function says nothing of what is sent. So without `rates`, a solution's rates are those of
    the sum capacity.
    """

    function: Callable[..., Any]
    quantity: str = ""  # type: ignore[misc]
    unit: str = ""  # type: ignore[misc]
    rates: Callable[..., Any] | None = field(default=None, kw_only=True)

    name = "function"
    raw = True
    receiver_kind = "successive"
    failure = "the function is −infinity at the layout"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must be a torch function, not {self.function!r}")
        if not (isinstance(self.quantity, str) and isinstance(self.unit, str)):
            raise ValueError(
                f"quantity and unit must be text, not {self.quantity!r}, {self.unit!r}"
            )
        if self.rates is None:
            # Fingerprints record `vars()`, and earlier releases had no such entry.
            object.__delattr__(self, "rates")
        elif not callable(self.rates):
            raise ValueError(f"rates must be a torch function to [R, U], not {self.rates!r}")

    def __repr__(self) -> str:
        shown = ["function", "quantity", "unit"] + ["rates"] * self._states_rates
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"

    @property
    def has_rates(self) -> bool:  # type: ignore[override]
        """Whether a `rates` function was given."""
        return self._states_rates

    @property
    def _states_rates(self) -> bool:
        return self.rates is not None

    @property
    def title(self) -> str:
        """The function's name."""
        return name_of(self.function)

    def describe(self) -> tuple[str, str]:
        return self.quantity or self.title, self.unit

    @cached_property
    def callee(self) -> Callee:
        """The function, wrapped so that it gets its arguments by name."""
        return Callee("objective", self.function)

    @property
    def callees(self) -> list[Callee]:
        return [self.callee] + (
            [] if self.rates is None else [_RatesCallee("objective", self.rates)]
        )

    def _stated_rates(self, scene: Scene, users: int | None) -> Tensor | None:
        if self.rates is None:
            return None
        if not len(scene):
            return scene.power.new_zeros(0, users or 0)
        callee = self.callees[1]
        rates = callee(scene.named())
        if rates.ndim != 2 or rates.shape != (len(scene), users or rates.shape[1]):
            raise ValueError(
                f"{callee} returned shape {list(rates.shape)}; it must return [R, U], one rate for "
                f"each user, here [{len(scene)}, {users or 'U'}]"
            )
        return callee.require_finite(callee.require_real(rates))

    def reads_variable(self, name: str) -> bool:
        return self.callee.names(name)

    def delivered(
        self, scene: Scene, covariance: Tensor, rates: Tensor, rounding: float
    ) -> tuple[Tensor, Tensor | bool]:
        return self.sign * self.score(scene, covariance), True

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        return Allocation.exact(scene.channel.new_zeros(len(scene), *scene.mask.shape, 0))

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        if not len(scene):
            return scene.power.new_zeros(0)
        value = self.callee(scene.named())
        if value.shape != (len(scene),):
            raise ValueError(
                f"{self.callee} returned shape {list(value.shape)} for a channel of shape "
                f"{list(scene.channel.shape)}; it must return a tensor of shape [{len(scene)}], "
                "so reduce over the last three axes only"
            )
        value = self.callee.require_finite(self.callee.require_real(value), -self.sign * math.inf)
        return value if self.sign > 0 else -value

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        sent = Capacity().transmit(scene, Capacity().allocate(scene).factor)
        return sent._replace(value=self.sign * self.score(scene, factor))


class Maximise(Function):
    """A function as the objective, with a name and a unit for axes and tables.

    Args:
        function: as `Problem` takes one, to `[R]`.
        quantity: what to call its value; by default the function's name.
        unit: that of its value.
        rates: a function to each user's rate `[R, U]` in bit/s/Hz, which gets its arguments as
            `function` does. A solution's `rates` and `capacity`, and a study's outages, then come
            from it, and `covariance` and `precoder` are None.

    Examples:
        >>> width = ft.Maximise(lambda positions: positions.std((1, 2)), "width", "wavelengths")
        >>> link = ft.random_paths(users=1), ft.FluidArray(2, size=3), ft.FixedArray(4)
        >>> ft.solve(ft.Problem(*link, objective=width)).positions.round(decimals=3).tolist()
        [[0.0, 3.0]]
    """


class Minimise(Function, keeps_declarations=True):
    """As `Maximise`, where less is better. +infinity forbids a layout.

    Args:
        function: as `Problem` takes one, to `[R]`.
        quantity: what to call its value; by default the function's name.
        unit: that of its value.
        rates: as for `Maximise`.

    Examples:
        >>> off = ft.Minimise(lambda positions: (positions[:, 0, 0] - 2) ** 2, "error")
        >>> link = ft.random_paths(users=1), ft.FluidArray(1, size=3), ft.FixedArray(4)
        >>> round(ft.solve(ft.Problem(*link, objective=off)).positions.item(), 3)
        2.0
    """

    sign = -1
    failure = "the function is +infinity at the layout"
