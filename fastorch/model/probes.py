"""What the user's functions return at one fixed layout, to notice that they have changed.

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
_TOLERANCE = 1e-6

Probe = dict[str, list[float]]


@torch.no_grad()
def probe(problem: Work) -> Probe:
    """Return a `digest` of the channel, of each constraint, and of any user-defined objective.

    Any that differs between two evaluations is left out.
    """
    try:
        first, second = _probe(problem), _probe(problem)
    except ValueError:  # the work itself reports a function's faults, sample by sample
        return {}
    return {name: value for name, value in first.items() if name not in changes(first, second)}


def _probe(problem: Work) -> Probe:
    problem, layout = problem[:SAMPLES], problem.layout
    # The probe is moved off the evenly spread layout, whose symmetry would hide many changes.
    shifted = layout.spread.lerp(layout.origin + layout.extent / math.pi, 0.1)
    points = shifted.where(layout.free, layout.spread).expand(len(problem), -1, -1)
    values = {}
    for name, variable in problem.variables.items():
        raw = _quasi_random(math.prod(variable.shape)).view(variable.shape).to(points)
        raw = torch.polar(raw, 9 * raw) if variable.is_complex else raw
        rows = raw.expand(len(problem), *variable.shape)
        values[name] = variable.allowed(rows, problem.power, problem.downlink)
    flat = problem.bound(values).flat
    scene = scene_at(flat, *layout.ends(problem.members.repeat(points)))
    found = {f"constraint {name!r}": slack for name, slack in slack_by_name(flat, scene).items()}
    if not is_built_in_objective(objective := problem.goal):
        found["objective"] = objective.score(scene, objective.allocate(scene).factor)
    return {name: digest(result) for name, result in ({"channel": scene.channel} | found).items()}


def digest(values: Tensor) -> list[float]:
    """Return a weighted sum, which any change moves, and the norm, which scales its tolerance."""
    values = values.detach().cpu().to(torch.complex128).flatten()
    parts = torch.cat([values.real, values.imag]).nan_to_num(0, 0, 0)
    return [(parts @ _quasi_random(len(parts))).item(), parts.norm().item()]


def changes(before: Probe, now: Probe) -> list[str]:
    """Return the names that both probes have, but with different values."""
    return [
        name
        for name, value in now.items()
        if name in before and not np.allclose(value, before[name], 0, _TOLERANCE * value[1])
    ]


def _quasi_random(count: int) -> Tensor:
    """Return well-spread numbers in [0, 1) that depend on no library's random generator."""
    return (0.6180339887 * torch.arange(1, count + 1, dtype=torch.float64)).frac()
