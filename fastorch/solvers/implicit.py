"""Derivatives of an optimum, by the implicit function theorem.

At an optimum the Lagrangian's gradient is zero, and so is the slack of each active constraint. Both
stay zero as the problem changes, so the Newton step towards those zeros has the same derivative as
the positions.

The Newton step needs second derivatives. They are central differences of exact gradients, each at
its optimal powers. One batched call of `evaluate` gives them all, several times faster than
differentiating it twice, and also shows where the objective is not smooth.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.errors import warn
from fastorch.geometry.arrays import has_graph
from fastorch.geometry.contacts import contacts, scatter_free, stretched
from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.evaluation.channel import read_positions
from fastorch.model.evaluation.evaluate import evaluate
from fastorch.model.precision import resolvable
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.finish import finish
from fastorch.solvers.registry import FIXED_ARRAYS
from fastorch.solvers.solution import Solution
from fastorch.tensors import identity, narrow, one_thread

_POLISH_TOLERANCE, _POLISH_RADIUS = 1e-12, 0.05
"""An answer may stop short along a flat ridge, where the Hessian differs. So the Hessian is taken
at the local maximum itself, found to this tolerance, if that lies within so many wavelengths."""
_STEP = 4e-4
"""The finite-difference step, in wavelengths. The errors from truncation and from the powers'
convergence are then both under 1e-5."""
_NEAR, _WEAK = 2e-3, 1e-6
"""Lengths in wavelengths. A Newton step longer than `_NEAR` shows that a layout is not an optimum.
A constraint that holds an antenna back by less than `_WEAK` is only weakly active."""
_FLAT, _ROUNDING = 1e-5, 1e-9
"""A curvature counts as zero below `_FLAT` times the greatest, or `_ROUNDING` times the value."""
_NON_SMOOTH = 0.2
"""How much the one-sided curvatures at a smooth optimum may differ, as a share of the greatest."""
_ALIKE = 1e-5
"""Gradients that differ by less than this belong to the same side of a non-smooth point. It is a
share of the largest squared gradient."""


class _Newton(NamedTuple):
    """The Newton step, which is −`by_gradient` @ the Lagrangian's gradient − `by_slack` @ slack."""

    by_gradient: Tensor
    by_slack: Tensor
    scale: Tensor
    """The greatest curvature, `[B, 1]`."""
    flat: Tensor
    """Whether some direction has no curvature, `[B]`."""
    not_maximum: Tensor
    """Whether the layout is not a local maximum, `[B]`."""


def with_derivatives(solution: Solution) -> Solution:
    """Add `info["degenerate"]` to a solution, and autograd graphs unless gradients are off."""
    wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad(), one_thread(solution.value.numel() < 16):
        traced = _traced(
            solution if wanted else replace(solution, problem=Work.of(solution.problem))
        )
    return traced if wanted else replace(solution, info=traced.info)


def _traced(solution: Solution) -> Solution:
    problem, held = solution.problem, solution.method in FIXED_ARRAYS
    work = resolvable(Work.of(problem, graph=True), problem.paths.dtype)
    layout = SearchLayout(work)
    points = layout.join(*read_positions(problem, solution.positions, solution.bs_positions))
    points, degenerate = points.reshape(-1, layout.count, 2), ~solution.feasible.reshape(-1)
    if held or not (len(work) and layout.free.any()):
        points = points if held else stretched(layout, points)
        score, constant = _scores(work, points), not points.requires_grad
        points = points + 0 * score[:, None, None]
    else:
        (score, points, degenerate_here), constant = _at_optimum(work, layout, points), False
        degenerate = degenerate | degenerate_here
    if count := int(degenerate.sum()):
        warn(
            f"on {count} of {len(work)} samples the layout is no strict, smooth optimum, so parts "
            "of its derivative do not exist and are 0; solution.info['degenerate'] marks them"
        )

    def attach(plain: Any, traced: Any, constant: bool) -> Any:
        if plain is None:
            return None
        return _FirstOrder.apply(plain, narrow(traced, plain.dtype).reshape(plain.shape), constant)

    value, (users, station) = (
        attach(solution.value, work.goal.sign * score, False),
        layout.split(points),
    )
    return replace(
        solution,
        value=value,
        capacity=value if work.plain else solution.capacity,
        positions=attach(solution.positions, users, constant),
        bs_positions=attach(solution.bs_positions, station, constant),
        info=solution.info | {"degenerate": degenerate.reshape(solution.value.shape)},
    )


def _scores(work: Work, points: Tensor) -> Tensor:
    values = evaluate(work, *work.layout.split(points))
    return work.goal.sign * torch.where(values.isfinite(), values, 0.0)


def _at_optimum(work: Work, layout: SearchLayout, best: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the score and the points with autograd graphs, and which samples are degenerate."""
    with torch.no_grad():
        start = layout.project(best)
        optimum = finish(
            Scorer(work.detached()), start[:, None], [start], [], _POLISH_TOLERANCE
        ).points
        near = (optimum - best).abs().amax((1, 2)) < _POLISH_RADIUS
    optimum, free = torch.where(near[:, None, None], optimum, start), layout.free
    optimum, offsets = stretched(layout, optimum), _STEP * identity(best[:, free])
    steps = (
        torch.cat([offsets[:1] * 0, offsets, -offsets])[:, None]
        .repeat(1, len(work), 1)
        .requires_grad_()
    )
    scores = _scores(
        work, torch.cat([optimum + scatter_free(steps, free), stretched(layout, best)[None]])
    )
    if not scores.requires_grad:
        raise ValueError("differentiable=True needs an objective that is differentiable in torch")
    gradients, hessian, smooth = _differences(scores[:-1], steps)
    constraints = contacts(layout, optimum, gradient := gradients[:, 0])
    hessian = hessian + constraints.curvature
    newton = _newton(
        scores[0].detach(),
        gradient + constraints.gradient,
        hessian,
        constraints.pseudo_inverse,
        constraints.held,
    )
    wrong_sign = (constraints.multipliers < -_NEAR * newton.scale).any(1) & ~constraints.dependent
    weak = (constraints.active & (constraints.multipliers < _WEAK * newton.scale)).any(1)
    degenerate_here = (
        torch.where(constraints.dependent, any(map(has_graph, layout.arrays)), weak) | newton.flat
    )
    regular = smooth & ~(newton.not_maximum | wrong_sign)
    ahead, behind = (scores - scores.detach())[1:-1].T[..., None].chunk(2, 1)
    shift = (
        newton.by_gradient @ (ahead - behind) / (2 * _STEP)
        + newton.by_slack @ constraints.slack[..., None]
    )
    points = optimum - scatter_free(shift[..., 0] * regular[:, None], free)
    score, multipliers = scores[-1], constraints.multipliers
    if not smooth.all():
        weights = _cancelling_weights(gradients - gradients @ constraints.held)
        score = score.where(smooth, (weights * scores[:-1].T).sum(1))
        multipliers = multipliers.where(
            smooth[:, None], -(weights[:, None] @ gradients @ constraints.pseudo_inverse)[:, 0]
        )
    return score + (multipliers * constraints.slack).sum(1), points, degenerate_here | ~regular


def _cancelling_weights(gradients: Tensor) -> Tensor:
    """The weights `[B, k]` with which `gradients` `[B, k, n]` around a non-smooth point cancel.

    They are the Lagrange multipliers of the smooth pieces that meet there. So the derivative of the
    maximum is this mixture of the pieces' derivatives, and not any one of them.
    """
    gram = gradients @ gradients.mT
    gram = gram / (gram.amax((1, 2), keepdim=True) + 1e-200) + _ALIKE * identity(gram)
    weights = torch.linalg.solve(gram, torch.ones_like(gram[:, 0])).clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


def _differences(scores: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients `[B, steps, n]`, the Hessian `[B, n, n]` at `steps[0]`, and where it exists."""
    (gradients,) = torch.autograd.grad(
        scores.sum(), steps, retain_graph=True, materialize_grads=True
    )
    ahead, behind = (gradients[1:] - gradients[0]).movedim(0, 1).chunk(2, 1)
    hessian, jump = (ahead - behind) / (2 * _STEP), (ahead + behind) / _STEP
    smooth = jump.abs().amax((1, 2)) <= _NON_SMOOTH * hessian.abs().amax((1, 2)) + _ROUNDING
    gradients = gradients.movedim(0, 1).nan_to_num(0, 0, 0)
    return gradients, hessian.where(smooth[:, None, None], 0.0), smooth


def _newton(
    score: Tensor, gradient: Tensor, hessian: Tensor, across: Tensor, held: Tensor
) -> _Newton:
    hessian, tangent = (hessian + hessian.mT) / 2, identity(held) - held
    scale = (hessian.abs().amax((1, 2)) + _ROUNDING / _FLAT * score.abs() + 1e-200)[:, None]
    least = _FLAT * scale
    blocked = (scale + 2 * least)[..., None] * held
    values, vectors = torch.linalg.eigh(tangent @ hessian @ tangent - blocked)
    flat = values > -least
    by_gradient = (
        tangent @ (vectors * torch.where(flat, 0.0, 1 / values)[:, None]) @ vectors.mT @ tangent
    )
    residual = (gradient[:, None] @ vectors)[:, 0].abs()
    not_maximum = (residual > _NEAR * values.abs().maximum(least)) | (values > least)
    by_slack = across - by_gradient @ hessian @ across
    return _Newton(by_gradient, by_slack, scale, flat.any(1), not_maximum.any(1))


class _FirstOrder(torch.autograd.Function):
    """The first tensor's values with the second's graph, which is valid to first order only."""

    @staticmethod
    def forward(ctx: Any, plain: Tensor, traced: Tensor, constant: bool) -> Tensor:
        ctx.stuck = constant
        return plain.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("a solve has first derivatives only; leave create_graph out")
        if ctx.stuck:
            warn("antennas on ports, and those that stand still, have a derivative of 0")
        return None, gradient, None
