"""Adam for a batch of independent ascents, as every first-order search here uses it."""

import torch
from torch import Tensor


class Adam:
    """The running averages of gradients `[..., n]`, from which each step follows.

    Torch's Adam adds a constant to the gradient's size, which would make the steps depend on the
    objective's unit. This one adds none, and a coordinate without a gradient stays where it is.
    Its memory is short, because a local maximum in the positions is only a few steps wide.
    """

    def __init__(self, like: Tensor, momentum: float = 0.8, memory: float = 0.95) -> None:
        self.mean, self.square = torch.zeros_like(like), torch.zeros_like(like)
        self._momentum, self._memory, self._steps = momentum, memory, 0

    def step(self, gradient: Tensor, rate: float, per_row: bool = False) -> tuple[Tensor, float]:
        """The direction of the next step, and the factor to multiply it by.

        Adam moves every coordinate about equally far. With `per_row`, only the steepest coordinate
        of each row moves at the full rate, which leaves the settled ones alone.
        """
        self._steps += 1
        self.mean.lerp_(gradient, 1 - self._momentum)
        self.square.lerp_(gradient.square(), 1 - self._memory)
        size = self.square.amax(-1, True) if per_row else self.square
        length = rate * (1 - self._memory**self._steps) ** 0.5 / (1 - self._momentum**self._steps)
        return (self.mean / size.sqrt()).nan_to_num_(0, 0, 0), length
