"""Derivatives of an optimum, by the implicit function theorem.

At an optimum the Lagrangian has no slope, and the constraints that touch have no room. Both stay
zero as the problem changes, so the Newton step towards those zeros has the positions' derivative.

That takes the slope's own derivatives. They are central differences of exact first derivatives,
each at its own best powers. One batch for `evaluate` gives them all, several times sooner than
differentiating it twice, and shows where the objective has a corner.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.errors import warn
from fastorch.geometry.arrays import has_graph
from fastorch.geometry.contacts import contacts, spread_out, stretched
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

_POLISH, _FAR = 1e-12, 0.05
"""An answer may stop short along a flat ridge, where curvatures differ. So they are taken at the
peak itself, found to this tolerance, if that lies within so many wavelengths."""
_STEP = 4e-4
"""In wavelengths. The differences then err by under 1e-5, from the waves' bending and from the
powers' convergence alike."""
_NEAR, _WEAK = 2e-3, 1e-6
"""In wavelengths. A longer Newton step than the first shows that a layout is no optimum, and a
constraint that holds an antenna back by less than the second might as well let go."""
_FLAT, _ROUNDING = 1e-5, 1e-9
"""A curvature is none below the first share of the greatest, or the second of the value."""
_CORNER = 0.2
"""Of the greatest curvature: by how much those to either side of a smooth optimum may differ."""
_ALIKE = 1e-5
"""Of the steepest slope's square: slopes that differ by less are those of one side of a corner."""


class _Newton(NamedTuple):
    """The step is −`by_slope` @ the Lagrangian's slope − `by_room` @ the constraints' room."""

    by_slope: Tensor
    by_room: Tensor
    scale: Tensor
    """`[B, 1]`: the greatest curvature."""
    flat: Tensor
    astray: Tensor
    """`[B]`: whether some direction has no curvature; and whether the layout is no maximum."""


def with_derivatives(solution: Solution) -> Solution:
    """With `info["degenerate"]`; and unless gradients are off, with graphs."""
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
        score, stuck = _scores(work, points), not points.requires_grad
        points = points + 0 * score[:, None, None]
    else:
        (score, points, unsure), stuck = _follow(work, layout, points), False
        degenerate = degenerate | unsure
    if count := int(degenerate.sum()):
        warn(
            f"on {count} of {len(work)} samples the layout is no strict, smooth optimum, so parts "
            "of its derivative do not exist and are 0; solution.info['degenerate'] marks them"
        )

    def attach(plain: Any, traced: Any, stuck: bool) -> Any:
        if plain is None:
            return None
        return _FirstOrder.apply(plain, narrow(traced, plain.dtype).reshape(plain.shape), stuck)

    value, (users, station) = (
        attach(solution.value, work.goal.sign * score, False),
        layout.split(points),
    )
    return replace(
        solution,
        value=value,
        capacity=value if work.plain else solution.capacity,
        positions=attach(solution.positions, users, stuck),
        bs_positions=attach(solution.bs_positions, station, stuck),
        info=solution.info | {"degenerate": degenerate.reshape(solution.value.shape)},
    )


def _scores(work: Work, points: Tensor) -> Tensor:
    values = evaluate(work, *work.layout.split(points))
    return work.goal.sign * torch.where(values.isfinite(), values, 0.0)


def _follow(work: Work, layout: SearchLayout, best: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Tensors with the graphs of the score and of the points; and which samples are degenerate."""
    with torch.no_grad():
        start = layout.project(best)
        peak = finish(Scorer(work.detached()), start[:, None], [start], [], _POLISH).points
        near = (peak - best).abs().amax((1, 2)) < _FAR
    peak, free = torch.where(near[:, None, None], peak, start), layout.free
    peak, ways = stretched(layout, peak), _STEP * identity(best[:, free])
    steps = torch.cat([ways[:1] * 0, ways, -ways])[:, None].repeat(1, len(work), 1).requires_grad_()
    scores = _scores(
        work, torch.cat([peak + spread_out(steps, free), stretched(layout, best)[None]])
    )
    if not scores.requires_grad:
        raise ValueError("differentiable=True needs an objective that is differentiable in torch")
    slopes, curvature, smooth = _slopes(scores[:-1], steps)
    walls = contacts(layout, peak, slope := slopes[:, 0])
    curvature = curvature + walls.curvature
    newton = _newton(scores[0].detach(), slope + walls.push, curvature, walls.across, walls.held)
    pulling = (walls.prices < -_NEAR * newton.scale).any(1) & ~walls.jammed
    weak = (walls.touching & (walls.prices < _WEAK * newton.scale)).any(1)
    unsure = torch.where(walls.jammed, any(map(has_graph, layout.arrays)), weak) | newton.flat
    sure = smooth & ~(newton.astray | pulling)
    ahead, behind = (scores - scores.detach())[1:-1].T[..., None].chunk(2, 1)
    shift = (
        newton.by_slope @ (ahead - behind) / (2 * _STEP) + newton.by_room @ walls.room[..., None]
    )
    points = peak - spread_out(shift[..., 0] * sure[:, None], free)
    score, prices = scores[-1], walls.prices
    if not smooth.all():
        shares = _balance(slopes - slopes @ walls.held)
        score = score.where(smooth, (shares * scores[:-1].T).sum(1))
        prices = prices.where(smooth[:, None], -(shares[:, None] @ slopes @ walls.across)[:, 0])
    return score + (prices * walls.room).sum(1), points, unsure | ~sure


def _balance(slopes: Tensor) -> Tensor:
    """`[B, k]`: the shares in which `slopes` `[B, k, n]` from around a corner cancel.

    They are the multipliers of the sides that meet there, so the peak's height follows that
    mixture of the sides' derivatives, and not any one of them.
    """
    gram = slopes @ slopes.mT
    gram = gram / (gram.amax((1, 2), keepdim=True) + 1e-200) + _ALIKE * identity(gram)
    shares = torch.linalg.solve(gram, torch.ones_like(gram[:, 0])).clamp_min(0)
    return shares / shares.sum(1, keepdim=True)


def _slopes(scores: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slopes `[B, steps, n]`, the curvature `[B, n, n]` at `steps[0]`, and if that holds."""
    (slopes,) = torch.autograd.grad(scores.sum(), steps, retain_graph=True, materialize_grads=True)
    ahead, behind = (slopes[1:] - slopes[0]).movedim(0, 1).chunk(2, 1)
    curvature, kink = (ahead - behind) / (2 * _STEP), (ahead + behind) / _STEP
    smooth = kink.abs().amax((1, 2)) <= _CORNER * curvature.abs().amax((1, 2)) + _ROUNDING
    slopes = slopes.movedim(0, 1).nan_to_num(0, 0, 0)
    return slopes, curvature.where(smooth[:, None, None], 0.0), smooth


def _newton(
    score: Tensor, slope: Tensor, curvature: Tensor, across: Tensor, held: Tensor
) -> _Newton:
    curvature, along = (curvature + curvature.mT) / 2, identity(held) - held
    scale = (curvature.abs().amax((1, 2)) + _ROUNDING / _FLAT * score.abs() + 1e-200)[:, None]
    least = _FLAT * scale
    stiff = (scale + 2 * least)[..., None] * held
    values, vectors = torch.linalg.eigh(along @ curvature @ along - stiff)
    flat = values > -least
    by_slope = along @ (vectors * torch.where(flat, 0.0, 1 / values)[:, None]) @ vectors.mT @ along
    left = (slope[:, None] @ vectors)[:, 0].abs()
    astray = (left > _NEAR * values.abs().maximum(least)) | (values > least)
    by_room = across - by_slope @ curvature @ across
    return _Newton(by_slope, by_room, scale, flat.any(1), astray.any(1))


class _FirstOrder(torch.autograd.Function):
    """The first tensor's values with the second's graph, which is right to first order only."""

    @staticmethod
    def forward(ctx: Any, plain: Tensor, traced: Tensor, stuck: bool) -> Tensor:
        ctx.stuck = stuck
        return plain.clone()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[None, Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("a solve has first derivatives only; leave create_graph out")
        if ctx.stuck:
            warn("antennas on ports, and those that stand still, have a derivative of 0")
        return None, slope, None
