"""What a caller's functions return at one fixed layout, to notice that they have changed.

No fingerprint of their code sees what they import or read, and a search would blur a small edit.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fastorch.model.scenes import scene_at, slack_by_name
from fastorch.model.work import Work
from fastorch.objectives.registry import is_built_in_objective

SAMPLES = 32
_ROUNDING = 1e-6

Probe = dict[str, list[float]]


@torch.no_grad()
def probe(problem: Work) -> Probe:
    """A `digest` of the channel, each constraint and any own objective, if they repeat."""
    try:
        first, second = _probe(problem), _probe(problem)
    except ValueError:  # the work itself reports a function's faults, sample by sample
        return {}
    return {name: own for name, own in first.items() if name not in changes(first, second)}


def _probe(problem: Work) -> Probe:
    problem, layout = problem[:SAMPLES], problem.layout
    # Off the even layout, whose symmetry hides much.
    aside = layout.spread.lerp(layout.origin + layout.extent / math.pi, 0.1)
    points = aside.where(layout.free, layout.spread).expand(len(problem), -1, -1)
    values = {}
    for name, own in problem.variables.items():
        raw = _irregular(math.prod(own.shape)).view(own.shape).to(points)
        raw = torch.polar(raw, 9 * raw) if own.is_complex else raw
        rows = raw.expand(len(problem), *own.shape)
        values[name] = own.allowed(rows, problem.power, problem.downlink)
    flat = problem.bound(values).flat
    scene = scene_at(flat, *layout.ends(problem.members.repeat(points)))
    found = {f"constraint {name!r}": own for name, own in slack_by_name(flat, scene).items()}
    if not is_built_in_objective(goal := problem.goal):
        found["objective"] = goal.score(scene, goal.allocate(scene).factor)
    return {name: digest(own) for name, own in ({"channel": scene.channel} | found).items()}


def digest(values: Tensor) -> list[float]:
    """A weighted sum, which any change moves, and the norm that its rounding goes by."""
    values = values.detach().cpu().to(torch.complex128).flatten()
    parts = torch.cat([values.real, values.imag]).nan_to_num(0, 0, 0)
    return [(parts @ _irregular(len(parts))).item(), parts.norm().item()]


def changes(before: Probe, now: Probe) -> list[str]:
    """The names that both have, with other values."""
    return [
        name
        for name, own in now.items()
        if name in before and not np.allclose(own, before[name], 0, _ROUNDING * own[1])
    ]


def _irregular(count: int) -> Tensor:
    """Numbers between 0 and 1 that no library's release will change."""
    return (0.6180339887 * torch.arange(1, count + 1, dtype=torch.float64)).frac()
