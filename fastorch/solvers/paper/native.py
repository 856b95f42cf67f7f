"""The `torch` back end: J = W W^H with unit rows, so that the constraints hold by construction."""

import math

import torch
from torch import Tensor

from fastorch.solvers.paper.subproblem import Subproblem, unit_rows
from fastorch.tensors import identity

_MEMORY = 6
"""The number of steps that L-BFGS remembers. Each adds a few small torch calls to every step."""
_CHECK_EVERY = 4
"""The steps between checks of the duality gap, which needs eigenvalues and costs over a step."""
_MAX_STEPS = 3000
"""The iteration limit. It is only a safeguard; a solve that reaches it is reported as failed."""


def solve_native(task: Subproblem, factor: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The best W `[B, K, L, L]` from a warm start, and whether its gap is within `tolerance` `[B]`.

    The method is L-BFGS on the product of spheres. W is square, so every local maximum is global. A
    start of low rank could sit on a saddle point, so a little of the identity is mixed in.
    """
    factor = unit_rows(factor + 3e-4 * identity(factor))
    result, solved = (
        factor.clone(),
        torch.zeros(len(factor), dtype=torch.bool, device=factor.device),
    )
    rows = torch.arange(len(factor), device=factor.device)
    value, gradient = _evaluate(task, factor)
    shifts = gradient.new_zeros(len(factor), _MEMORY, gradient.shape[1])
    changes, scale, length = shifts.clone(), torch.full_like(value, 0.1), torch.ones_like(value)
    for step in range(1, _MAX_STEPS + 1):
        direction = _direction(gradient, shifts, changes, scale) * length[:, None]
        trial = unit_rows(factor + torch.view_as_complex(direction.view(*factor.shape, 2)))
        new_value, new_gradient = _evaluate(task, trial)
        better = new_value >= value - 1e-14 * value.abs()
        shift, change = _flat(trial - factor), gradient - new_gradient
        curvature, size = (shift * change).sum(1), change.square().sum(1)
        usable = curvature > 1e-6 * (size * shift.square().sum(1)).sqrt()
        weight = torch.where(usable, curvature.rsqrt(), 0.0)[:, None]
        shifts = torch.cat([shifts[:, 1:], (shift * weight)[:, None]], 1)
        changes = torch.cat([changes[:, 1:], (change * weight)[:, None]], 1)
        scale = torch.where(usable, curvature / size, (2 * scale).clamp_max(1e6))
        length = torch.where(better, 1.0, length / 3)
        factor = torch.where(better[:, None, None, None], trial, factor)
        value, gradient = (
            torch.where(better, new_value, value),
            torch.where(better[:, None], new_gradient, gradient),
        )
        if step % _CHECK_EVERY == 0:
            done = task.gap(factor @ factor.mH) <= tolerance
            result[rows], solved[rows] = factor, done
            if done.all():
                break
            if done.any():
                left = (~done).nonzero()[:, 0]
                state = (rows, factor, value, gradient, shifts, changes, scale, length)
                rows, factor, value, gradient, shifts, changes, scale, length = (
                    t[left] for t in state
                )
                task = task.take(left)
    return result, solved


def _flat(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor).flatten(1)


def _evaluate(task: Subproblem, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The objective `[B]`, and its gradient along the spheres as real vectors."""
    count, blocks, paths, _ = factor.shape
    # Blocks that share S stand side by side, which turns K small products into one.
    shared = task.factors.shape[1] == 1
    columns = factor.transpose(1, 2).reshape(count, 1, paths, -1) if shared else factor
    streams = task.factors @ columns
    received = (streams @ streams.mH).sum(1)
    noise = torch.linalg.cholesky(received + identity(received))
    whitened = torch.linalg.solve_triangular(noise[:, None], task.factors, upper=False)
    euclidean = (whitened.mH @ whitened) @ columns / math.log(2)
    if shared:
        euclidean = euclidean.view(count, paths, blocks, paths).transpose(1, 2)
    leading = task.penalty_vectors[..., None]
    along = (leading.conj() * factor).sum(-2, keepdim=True)
    euclidean = leading * along + euclidean
    value = 2 * noise.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1) + _flat(along).square().sum(1)
    radial = (euclidean * factor.conj()).real.sum(-1, keepdim=True)
    return value, 2 * _flat(euclidean - radial * factor)


def _direction(gradient: Tensor, shifts: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The L-BFGS direction in compact form, for pairs scaled to shift·change = 1 (or zeroed)."""
    triangle = shifts @ changes.mT
    alpha = torch.linalg.solve_triangular(
        triangle, shifts @ gradient[..., None], upper=True, unitriangular=True
    )
    first = scale[:, None, None] * (gradient[..., None] - changes.mT @ alpha)
    beta = torch.linalg.solve_triangular(
        triangle.mT, alpha - changes @ first, upper=False, unitriangular=True
    )
    return (first + shifts.mT @ beta)[..., 0]
