"""The loss of `PilotPredictor`, which fits its values of layouts to their true capacities.

The least-squares fit to the truth is the posterior mean, so no sampler is needed as a teacher.
"""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.estimation.frame import NormalisedPilots
from fastorch.geometry.arrays import on_line
from fastorch.learning.networks.pilots.features import pilot_features
from fastorch.learning.networks.pilots.placing import build_layouts
from fastorch.learning.networks.pilots.scope import users_by_line
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.scope import line_regions
from fastorch.tensors import generator_for

_FILL_TOLERANCE = 1e-3
"""The tolerance of water-filling, which is far below the differences between layouts."""
_VARIANCE_FLOOR = 0.01
"""The variance in nats² that is added to the loss's denominator. Steps have equal weight at any
SNR, unless their layouts hardly differ."""


def pilot_loss(
    model: Any, truth: Work, frame: NormalisedPilots, rollouts: int, seed: int
) -> tuple[Tensor, float]:
    """Return the unexplained share of the capacity's variance over sampled layouts, and their mean
    capacity in bit/s/Hz.

    Each user's layouts are scored in turn, while the other users keep one of theirs.
    """
    lines, architecture = line_regions(truth, "pilot-predictor"), model.architecture
    size, generator = max(line.extent[0] for line in lines), generator_for(seed)
    features = pilot_features(frame, truth.power, architecture.slots, size)
    values, groups = [], []
    for line, users in users_by_line(lines).items():
        outlook = model(features.of_users(users, len(lines)), line)
        with torch.no_grad():
            layouts = build_layouts(
                outlook.spaced(line), line.antennas, rollouts, architecture.passes, generator
            )
        values.append(outlook.value(layouts))
        positions = layouts.to(truth.paths.device).double() * outlook.step(line)
        groups.append((users, positions.unflatten(0, (len(truth), len(users)))))
    unexplained, variance, capacity = [], [], []
    for value, bits in zip(values, _capacities(truth, groups), strict=True):
        nats = bits.float().to(value.device) * math.log(2)
        unexplained.append((value - nats).var(1, correction=0))
        variance.append(nats.var(1, correction=0))
        capacity.append(bits.mean(1))
    share = torch.cat(unexplained).mean() / (torch.cat(variance).mean() + _VARIANCE_FLOOR)
    return share, torch.cat(capacity).mean().item()


@torch.no_grad()
def _capacities(truth: Work, groups: list[tuple[list[int], Tensor]]) -> list[Tensor]:
    """Return each group's capacities `[B·u, C]`, while the other users keep their last layouts.

    A group is the u users of one line, and their C layouts `[B, u, C, n]` in wavelengths.
    """
    scorer, slices, found = Scorer(truth), truth.layout.slices, []
    last = truth.power.new_zeros(len(truth), truth.layout.count)
    for users, positions in groups:
        for row, user in enumerate(users):
            last[:, slices[user]] = positions[:, row, -1]
    for users, positions in groups:
        count = positions.shape[2]
        joint = last[:, None, None].repeat(1, len(users), count, 1)
        for row, user in enumerate(users):
            joint[:, row, :, slices[user]] = positions[:, row]
        samples = torch.arange(len(truth), device=last.device).repeat_interleave(len(users) * count)
        filled = scorer.fill(on_line(joint.flatten(0, 2)), samples, _FILL_TOLERANCE)
        found.append(filled.capacity.view(-1, count))
    return found
