"""Adam on positions and variables together, for `gradient`."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.adam import Adam
from fastorch.solvers.auto.engines.general.merit import STIFFNESS, Best, Merit, crowd_at

_SPELL = 15
"""Steps between two renewals of the constraints' prices."""
_MARGIN, _STIFFENING = 0.01, 30.0
"""Adam never stands still, so it aims this far within the constraints at first, and less as its
steps shrink. They grow so many times as stiff by the end."""
_ROUGH = 1e-5


def ascend(
    joint: Scorer, starts: Tensor, steps: int, rate: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each start's best standing `[S, B]` and points, from `starts` `[S, B, A + K, 2]`."""
    lead, space, points = starts.shape[:2], joint.space, starts.flatten(0, 1).clone()
    rows = torch.arange(len(points), device=points.device)
    samples, best = rows % lead[1], Best(points)
    crowd = crowd_at(joint, points, samples, _ROUGH)
    adam, factor = Adam(points), crowd.factor
    for first in range(0, steps, _SPELL):
        done = first / steps
        merit = Merit(
            joint, crowd, samples, STIFFNESS * _STIFFENING**done, _MARGIN * (1 - done) ** 2
        )
        for step in range(first, min(first + _SPELL, steps)):
            slope, measured = merit.measured_slope(points, rows, factor, _ROUGH)[1:]
            best.note(points, rows, measured)
            yield best.merit.view(lead), best.points.unflatten(0, lead)
            decayed = rate * (1 + math.cos(math.pi * step / steps)) / 2
            move, length = adam.step(slope * space.free, decayed)
            points, factor = space.project(points + length * move, points), measured.factor
        crowd = merit.settled(points, factor, _ROUGH)[0]
