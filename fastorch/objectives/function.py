"""The user's function as an objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from fastorch.calls import Callee, name_of
from fastorch.objectives.base import TOLERANCE, Allocation, Objective, Scene, Transmission
from fastorch.objectives.capacity import Capacity


@dataclass(frozen=True)
class Function(Objective):
    """The user's function as an objective to maximise.

    The function says nothing of what is sent, so a solution's rates are those of the sum capacity.
    """

    function: Callable[..., Any]
    quantity: str = ""  # type: ignore[misc]
    unit: str = ""  # type: ignore[misc]

    name = "function"
    raw = True
    has_rates = False
    receiver_kind = "successive"
    failure = "the function is −infinity at the layout"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must be a torch function, not {self.function!r}")
        if not (isinstance(self.quantity, str) and isinstance(self.unit, str)):
            raise ValueError(
                f"quantity and unit must be text, not {self.quantity!r}, {self.unit!r}"
            )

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
        return [self.callee]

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

    Examples:
        >>> width = ft.Maximise(lambda positions: positions.std((1, 2)), "width", "wavelengths")
        >>> link = ft.random_paths(users=1), ft.FluidArray(2, 3), ft.FixedArray(4)
        >>> ft.solve(ft.Problem(*link, objective=width)).positions.round(decimals=3).tolist()
        [[0.0, 3.0]]
    """


class Minimise(Function, keeps_declarations=True):
    """As `Maximise`, where less is better. +infinity forbids a layout.

    Args:
        function: as `Problem` takes one, to `[R]`.
        quantity: what to call its value; by default the function's name.
        unit: that of its value.

    Examples:
        >>> off = ft.Minimise(lambda positions: (positions[:, 0, 0] - 2) ** 2, "error")
        >>> link = ft.random_paths(users=1), ft.FluidArray(1, 3), ft.FixedArray(4)
        >>> round(ft.solve(ft.Problem(*link, objective=off)).positions.item(), 3)
        2.0
    """

    sign = -1
    failure = "the function is +infinity at the layout"
