"""Own networks on problems without a channel, and with per-member and discrete variables."""

import pytest
import torch
from torch import nn

import fastorch as ft

RUN = {"steps": 12, "batch": 2, "learning_rate": 0.2, "validation_size": 1}


class Constant(nn.Module):
    """Returns the same raw values for every sample, through `feasible`."""

    def __init__(self, bs_positions=None, **raw):
        super().__init__()
        self.place = None if bs_positions is None else nn.Parameter(torch.tensor(bs_positions))
        self.raw = nn.ParameterDict({name: torch.tensor(value) for name, value in raw.items()})

    def forward(self, problem):
        return ft.feasible(problem, bs_positions=self.place, variables=dict(self.raw))


def test_a_network_learns_a_place_and_a_switch_without_a_channel(tmp_path):
    def far_and_on(bs_positions, switch, served):
        assert set(switch.flatten().tolist()) <= {0, 1} and served.dtype == torch.int64
        return bs_positions[:, 0] + switch[:, 0] - switch[:, 1]

    setting = {
        "channel": "none",
        "antennas": 0,
        "bs_antennas": 1,
        "bs_size": 5,
        "objective": far_and_on,
        "variables": {"switch": ft.Choice(2, [0.0, 1.0]), "served": ft.Subset(1, 2)},
    }
    net = Constant([1.0], switch=[0.4, 0.6], served=[0.0])
    ft.train(RUN | {"setting": setting}, tmp_path, model=net)
    solution = ft.solve(next(iter(ft.ProblemDataset(setting, 1))), net)
    assert solution.variables["switch"].tolist() == [[1, 0]] and solution.bs_positions > 1.5


def test_a_network_gives_each_member_a_value(tmp_path):
    def near_half(level):
        return -(level[:, 0] - 0.5).square()

    setting = {
        "users": 1,
        "antennas": 1,
        "fading": True,
        "members": 2,
        "objective": near_half,
        "variables": {"level": ft.Box(1, per="member")},
    }

    class Placing(Constant):
        def forward(self, problem):
            return ft.feasible(problem, [[0.0]], variables=dict(self.raw))

    net = ft.train(RUN | {"setting": setting}, tmp_path, model=Placing(level=[[0.1], [0.9]]))
    assert (net.raw["level"] - 0.5).abs().max() < 0.25
    with pytest.raises(ft.NotApplicableError, match="must see the members"):
        ft.ProblemDataset(setting | {"aod_error_deg": 2})
