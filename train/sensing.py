"""The functions of sensing.toml: serve users, while a target gets a share of the power."""

import numpy as np
import torch


def draw(batch, seed):
    """The cosine of each sample's target."""
    return {"target": np.random.default_rng(seed).uniform(-0.9, 0.9, batch)}


def sum_rate(channel, beams):
    """`beams` `[R, M, U]` has a column for each user."""
    heard = (channel[..., 0] @ beams).abs().square()
    wanted = heard.diagonal(dim1=-2, dim2=-1)
    return torch.log2(1 + wanted / (1 + heard.sum(-1) - wanted)).sum(-1)


def lit(bs_positions, beams, power, target, share):
    """0 or more if the target gets `share` of what one beam straight at it would give."""
    steering = torch.exp(-2j * torch.pi * bs_positions * target[:, None])
    towards = (steering[:, None] @ beams).abs().square().sum((1, 2))
    return towards / (power[:, 0] * bs_positions.shape[1]) - share
