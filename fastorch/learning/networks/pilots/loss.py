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
    line, architecture = line_regions(truth, "pilot-predictor")[0], model.architecture
    outlook = model(pilot_features(frame, truth.power, architecture.slots, line.extent[0]), line)
    step, (batch, users) = line.extent[0] / (outlook.pairs.shape[-1] - 1), truth.power.shape
    with torch.no_grad():
        spaced = outlook.spaced(line.gap / step)
        layouts = build_layouts(
            spaced, line.antennas, rollouts, architecture.passes, generator_for(seed)
        )
        drawn = (layouts.double() * step).unflatten(0, (batch, users))
        same_user = torch.eye(users, dtype=torch.bool)[:, None, :, None]
        joint = torch.where(same_user, drawn[:, :, :, None], drawn[:, None, None, :, -1])
        samples = torch.arange(batch).repeat_interleave(users * layouts.shape[1])
        points = on_line(joint.reshape(len(samples), -1))
        bits = Scorer(truth).fill(points, samples, _FILL_TOLERANCE).capacity.view(layouts.shape[:2])
    nats = bits.float() * math.log(2)
    unexplained = (outlook.value(layouts) - nats).var(1, correction=0).mean()
    return unexplained / (nats.var(1, correction=0).mean() + _VARIANCE_FLOOR), bits.mean().item()
