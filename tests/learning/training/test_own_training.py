"""Training on a caller's own channel, data, variables and constraints."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import fastorch as ft
from tests import own_model
from tests.helpers import close
from tests.own_model import Site

SETTING = own_model.setting()
CONFIG = {"steps": 60, "batch": 4, "learning_rate": 0.1, "validation_size": 2, "setting": SETTING}


def logged(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_a_network_learns_its_variable_and_stops_at_the_constraint(tmp_path):
    net = ft.train(CONFIG, tmp_path, model=Site())
    assert 0.95 < net.place < 1 and abs(net.factor - 1) < 0.05
    log = logged(tmp_path)
    assert set(log["train/feasible"]) == {0, 1} and log["validation/feasible/predictor"][-1] == 1
    assert 0.97 < log["validation/share"][-1] <= 1
    # The rivals have their best phases, so twice the amplitude is nearly 2 bits.
    gain = log["validation/capacity/auto"][0] - log["validation/capacity/fixed"][0]
    assert 1.85 < gain < 2


def test_too_small_a_penalty_is_not_passed_over(tmp_path):
    with pytest.warns(ft.FastorchWarning, match="meets the constraints on 0 of 2 validation"):
        net = ft.train(CONFIG | {"penalty": 0.01, "steps": 25}, tmp_path, model=Site())
    assert net.place > 1.1


def test_variables_that_a_network_leaves_are_searched_for(tmp_path):
    ft.train(CONFIG | {"steps": 1}, tmp_path, model=Site(turns=False))
    gain = next(iter(ft.ProblemDataset(SETTING, 4))).paths.data["gain"]
    best = own_model.capacity(gain, 0.3).mean()
    assert logged(tmp_path)["train/capacity"] == [pytest.approx(best, 1e-5)]


def test_the_policy_gradient_favours_the_farthest_place_that_is_allowed():
    problem = next(iter(ft.ProblemDataset(SETTING | {"bs_ports": 5}, 1)))
    logits = torch.zeros(5, requires_grad=True)
    drawn = ft.place_antennas(
        problem,
        lambda candidates: logits.expand_as(candidates.free),
        passes=1,
        rollouts=40,
        generator=torch.Generator().manual_seed(0),
    )
    x = drawn.bs_positions.flatten().numpy()
    value = own_model.capacity(problem.paths.data["gain"].item(), x)
    worth = value - 10 * value.mean() * np.maximum(x - 0.99, 0)
    wanted = np.bincount((2 * x).round().astype(int), (worth - worth.mean()) / worth.std()) / 40
    close(-torch.autograd.grad(ft.policy_loss(problem, drawn), logits)[0], wanted, 1e-3)
    assert wanted[2] > 0 > wanted[4]


def test_the_candidate_predictor_learns_a_constraint(tmp_path):
    """Untrained, it takes the strongest place, which is the farthest."""

    def ramp(bs_positions):
        return (1 + bs_positions + 0j)[:, None, :, None]

    setting = SETTING | {"channel": ramp, "variables": None, "data": None, "bs_ports": 5}
    problem = next(iter(ft.ProblemDataset(setting, 1)))
    assert ft.CandidatePredictor()(problem).bs_positions == 2
    config = CONFIG | {"setting": setting, "steps": 30, "learning_rate": 0.02}
    assert ft.solve(problem, ft.train(config, tmp_path)).feasible.all()


def test_with_nothing_to_move_ours_is_refused_and_an_own_network_learns(tmp_path):
    class Turn(Site):
        def forward(self, problem):
            return ft.feasible(problem, variables={"phase": self.factor})

    config = CONFIG | {"setting": SETTING | {"fixed_bs": True}, "steps": 3}
    with pytest.raises(ft.NotApplicableError, match=r"give a model that returns feasible"):
        ft.train(config, tmp_path)
    assert ft.train(config, tmp_path, model=Turn()).factor > 0.1


def test_a_run_is_extended_unless_a_function_has_changed(tmp_path):
    reach = [1.0]
    setting = SETTING | {"variables": {"phase": ft.Phases(1)}, "constants": None}
    setting["subject_to"] = [lambda bs_positions: reach[0] - bs_positions]
    config = CONFIG | {"setting": setting, "steps": 1}
    first = nn.utils.parameters_to_vector(ft.train(config, tmp_path, model=Site()).parameters())
    assert ft.train(config | {"steps": 2}, tmp_path, model=Site()).place > first[0]
    reach[0] = 1.001
    with pytest.raises(ValueError, match="a different constraint '<lambda>'"):
        ft.train(config | {"steps": 2}, tmp_path, model=Site())
