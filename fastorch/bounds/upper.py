"""Upper bounds on the best capacity. docs/paper.md proves the tight one."""

import math

import torch
from torch import Tensor

from fastorch.bounds.relaxed import dual_capacity, each_sample, path_channels
from fastorch.errors import check_choice
from fastorch.model.problem import Problem

KINDS = ("tight", "paper")
_EXPONENTS = (0.0, 0.25, 0.5, 0.75, 1.0)


def upper_bound(problem: Problem, kind: str = "tight") -> Tensor:
    """A capacity that no placement exceeds, in bit/s/Hz, `[B]`. Not differentiable.

    It holds for users' arrays of any geometry, and needs a fixed base station.

    Args:
        kind: "paper" is Theorem 1. "tight" is the least of that and the nuclear-norm bounds.
    """
    tight = check_choice("kind", kind, KINDS) == "tight"
    return each_sample(problem, "upper_bound", _tight if tight else _paper)


def _paper(problem: Problem) -> Tensor:
    paths = (problem.paths.gain != 0).sum(-1).double()
    return dual_capacity(path_channels(problem) * paths.sqrt()[..., None, None])


def _tight(problem: Problem) -> Tensor:
    channels, amplitude = path_channels(problem), problem.paths.gain.abs()
    live = amplitude > 0
    relative = amplitude / amplitude.amax(-1, keepdim=True).clamp_min(1e-300)
    streams = torch.minimum(live.sum(-1), problem.mask.sum(-1))
    alone, together = [], []
    for exponent in _EXPONENTS:  # any weights on the paths give a bound
        weights = torch.where(live, relative.clamp_min(1e-100) ** exponent, 0.0)
        scale = torch.where(live, weights.norm(dim=-1, keepdim=True) / weights, 0.0)
        scaled = channels * scale[:, :, None]
        alone.append(_nuclear_bound(scaled, streams))
        shares = streams.sum(-1, keepdim=True).double() / streams.clamp_min(1)
        joined = (scaled * shares[..., None, None]).movedim(1, 2).flatten(-2)
        together.append(_nuclear_bound(joined, streams.sum(-1)))
    return torch.stack([_paper(problem), torch.stack(alone).amin(0).sum(-1), *together]).amin(0)


def _nuclear_bound(matrix: Tensor, streams: Tensor) -> Tensor:
    """At least log2 det(I + A Y Y^H A^H) for every Y of rank `streams` with ‖Y‖_* ≤ 1.

    This is the Lagrange dual of max Σ log(1 + σ² y²) over 0 ≤ y ≤ 1, Σ y ≤ 1. Every price μ gives a
    true bound, since each term's maximum is known in closed form; bisection only finds a good one.
    """
    values = torch.linalg.svdvals(matrix)
    values = values * (torch.arange(values.shape[-1], device=values.device) < streams[..., None])
    low = torch.full_like(values[..., :1], -100.0)
    high, best = torch.full_like(low, 10.0), torch.full_like(low, torch.inf)
    for _ in range(48):
        middle = (low + high) / 2
        price = middle.exp()
        # log(1 + σ²y²) − μy falls, may rise to one peak, and falls again.
        peak = ((1 + (1 - (price / values).square()).clamp_min(0).sqrt()) / price).clamp_max(1)
        surplus = (values * peak).square().log1p() - price * peak
        best = torch.minimum(best, price + surplus.clamp_min(0).sum(-1, keepdim=True))
        overspent = (peak * (surplus > 0)).sum(-1, keepdim=True) > 1
        low, high = torch.where(overspent, middle, low), torch.where(overspent, high, middle)
    return best[..., 0] / math.log(2)
