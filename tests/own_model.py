"""A model as a researcher would write it, small enough to have a closed form.

One antenna at x hears one user as gain·(1 + x)·(1 + exp(j(phase − offset))). So the best phase is
the offset, the best place is as far as `reach` allows, and |G| is then 2·gain·(1 + x).
"""

import numpy as np
import torch
from torch import nn

import fastorch as ft


def draw(batch, seed):
    gain, offset = np.random.default_rng(seed).uniform(0.5, 1.5, (2, batch))
    return {"gain": gain, "offset": offset}


def ramp(bs_positions, gain, offset, phase):
    turned = gain[:, None] * (1 + torch.exp(1j * (phase - offset[:, None])))
    return (turned * (1 + bs_positions))[:, None, :, None]


def near(bs_positions, reach):
    return reach - bs_positions[:, 0]


def loss(channel):
    return 1 / channel.abs().square().sum((1, 2, 3))


def placed(problem, at=0.0):
    return ft.feasible(problem, bs_positions=[at])


class Site(nn.Module):
    """One place for all channels, and the phase as a multiple of the offset if it `turns`."""

    def __init__(self, turns=True):
        super().__init__()
        self.place, self.turns = nn.Parameter(torch.tensor([0.3])), turns
        self.factor = nn.Parameter(torch.zeros(1))

    def forward(self, problem):
        phase = {"phase": self.factor * problem.paths.data["offset"][:, None]}
        return ft.feasible(
            problem, bs_positions=self.place, variables=phase if self.turns else None
        )


def capacity(gain, x):
    """At the best phase, and 10 dB."""
    return np.log2(1 + 10 * (2 * np.asarray(gain) * (1 + x)) ** 2)


def setting(file=__file__):
    return {
        "users": 1,
        "antennas": 1,
        "fixed_users": True,
        "bs_antennas": 1,
        "bs_size": 2,
        "channel": f"{file}:ramp",
        "data": f"{file}:draw",
        "subject_to": [f"{file}:near"],
        "constants": {"reach": 1.0},
        "variables": {"phase": {"kind": "phases", "shape": 1}},
    }
