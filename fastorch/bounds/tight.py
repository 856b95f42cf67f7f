"""The paper's upper bound and the tight one, neither of which depends on the apertures.

`upper_bound(kind="tight")` is the least of three bounds, each of which holds for any positions.

**Theorem 1, as a dual value.** Its log-det is concave, so the tangent at any covariance lies above
it. We add the tangent's remaining rise to the water-filled value, so an early stop only loosens it.

**Each user alone.** Write G = R E, with R = √M A_R Γ and E the L × N matrix of unit phasors, and
let Q = V V^H. For any positive diagonal D, G V = (R D⁻¹)(D E V). The second factor has rank at most
r = min(N, L), and

    ‖D E V‖_* ≤ ‖D E‖_F ‖V‖_F ≤ √(N P) ‖D‖_F =: Y.

Let σ_i and y_i be the singular values of the two factors, in descending order. Those of a product
are weakly log-majorised by the σ_i y_i (Horn's inequality), and log(1 + e^{2t}) is convex and
increasing in t. So the user's capacity is at most Σ_{i ≤ r} log(1 + σ_i² y_i²) for some y ≥ 0 with
Σ y_i ≤ Y. That is not concave in y, but for every μ ≥ 0 it is at most

    μ Y + Σ_{i ≤ r} max over 0 ≤ y ≤ Y of [log(1 + σ_i² y²) − μ y].

Each bracket falls, may rise to one local maximum at y = (1 + √(1 − μ²/σ_i²))/μ, and falls again. So
its maximum is exactly at 0 or at the lesser of that y and Y. Bisection only picks a good μ. Finally
log det(I + A + B) ≤ log det(I + A) + log det(I + B) for A, B ⪰ 0, so the users' bounds add up to a
bound on the sum capacity.

**All users together.** That sum ignores interference. Scale user u's second factor to a nuclear
norm of at most r_u / Σ r, and put them on a block diagonal: its nuclear norm is at most 1 and its
rank at most Σ r. The same argument, with the users' rescaled first factors side by side, bounds the
sum capacity with at most M terms.

We try D = |Γ|^α for α = 0, ¼, ½, ¾ and 1.
"""

import math

import torch
from torch import Tensor

from fastorch.bounds.relaxed import dual_capacity, narrowed, path_channels
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill

_EXPONENTS = (0.0, 0.25, 0.5, 0.75, 1.0)


def paper(problem: Work) -> Tensor:
    """The bound of the paper's Theorem 1, `[B]`, in bit/s/Hz."""
    return dual_capacity(_boosted(problem, path_channels(problem)))


def _boosted(problem: Work, channels: Tensor) -> Tensor:
    """The channels of Theorem 1, which gives each user L times the power."""
    paths = (problem.waves.gain != 0).sum(-1).double()
    return narrowed(channels * paths.sqrt()[..., None, None])


def tight(problem: Work) -> Tensor:
    """The least of the three bounds that this module derives, `[B]`, in bit/s/Hz."""
    channels, amplitude = path_channels(problem), problem.waves.gain.abs()
    live = amplitude > 0
    relative = amplitude / amplitude.amax(-1, keepdim=True).clamp_min(1e-300)
    streams = torch.minimum(live.sum(-1), problem.mask.sum(-1))
    shares = streams.sum(-1, keepdim=True).double() / streams.clamp_min(1)
    alone, together = [], []
    for exponent in _EXPONENTS:  # any weights on the paths give a bound
        weights = torch.where(live, relative.clamp_min(1e-100) ** exponent, 0.0)
        scale = torch.where(live, weights.norm(dim=-1, keepdim=True) / weights, 0.0)
        scaled = narrowed(channels * scale[:, :, None])
        alone.append(torch.linalg.svdvals(scaled))
        joined = (scaled * shares[..., None, None]).movedim(1, 2).flatten(-2)
        together.append(torch.linalg.svdvals(joined))
    least = torch.minimum(
        _nuclear_bound(torch.stack(alone), streams).amin(0).sum(-1),
        _nuclear_bound(torch.stack(together), streams.sum(-1)).amin(0),
    )
    # Theorem 1 costs the most, and cannot be the least where isotropic covariances already exceed
    # the other bounds.
    boosted, cutoff = _boosted(problem, channels), least * (1 + 1e-9)
    contending = waterfill.streams_capacity(boosted / boosted.shape[-1] ** 0.5) < cutoff
    if contending.any():
        least[contending] = least[contending].minimum(
            dual_capacity(boosted[contending], cutoff[contending])
        )
    return least


def _nuclear_bound(values: Tensor, streams: Tensor) -> Tensor:
    """An upper bound on log2 det(I + A Y Y^H A^H) over all Y of rank `streams` with ‖Y‖_* ≤ 1.

    `values` are A's descending singular values σ. The bound is the Lagrange dual of
    max Σ log(1 + σ² y²) over 0 ≤ y ≤ 1, Σ y ≤ 1. Every multiplier μ gives a valid bound, since each
    term's maximum is known in closed form; bisection only finds a good one.
    """
    values = values[..., : max(int(streams.max()), 1)]
    values = values * (torch.arange(values.shape[-1], device=values.device) < streams[..., None])
    low = torch.full_like(values[..., :1], -100.0)
    high, best = torch.full_like(low, 10.0), torch.full_like(low, torch.inf)
    for _ in range(48):
        middle = (low + high) / 2
        multiplier = middle.exp()
        # log(1 + σ²y²) − μy falls, may rise to one local maximum, and falls again.
        maximiser = (
            (1 + (1 - (multiplier / values).square()).clamp_min(0).sqrt()) / multiplier
        ).clamp_max(1)
        surplus = (values * maximiser).square().log1p() - multiplier * maximiser
        best = torch.minimum(best, multiplier + surplus.clamp_min(0).sum(-1, keepdim=True))
        overspent = (maximiser * (surplus > 0)).sum(-1, keepdim=True) > 1
        low, high = torch.where(overspent, middle, low), torch.where(overspent, high, middle)
    return best[..., 0] / math.log(2)
