"""The value of an answer on the members of an ensemble that no method has seen."""

from collections.abc import Mapping

import torch
from torch import Tensor

from fastorch import limits
from fastorch.model.baselines import baseline_values
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.general.search import best_variables


def fresh_value(
    problem: Work,
    points: Tensor,
    variables: Mapping[str, Tensor],
    *,
    at_baseline: bool = False,
    effort: str = "balanced",
    seed: int = 0,
) -> Tensor | None:
    """The value `[B]` of the layouts `[B, A, 2]` on the fresh members, or None if there are none.

    The `variables` that all members share are held. Those with `per="member"` are optimised anew,
    except that `at_baseline` holds any that have a `baseline`.
    """
    if (fresh := problem.fresh) is None:
        return None
    shared = {name: t for name, t in variables.items() if problem.variables[name].per != "member"}
    fresh = fresh.bound(shared | (baseline_values(fresh) if at_baseline else {}))
    if fresh.variables:
        points = best_variables(fresh, points, effort, seed).points
    scores = [
        Scorer(part).measured(points[rows], torch.arange(len(part), device=points.device)).score
        for rows, part in fresh.chunks(limits.chunk_size(scene_bytes(fresh)))
    ]
    return problem.goal.sign * torch.cat(scores)
