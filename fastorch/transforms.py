"""Code that reads values, under `torch.func` and forward-mode differentiation.

A transform wraps tensors, and a wrapper has no memory for NumPy and no truth value for a branch.
Checks and inner solvers need no derivative, so they run `beneath` the wrappers.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_functorch: Any = torch._C._functorch  # torch has no public way to ask what is running


def transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def beneath(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function` of plain tensors without a graph; what it returns has none either.

    Each `vmap` adds a leading axis to all the tensors, and to each tensor that comes back.
    """
    if not transformed():
        return function(*(t.detach() if t.requires_grad else t for t in tensors))
    return _Beneath.apply(function, *(t.detach() for t in tensors))


class _Beneath(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        leading = [
            t.expand(info.batch_size, *t.shape) if axis is None else t.movedim(axis, 0)
            for t, axis in zip(tensors, axes[1:], strict=True)
        ]
        result = beneath(function, *leading)
        return result, 0 if isinstance(result, Tensor) else None


def derivatives_wanted(*tensors: Tensor) -> float:
    """The highest order of derivative in `tensors` that may be taken, under transforms."""
    if torch.is_grad_enabled() and any(_base(t).requires_grad for t in tensors):
        return torch.inf
    kinds = [level.key().name for level in _functorch.get_interpreter_stack() or ()]
    own_level = forward_ad._current_level >= 0 and "Jvp" not in kinds
    return kinds.count("Grad") + kinds.count("Jvp") + own_level


def _base(tensor: Tensor) -> Tensor:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def amended(value: Tensor, order: int, term: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`value`, with the derivatives of `term(*inputs)` added to its own.

    `term` is dear, and matters only from this `order` of derivative on, 1 or 2. So it is not
    computed until one is asked for.
    """
    if transformed():
        if derivatives_wanted(*inputs) < order:
            return value
        added = term(*inputs)
        return value + (added - added.detach())
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in inputs)):
        return value
    return _Amended.apply(value, order, term, *inputs)


class _Amended(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, order: int, term: Any, *inputs: Tensor) -> Tensor:
        ctx.order, ctx.term, ctx.inputs = order, term, inputs
        return value.clone()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()  # as it is under `create_graph`
        if ctx.order > 1 and not again:
            return slope, None, None, *[None] * len(ctx.inputs)
        with torch.enable_grad():
            # Views, so that an input which depends on another is not counted twice.
            inputs = [t.view_as(t) for t in ctx.inputs]
            live = [t for t in inputs if t.requires_grad]
            added = ctx.term(*inputs)
        slopes = iter(
            torch.autograd.grad(added, live, slope, create_graph=again, allow_unused=True)
        )
        return slope, None, None, *(next(slopes) if t.requires_grad else None for t in inputs)
