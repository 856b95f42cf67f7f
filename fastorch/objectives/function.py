"""A caller's own function of the channel, as an objective."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry.ends import Ends
from fastorch.objectives.base import TOLERANCE, Allocation, Objective, Scene, Transmission
from fastorch.objectives.capacity import Capacity
from fastorch.tensors import as_array

_EXTRAS = ("positions", "bs_positions", "power")


@dataclass(frozen=True)
class Absent:
    """Stands for a function in a loaded solution, which stores its name and never its code."""

    __name__: str

    def __call__(self, channel: Tensor) -> Tensor:
        raise ValueError(
            f"the objective {self.__name__!r} is a function, and files hold only its name; "
            f"give it again with problem.replace(objective={self.__name__})"
        )


@dataclass(frozen=True)
class Function(Objective):
    """It says nothing of what is sent, so a solution's rates are those of the sum capacity."""

    function: Callable[..., Any]

    name = "function"
    raw = True
    failure = "the function is −infinity at the layout"

    @property
    def title(self) -> str:
        inner = getattr(self.function, "func", self.function)  # of a functools.partial
        return str(getattr(inner, "__name__", type(inner).__name__))

    def describe(self) -> tuple[str, str]:
        return self.title, ""

    @cached_property
    def _wanted(self) -> list[str]:
        call = (
            self.function.forward if isinstance(self.function, torch.nn.Module) else self.function
        )
        try:
            signature = inspect.signature(call)
        except ValueError:  # built-in functions have none
            return []
        bound = getattr(self.function, "keywords", {})
        wanted = [
            name for name in list(signature.parameters)[1:] if name in _EXTRAS and name not in bound
        ]
        try:
            signature.bind(None, **dict.fromkeys(wanted))
        except TypeError as error:
            raise ValueError(
                f"objective {self.title!r} must take the channel first, and may then name "
                f"{', '.join(_EXTRAS)} ({error}); fix other arguments with functools.partial"
            ) from error
        return wanted

    def check(self, ends: Ends, downlink: bool) -> None:
        _ = self._wanted

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        return Allocation.exact(scene.channel.new_zeros(len(scene), *scene.mask.shape, 0))

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        if not len(scene):
            return scene.power.new_zeros(0)
        # Copies, so that a function which works in place cannot spoil the search.
        extras = dict(zip(_EXTRAS, (*scene.places, scene.power), strict=True))
        value = self.function(scene.channel.clone(), **{n: extras[n].clone() for n in self._wanted})
        if isinstance(value, np.ndarray):
            value = torch.tensor(value.copy(), device=scene.power.device)
        if not isinstance(value, Tensor) or value.shape != (len(scene),):
            got = (
                f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(
                f"objective {self.title!r} returned {got} for a channel of shape "
                f"{list(scene.channel.shape)}; it must return a tensor of shape [{len(scene)}], "
                "so reduce over the last three axes only"
            )
        if value.is_complex():
            raise ValueError(
                f"objective {self.title!r} returned complex values; take .real or .abs()"
            )
        found = as_array(value.double())
        if (bad := np.isnan(found) | np.isposinf(found)).any():
            kind = "NaN" if np.isnan(found).any() else "infinity"
            raise ValueError(
                f"objective {self.title!r} returned {kind} "
                f"for {int(bad.sum())} of {bad.size} layouts; it must be finite, or −infinity "
                "where a layout is not allowed"
            )
        return value.double()

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        sent = Capacity().transmit(scene, Capacity().allocate(scene).factor)
        return sent._replace(value=self.score(scene, factor))
