"""From a search's finalists to the answer, which is never below a floor."""

import numpy as np
import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.engines.plan import has_plain_apertures, settle
from fastorch.solvers.auto.refine import refine, refine_in_kernel
from fastorch.solvers.placement import Placement

_NEAR = 1e-3
"""Within this share of the answer, a floor could win once both are scored exactly."""


def finish(
    scorer: Scorer, found: Tensor, floors: list[Tensor], given: list[Tensor], tolerance: float
) -> Placement:
    """`found` is `[B, W, A, 2]`. `given` are the caller's own among the `floors` `[B, A, 2]`."""
    problem, lone = scorer.problem, not scorer.members.is_ensemble
    if scorer.may_compile and problem.uplink_capacity and lone and has_plain_apertures(problem):
        return _in_kernel(scorer, found, floors, tolerance)
    count, every = len(found), torch.arange(len(found), device=found.device)
    finalists = torch.cat([scorer.layout.project(found), *(own[:, None] for own in given)], 1)
    samples = every.repeat_interleave(finalists.shape[1])
    refined = refine(scorer, finalists.flatten(0, 1), samples, tolerance)
    points, score, converged, steps = (t.unflatten(0, (count, -1)) for t in refined)
    lowest = torch.stack(floors, 1)
    least = scorer.scores(lowest.flatten(0, 1), every.repeat_interleave(len(floors)))
    best, winner = score.argmax(1), torch.cat([score, least.view(count, -1)], 1).argmax(1)
    points = torch.cat([points, lowest], 1)[every, winner]
    return Placement(points, converged=converged[every, best], iterations=steps[every, best])


def _in_kernel(scorer: Scorer, found: Tensor, floors: list[Tensor], tolerance: float) -> Placement:
    """The floors are scored in the call that refines, where a lone channel has lanes to spare."""
    layout, (count, width) = scorer.layout, found.shape[:2]
    found, each = settle(layout, found.flatten(0, 1)), np.arange(count)
    samples = torch.from_numpy(np.concatenate([each.repeat(width), *[each] * len(floors)]))
    layouts = torch.cat([found, *floors])
    refined = refine_in_kernel(scorer, layouts, samples, tolerance, held=count * len(floors))
    scores = refined.score.numpy()
    best = each * width + scores[: len(found)].reshape(count, -1).argmax(1)
    winners = torch.from_numpy(best) if width > 1 else slice(count)
    converged, steps = refined.converged[winners], refined.steps[winners]
    points = settle(layout, refined.points[winners], found[winners] if width > 1 else found)
    for floor, own in zip(floors, scores[len(found) :].reshape(-1, count), strict=True):
        # Refinement's own values are rough, so near a floor the choice is made on exact ones.
        if len(close := (own > scores[best] * (1 - _NEAR)).nonzero()[0]):
            near = torch.from_numpy(close)
            climbed = refine_in_kernel(scorer, floor[near], near, tolerance)
            higher = settle(layout, climbed.points, floor[near])
            choices = torch.stack([points[near], higher, floor[near]])
            exact = scorer.fill(choices.flatten(0, 1), near.repeat(3)).capacity.view(3, -1)
            choice = exact.argmax(0)
            points[near] = choices[choice, torch.arange(len(near))]
            converged[near] = torch.where(choice > 0, climbed.converged, converged[near])
            steps[near] = torch.where(choice > 0, climbed.steps, steps[near])
    return Placement(points, converged=converged, iterations=steps)
