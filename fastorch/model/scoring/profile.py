"""What one evaluation shows about the user's code: how much work it is, and how smooth.

A search sizes itself by this count and never by the clock, so that a seed always gives the same
answer. The profile is sampled, so it only steers a search, and proves nothing.
"""

from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Profile(NamedTuple):
    """The findings of one evaluation at a few random points."""

    work: int
    """The real numbers that torch computes for one point."""
    has_extrema: bool
    """Whether the objective or a constraint takes a maximum or minimum that can be smoothed."""
    has_kinks: bool
    """Whether either has some other non-smooth operation, such as a clamp."""
    has_gradient: bool
    """Whether autograd gives the gradient. If not, each one costs many finite differences."""


class Counting(TorchFunctionMode):
    """Within it, `numbers` counts the real numbers in every new tensor."""

    numbers = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            isinstance(result, Tensor)
            and not result._is_view()
            and not (args and result is args[0])
        ):
            self.numbers += result.numel() * (1 + result.is_complex())
        return result
