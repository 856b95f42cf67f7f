"""Particle swarm optimisation, the usual baseline of the movable antenna literature."""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, check_number
from fastorch.model.memory import capacity_bytes
from fastorch.model.scoring.scorer import Scorer, as_history
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement
from fastorch.tensors import generator_for, uniform

_RANKING_TOLERANCE = 1e-7
"""The inner solver's tolerance. Particles are only ranked, and `solve` scores the winner again."""


def pso(
    problem: Work,
    *,
    particles: int = 50,
    max_iterations: int = 500,
    patience: int = 25,
    tolerance: float = 1e-3,
    inertia: float = 0.7298,
    attraction: float = 1.4962,
    start: Tensor | None = None,
    seed: int = 0,
) -> Placement:
    """A global-best swarm. Each move is projected to be feasible, and scored at its best powers.

    Args:
        particles: the layouts in each channel's swarm.
        max_iterations: the most moves of a swarm.
        patience: a swarm stops once so many iterations gain under `tolerance`.
        tolerance: in the objective's unit.
        inertia: the part of its velocity that a particle keeps.
        attraction: the pull of its own best layout, and of the swarm's. The two defaults are the
            usual constriction coefficients.
        start: the first particle, in place of the half-wave array.
    """
    particles = check_integer("particles", particles)
    max_iterations = check_integer("max_iterations", max_iterations)
    patience = check_integer("patience", patience)
    tolerance = check_number("tolerance", tolerance, 0)
    inertia = check_number("inertia", inertia, 0)
    attraction = check_number("attraction", attraction, 0)
    limits.check_bytes(
        "the swarm", particles * len(problem) * capacity_bytes(problem), "lower particles"
    )
    scorer, generator = Scorer(problem), generator_for(seed)
    layout = scorer.space
    limit = layout.extent / 2

    def fitness(swarms: Tensor, samples: Tensor) -> Tensor:
        scores = scorer.scores(
            swarms.flatten(0, 1), samples.repeat_interleave(particles), _RANKING_TOLERANCE
        )
        return scores.view(len(samples), particles)

    points = layout.draw((len(problem), particles), generator)
    points[:, 0] = layout.start if start is None else start
    active = everyone = torch.arange(len(problem), device=points.device)
    velocity = torch.zeros_like(points)
    personal_best, personal_value = points.clone(), fitness(points, active)
    history, iterations = [personal_value.amax(1)], torch.zeros_like(active)
    for _ in range(max_iterations):
        global_best = personal_best[active, personal_value[active].argmax(1)][:, None]
        current = points[active]
        cognitive, social = attraction * uniform((2, *current.shape), generator).to(current)
        pull = cognitive * (personal_best[active] - current) + social * (global_best - current)
        velocity[active] = (inertia * velocity[active] + pull).clamp(-limit, limit)
        points[active] = current = layout.project(current + velocity[active], current)
        value = fitness(current, active)
        better = value > personal_value[active]
        personal_best[active] = torch.where(better[..., None, None], current, personal_best[active])
        personal_value[active] = torch.maximum(value, personal_value[active])
        history.append(personal_value.amax(1))
        iterations[active] += 1
        if len(history) > patience:
            active = active[(history[-1] - history[-1 - patience])[active] >= tolerance]
        if not len(active):
            break
    return Placement(
        personal_best[everyone, personal_value.argmax(1)],
        converged=~torch.isin(everyone, active),
        iterations=iterations,
        history=problem.goal.sign * as_history(torch.stack(history, 1)),
    )
