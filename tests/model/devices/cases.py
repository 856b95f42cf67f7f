"""Calls that must give the same numbers on any device. As a script, it tries the stand-in GPU."""

import tempfile
import warnings
from unittest.mock import patch

import torch

import fastorch as ft
from fastorch.learning.training import monitor
from tests.learning.nets import Constant

LINE = ft.FluidArray(2, 1.5, 0.5)
UPLINK = ft.Problem(ft.random_paths(2, 1, 3), LINE, ft.FixedArray(2))
DOWNLINK = ft.Problem(
    ft.random_paths(2, 2, 3), ft.FixedArray(1), LINE, objective="zf", downlink=True
)


def on(device, tensor):
    assert tensor.device.type == device
    return tensor.detach().cpu()


def solve(device):
    return on(device, ft.solve(UPLINK.to(device), effort="fast").value)


def evaluate_and_feasible(device):
    problem = DOWNLINK.to(device)
    raw = torch.tensor([-0.2, 0.1], dtype=torch.float64, device=device, requires_grad=True)
    layout = ft.feasible(problem, bs_positions=raw)
    value = ft.evaluate(problem, bs_positions=layout.bs_positions)
    return on(device, torch.cat([value, *torch.autograd.grad(value.sum(), raw)]))


def general_search(device):
    def objective(bs_positions, phase):
        return bs_positions[:, 0] + phase[:, 0].sin()

    def near(bs_positions):
        return 1 - bs_positions[:, 0]

    link = ft.random_paths(1, 1, 1), ft.FixedArray(1), ft.FluidArray(1, 2)
    extras = {"objective": objective, "variables": {"phase": ft.Phases(1)}, "subject_to": [near]}
    return on(device, ft.solve(ft.Problem(*link, **extras).to(device), effort="fast").value)


def networks_with_problems_elsewhere(device):
    pilots = ft.sound(UPLINK.to(device), probes=6)
    losses = [
        ft.Predictor(4, 1).to(device).loss(UPLINK, rollouts=2)[0],
        ft.PilotPredictor(4, 1, 2).to(device).loss(pilots, UPLINK.to(device), rollouts=2)[0],
        ft.CandidatePredictor(4, 1).to(device)(DOWNLINK).bs_positions.sum().to(device),
        ft.predict_positions(pilots, LINE, model=ft.load_predictor("pilots").to(device)).sum(),
    ]
    return on(device, torch.stack([loss.double() for loss in losses]))


def trained(device, setting, model=None, **keys):
    config = {"steps": 1, "batch": 2, "rollouts": 2, "validation_size": 1, "setting": setting}
    with tempfile.TemporaryDirectory() as out, patch.object(monitor.Log, "figure"):
        model = ft.train(config | keys, out, model=model, device=device)
        # A run that has finished on one device loads on another.
        again = ft.train(config | keys | {"device": "cpu"}, out, model=model if not keys else None)
    assert all(weight.device.type == "cpu" for weight in again.parameters())
    return model


def train_a_predictor(device):
    setting = {"users": 1, "antennas": 2, "size": 1.5, "min_spacing": 0.5, "bs_antennas": 2}
    model = trained(device, setting, network={"width": 4, "passes": 1})
    assert next(model.parameters()).device.type == device
    return torch.tensor(model.ranges["snr_db with path gains"])


def train_a_users_network(device):
    class Checking(Constant):
        def forward(self, problem):
            assert problem.paths.device == self.raw["bs_positions"].device
            seen.append(problem.paths.device.type)
            return super().forward(problem)

    setting, seen = {"antennas": 1, "fixed_users": True, "bs_antennas": 2, "bs_size": 2}, []
    model = trained(device, setting, Checking(bs_positions=[0.4, 1.1]))
    assert set(seen[:-1]) == {device}
    return model.raw["bs_positions"].detach()


def study(device):
    def spread(problem):
        seen.append(problem.paths.device.type)
        return ft.solve(problem, "spread")

    setting, seen = {"users": 1, "antennas": 1, "size": 2, "bs_antennas": 2, "gain_error": 0.1}, []
    plan = {"draws": 2, "setting": setting, "methods": [spread]}
    with tempfile.TemporaryDirectory() as out, patch("fastorch.studies.run.runner.write_outputs"):
        results = ft.compare(plan, out, device=device)
    assert seen == [device]
    return torch.from_numpy(results.capacity)


CASES = [
    study,
    solve,
    evaluate_and_feasible,
    general_search,
    networks_with_problems_elsewhere,
    train_a_predictor,
    train_a_users_network,
]


def agree(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


if __name__ == "__main__":
    from tests.model.devices.stand_in import Factories

    warnings.simplefilter("ignore", ft.FastorchWarning)
    for case in CASES:
        expected = case("cpu")
        with Factories():
            found = case("gpu")
        agree(found, expected)
    with Factories():
        try:
            torch.ones(2, device="gpu") + torch.ones(2)
        except RuntimeError as error:
            print(error)
