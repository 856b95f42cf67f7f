"""The functions of the stored study and solutions. A study records this text, so never edit it."""

import numpy as np
import torch


def draw(batch, seed):
    gain, offset = np.random.default_rng(seed).uniform(0.5, 1.5, (2, batch))
    return {"gain": gain, "offset": offset}


def ramp(bs_positions, gain, offset, phase):
    turned = gain[:, None] * (1 + torch.exp(1j * (phase - offset[:, None])))
    return (turned * (1 + bs_positions))[:, None, :, None]


def near(bs_positions, reach):
    return reach - bs_positions[:, 0]


def energy(channel):
    return channel.abs().square().sum((1, 2, 3))
