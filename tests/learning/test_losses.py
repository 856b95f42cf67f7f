"""Losses and logged shares that must not depend on units, or on users sharing one line."""

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.learning.networks.candidates.policy import advantages
from fastorch.learning.networks.pilots import loss as pilot_loss
from fastorch.learning.rewards import compute_rewards
from fastorch.model.work import Work
from tests.helpers import close

LINK = ft.random_paths(1, 1, 1), ft.FixedArray(1), ft.FluidArray(1, 2)


def layouts(*places):
    points = torch.zeros(len(places), 1, 2, 2, dtype=torch.float64)
    points[:, 0, 1, 0] = torch.tensor(places, dtype=torch.float64)
    return points


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_advantages_do_not_depend_on_the_objectives_unit(unit):
    def objective(bs_positions):
        return (unit * bs_positions[:, 0]).masked_fill(bs_positions[:, 0] > 1.8, -torch.inf)

    problem = Work.of(ft.Problem(*LINK, objective=objective))
    worth = np.array([0.5, 1.5, 0.5 - 1.0])  # a failure is the mean size below the worst
    found = advantages(problem, layouts(0.5, 1.5, 2), 10)[0]
    close(found[:, 0], (worth - worth.mean()) / worth.std(), 1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_feasible_share_does_not_depend_on_the_constraints_unit(unit):
    near = [lambda bs_positions: unit * (1 - bs_positions[:, 0])]
    problem = Work.of(ft.Problem(*LINK, subject_to=near))
    rewards = compute_rewards(problem, layouts(0.5, 1 + 1e-9, 1.001, 2))
    assert rewards.met(problem)[:, 0].tolist() == [True, True, False, False]
    assert rewards.metrics(problem)["feasible"] == 0.5


def test_the_pilot_loss_puts_each_user_on_their_line(monkeypatch):
    lines = [ft.FluidArray(1, 0), ft.FluidArray(2, 3, 0.5), ft.FluidArray(1, 0)]
    problem = ft.Problem(ft.random_paths(2, 3, 2), lines, ft.FixedArray(4))
    calls, capacities = [], pilot_loss._capacities

    def spy(truth, groups):
        calls.append((groups, capacities(truth, groups)))
        return calls[-1][1]

    monkeypatch.setattr(pilot_loss, "_capacities", spy)
    pilots = ft.sound(problem, probes=[0, 0.3, 1.1, 2, 3])
    loss = ft.PilotPredictor(4, 1, 2).loss(pilots, problem, rollouts=3)[0]
    assert loss.isfinite() and loss.requires_grad
    ((still, moving), (_, bits)) = calls[0]
    assert still[0] == [0, 2] and not still[1].any() and moving[0] == [1] and moving[1].max() == 3
    positions = torch.zeros(3, 2, 3, 2, dtype=torch.float64)
    positions[:, :, 1] = moving[1][:, 0].transpose(0, 1)
    close(bits, ft.capacity(problem, positions).T, 1e-2)
