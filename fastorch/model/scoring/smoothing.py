"""Smoothing the maxima and minima in the user's code from outside, while a search runs.

Gradient methods stall where two entries tie for a maximum, which is usually just where the optimum
of a max-min problem lies. So a search first replaces each maximum by a log-sum-exp, and then makes
that ever sharper. Answers are always ranked and reported with the exact function.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIGNS = {
    getattr(home, prefix + name + suffix): sign
    for home in (torch, Tensor)
    for name, sign in (("max", 1), ("min", -1))
    for prefix, suffix in (("", ""), ("a", ""), ("", "imum"))
}
"""The functions that are smoothed, with 1 for a maximum and −1 for a minimum."""


class Smoothing(TorchFunctionMode):
    """Within it, each maximum or minimum of tensors with a gradient is smooth.

    The temperature is `softness` times the root mean square of the entries, so no unit matters.
    With a softness of 0 nothing changes, and `used` still tells whether there was any to smooth.
    """

    def __init__(self, softness: float) -> None:
        super().__init__()
        self.softness, self.used = softness, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        exact = func(*args, **(kwargs or {}))
        if (sign := _SIGNS.get(func)) is None or not args:
            return exact
        values = exact if isinstance(exact, Tensor) else exact[0]
        if not (values.requires_grad and values.is_floating_point()):
            return exact
        given = dict(zip(("input", "dim"), args, strict=False)) | (kwargs or {})
        entries, axes = args[0], given.get("dim", given.get("axis", given.get("other")))
        if isinstance(axes, Tensor):  # the larger or the smaller of two tensors
            entries, axes = torch.stack(torch.broadcast_tensors(entries, axes)), 0
        if axes in (None, (), []) or entries.numel() == values.numel():
            return exact
        self.used = True
        if not self.softness:
            return exact
        soft = (sign * _soft_maximum(sign * entries, axes, self.softness)).reshape(values.shape)
        return soft if isinstance(exact, Tensor) else type(exact)((soft, exact[1]))


def _soft_maximum(entries: Tensor, axes: Any, softness: float) -> Tensor:
    """A smooth value between the mean and the maximum. Infinite entries act as masks."""
    finite = entries.isfinite()
    masked = not finite.all()
    kept = entries.where(finite, 0.0) if masked else entries
    count = finite.sum(axes, keepdim=True).clamp_min(1).to(entries.dtype)
    size = torch.linalg.vector_norm(kept, dim=axes, keepdim=True) / count.sqrt()
    temperature = softness * size + torch.finfo(entries.dtype).tiny ** 0.25
    scaled = (kept / temperature).where(finite, entries.detach()) if masked else kept / temperature
    return temperature * (scaled.logsumexp(axes, keepdim=True) - count.log())
