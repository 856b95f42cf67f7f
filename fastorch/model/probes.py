"""What the user's functions return at one fixed layout, to notice that they have changed.

No fingerprint of their code sees what they import or read, and a search would blur a small edit.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.geometry.variables import Variable, is_discrete, value_shape, within_limits
from fastorch.model.scenes import scene_at, slack_by_name
from fastorch.model.work import Work
from fastorch.objectives.base import stated_rates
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
    values = {name: _value_of(problem, variable) for name, variable in problem.variables.items()}
    flat = problem.bound(values).flat
    scene = scene_at(flat, *layout.ends(problem.members.repeat(points)))
    found = {f"constraint {name!r}": slack for name, slack in slack_by_name(flat, scene).items()}
    if not is_built_in_objective(objective := problem.goal):
        found["objective"] = objective.score(scene, objective.allocate(scene).factor)
    if (rates := stated_rates(objective, scene, None)) is not None:
        found["rates function"] = rates
    return {name: digest(result) for name, result in ({"channel": scene.channel} | found).items()}


def _value_of(problem: Work, variable: Variable) -> Tensor:
    """An irregular allowed value of the variable, which is the same for all samples and members."""
    power, shape = problem.power, value_shape(variable, member_shape(problem.paths))
    raw = _quasi_random(math.prod(variable.shape))
    if is_discrete(variable):
        value = variable.decode(variable.drawn(raw[None]).to(power), power[:1], problem.downlink)
        return value[0].expand(len(problem), *shape)
    raw = raw.view(variable.shape).to(power)
    raw = torch.polar(raw, 9 * raw) if variable.is_complex else raw
    return within_limits(variable, raw.expand(len(problem), *shape), power, problem.downlink)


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
