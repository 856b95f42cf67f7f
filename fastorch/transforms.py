"""Lets code read tensors' values under `torch.func` and forward-mode differentiation.

A transform wraps tensors, and a wrapper has no memory for NumPy and no truth value for a branch.
Checks and inner solvers need no derivative, so they run `beneath` the wrappers. Torch has no
public way to do that under every transform, so this file alone uses its private names.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

_functorch: Any = torch._C._functorch


def transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def beneath(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Call `function` on the tensors, unwrapped and detached. Its result has no graph either.

    Each `vmap` adds a leading axis to all the tensors, and to each tensor that comes back.
    """
    if not transformed():
        return function(*(t.detach() if t.requires_grad else t for t in tensors))
    tensors = tuple(t.detach() for t in tensors)
    if not torch._C._are_functorch_transforms_active():
        with _disable_current_modes():  # `linearize` traces, and holds these values constant
            return function(*tensors)
    top: Any = retrieve_current_functorch_interpreter()
    kind, level, mapped = top.key().name, top.level(), False
    if kind == "Vmap":
        pairs = [_functorch._unwrap_batched(t, level) for t in tensors]
        mapped = any(axis is not None for _, axis in pairs)
        size = [top.batch_size()] * mapped
        inner = [t.expand((*size, *t.shape)) if at is None else t.movedim(at, 0) for t, at in pairs]
    elif kind == "Functionalize":
        inner = [_unwrap_functional(t) for t in tensors]
    else:
        inner = [_functorch._unwrap_for_grad(t, level) for t in tensors]
    with top.lower():
        result = beneath(function, *inner)
    if mapped and isinstance(result, Tensor):
        return _functorch._add_batch_dim(result, 0, level)
    return result


def _unwrap_functional(tensor: Tensor) -> Tensor:
    if not torch._is_functional_tensor(tensor):
        return tensor
    torch._sync(tensor)
    return _functorch._unwrap_functional_tensor(tensor, False)


def by_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `beneath` for a function that maps rows `[R, ...]` to rows.

    The axes that `vmap` adds are flattened into R, so the function only sees more rows.
    """
    if not transformed():
        return beneath(function, *tensors)

    row_ndim = tensors[0].ndim - 1

    def flat(*plain: Tensor) -> Tensor:
        lead = plain[0].shape[: plain[0].ndim - row_ndim]
        result = function(*(t.flatten(0, len(lead) - 1) for t in plain))
        return result.reshape(*lead, *result.shape[1:])

    return beneath(flat, *tensors)


def gradient_of(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """The gradient of a scalar function at `point`, which is differentiable in all its inputs."""
    if transformed():
        return torch.func.grad(function)(point)
    step = torch.zeros_like(point, requires_grad=True)  # torch.func would take a second to load
    return torch.autograd.grad(function(point + step), step, create_graph=True)[0]


def derivatives_wanted(*tensors: Tensor) -> float:
    """The highest order of derivative in `tensors` that may be taken, under transforms."""
    if torch.is_grad_enabled() and any(_innermost(t).requires_grad for t in tensors):
        return torch.inf
    kinds = [level.key().name for level in _functorch.get_interpreter_stack() or ()]
    forward_level = forward_ad._current_level >= 0 and "Jvp" not in kinds
    return kinds.count("Grad") + kinds.count("Jvp") + forward_level


def _innermost(tensor: Tensor) -> Tensor:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def with_added_derivatives(
    value: Tensor, order: int, term: Callable[..., Tensor], *inputs: Tensor
) -> Tensor:
    """`value`, with the derivatives of `term(*inputs)` added to its own.

    `term` is expensive, and matters only from this `order` of derivative on, 1 or 2. So it is not
    computed until such a derivative is asked for.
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
        ctx.order, ctx.term, ctx.count = order, term, len(inputs)
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        create_graph = torch.is_grad_enabled()  # autograd enables it only for `create_graph`
        term = ctx.term
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            ctx.term = None  # autograd frees the saved tensors, but not those that `term` holds
        if ctx.order > 1 and not create_graph:
            return gradient, None, None, *[None] * ctx.count
        with torch.enable_grad():
            # Views, so that an input which depends on another is not counted twice.
            inputs = [t.view_as(t) for t in ctx.saved_tensors]
            live = [t for t in inputs if t.requires_grad]
            added = term(*inputs)
        gradients = iter(
            torch.autograd.grad(added, live, gradient, create_graph=create_graph, allow_unused=True)
        )
        return gradient, None, None, *(next(gradients) if t.requires_grad else None for t in inputs)
