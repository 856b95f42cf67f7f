"""Refining a search's finalists into an answer that is never below any of the starts."""

import numpy as np
import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.engines.plan import has_plain_apertures, settle
from fastorch.solvers.auto.refine import refine, refine_in_kernel
from fastorch.solvers.placement import Placement

_NEAR = 1e-3
"""A start within this share of the answer could win once both are scored exactly."""


def finish(
    scorer: Scorer, found: Tensor, starts: list[Tensor], given: list[Tensor], tolerance: float
) -> Placement:
    """Refine the finalists `found` `[B, W, A, 2]`, and return the best layout of each sample.

    The answer is never below any of the `starts`, each `[B, A, 2]`. `given` are those of the starts
    that came from the user.
    """
    problem, single = scorer.problem, not scorer.members.is_ensemble
    if scorer.may_compile and problem.uplink_capacity and single and has_plain_apertures(problem):
        return _in_kernel(scorer, found, starts, tolerance)
    count, every = len(found), torch.arange(len(found), device=found.device)
    finalists = torch.cat([scorer.layout.project(found), *(start[:, None] for start in given)], 1)
    samples = every.repeat_interleave(finalists.shape[1])
    refined = refine(scorer, finalists.flatten(0, 1), samples, tolerance)
    points, score, converged, steps = (t.unflatten(0, (count, -1)) for t in refined)
    start_points = torch.stack(starts, 1)
    start_scores = scorer.scores(start_points.flatten(0, 1), every.repeat_interleave(len(starts)))
    best, winner = score.argmax(1), torch.cat([score, start_scores.view(count, -1)], 1).argmax(1)
    points = torch.cat([points, start_points], 1)[every, winner]
    return Placement(points, converged=converged[every, best], iterations=steps[every, best])


def _in_kernel(scorer: Scorer, found: Tensor, starts: list[Tensor], tolerance: float) -> Placement:
    """Finish in the kernel. One call refines and scores the starts, which can use spare lanes."""
    layout, (count, width) = scorer.layout, found.shape[:2]
    found, each = settle(layout, found.flatten(0, 1)), np.arange(count)
    samples = torch.from_numpy(np.concatenate([each.repeat(width), *[each] * len(starts)]))
    layouts = torch.cat([found, *starts])
    refined = refine_in_kernel(scorer, layouts, samples, tolerance, held=count * len(starts))
    scores = refined.score.numpy()
    best = each * width + scores[: len(found)].reshape(count, -1).argmax(1)
    winners = torch.from_numpy(best) if width > 1 else slice(count)
    converged, steps = refined.converged[winners], refined.steps[winners]
    points = settle(layout, refined.points[winners], found[winners] if width > 1 else found)
    for start, start_scores in zip(starts, scores[len(found) :].reshape(-1, count), strict=True):
        # Refinement's values are approximate, so close to a start the choice uses exact ones.
        if len(close := (start_scores > scores[best] * (1 - _NEAR)).nonzero()[0]):
            near = torch.from_numpy(close)
            ascended = refine_in_kernel(scorer, start[near], near, tolerance)
            higher = settle(layout, ascended.points, start[near])
            choices = torch.stack([points[near], higher, start[near]])
            exact = scorer.fill(choices.flatten(0, 1), near.repeat(3)).capacity.view(3, -1)
            choice = exact.argmax(0)
            points[near] = choices[choice, torch.arange(len(near))]
            converged[near] = torch.where(choice > 0, ascended.converged, converged[near])
            steps[near] = torch.where(choice > 0, ascended.steps, steps[near])
    return Placement(points, converged=converged, iterations=steps)
