"""Training: the network's values of layouts are fitted to their capacities on the true channel.

The least-squares fit to the truth is the posterior mean, so no sampler is needed as a teacher.
"""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.estimation.frame import Frame
from fastorch.geometry.arrays import on_line
from fastorch.learning.networks.pilots.features import gather
from fastorch.learning.networks.pilots.placing import build
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.scope import line_regions
from fastorch.tensors import generator_for

_FILLING = 1e-3
"""The tolerance of water-filling, which is far below the differences between layouts."""
_LEAST_VARIANCE = 0.01
"""In nats². Steps weigh alike whatever their SNR, unless layouts hardly differ."""


def pilot_loss(
    model: Any, truth: Work, frame: Frame, rollouts: int, seed: int
) -> tuple[Tensor, float]:
    """The share of the capacity's variance over drawn layouts that is missed, and their mean.

    Each user's layouts are scored in turn, while the other users keep one of theirs.
    """
    line, shape = line_regions(truth, "pilot-predictor")[0], model.architecture
    outlook = model(gather(frame, truth.power, shape.slots, line.extent[0]), line)
    step, (batch, users) = line.extent[0] / (outlook.pairs.shape[-1] - 1), truth.power.shape
    with torch.no_grad():
        spaced = outlook.spaced(line.gap / step)
        layouts = build(spaced, line.antennas, rollouts, shape.passes, generator_for(seed))
        drawn = (layouts.double() * step).unflatten(0, (batch, users))
        own = torch.eye(users, dtype=torch.bool)[:, None, :, None]
        joint = torch.where(own, drawn[:, :, :, None], drawn[:, None, None, :, -1])
        samples = torch.arange(batch).repeat_interleave(users * layouts.shape[1])
        points = on_line(joint.reshape(len(samples), -1))
        bits = Scorer(truth).fill(points, samples, _FILLING).capacity.view(layouts.shape[:2])
    nats = bits.float() * math.log(2)
    missed = (outlook.value(layouts) - nats).var(1, correction=0).mean()
    return missed / (nats.var(1, correction=0).mean() + _LEAST_VARIANCE), bits.mean().item()
