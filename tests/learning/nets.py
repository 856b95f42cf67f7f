"""Networks as a user would write them, for tests in Python, in TOML and on the command line."""

import torch
from torch import nn

import fastorch as ft


class Constant(nn.Module):
    """One layout for all channels, at either end."""

    def __init__(self, positions=None, bs_positions=None):
        super().__init__()
        given = {"positions": positions, "bs_positions": bs_positions}
        self.raw = nn.ParameterDict({k: torch.tensor(v) for k, v in given.items() if v})

    def forward(self, problem):
        return ft.feasible(problem, **self.raw)


class Awkward(nn.Module):
    """With all that a checkpoint could get wrong. It places two antennas at the base station."""

    def __init__(self, width=3):
        super().__init__()
        self.first, self.frozen = nn.Linear(1, width), nn.Linear(width, width).requires_grad_(False)
        self.norm, self.held = nn.BatchNorm1d(width), nn.BatchNorm1d(width).eval()
        self.twin, self.tied = nn.Linear(width, width), nn.Linear(width, width)
        self.tied.weight = self.twin.weight
        self.drop, self.last, self.unused = nn.Dropout(0.3), nn.LazyLinear(2), nn.Linear(1, 1)
        self.turn = nn.Parameter(torch.ones(1, dtype=torch.complex128))
        self.register_buffer("offset", torch.tensor([0.5, 0, 1.5], dtype=torch.bfloat16)[::2])
        self.calls = 0

    def get_extra_state(self):
        return {"calls": self.calls}

    def set_extra_state(self, state):
        self.calls = state["calls"]

    def forward(self, problem):
        self.calls += self.training
        hidden = self.first((problem.paths.gain[:, 0, :1] * self.turn).real.float())
        for layer in (self.frozen, self.norm, self.held, self.twin, self.drop, self.tied):
            hidden = layer(hidden)
        return ft.feasible(problem, bs_positions=self.last(hidden) + self.offset)
