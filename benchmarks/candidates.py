"""`CandidatePredictor` as `train` makes it by default, on unseen channels. Use one thread."""

import runpy
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import torch

import fastorch as ft
from benchmarks.common import header, row
from benchmarks.predictor import share

DRAWS, SEED = 2000, 2026
ROOT = Path(__file__).parent.parent
CONFIG = tomllib.loads((ROOT / "train" / "zero_forcing.toml").read_text())
GEOMETRIES = {
    "Line of 6": {},
    "Plane of 2 × 2": {"bs_size": [2, 2]},
    "Table of 49 ports on 6, Jakes": {"bs_ports": 49, "correlation": "jakes"},
}


def unseen(setting: dict) -> ft.Problem:
    return next(iter(ft.ProblemDataset(setting, DRAWS, SEED)))


def trained(config: dict, model: torch.nn.Module | None = None) -> tuple[torch.nn.Module, float]:
    """The model, and the CPU seconds of the whole call: validation and figures included."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        return ft.train(config, folder, model=model), time.process_time() - began


def timed(problem: ft.Problem, method: object, **options: object) -> tuple[torch.Tensor, str]:
    ft.solve(problem, method, **options)  # some kernels are compiled only for a rare channel
    began = time.process_time()
    values = ft.solve(problem, method, **options).value
    return values, f"{(time.process_time() - began) / len(problem) * 1e3:.2f}"


def greedy(problem: ft.Problem) -> tuple:
    """From evenly spread antennas, each moves twice to the candidate that is best for the objective
    itself. It has the network's candidates and number of turns."""
    offered = []
    ft.place_antennas(problem[:1], lambda own: offered.append(own.places) or own.gain)
    array = problem.base_station
    places = offered[0] if array.planar else offered[0][:, 0]
    layout = ft.solve(problem, "spread").bs_positions
    for antenna in [*range(array.antennas)] * 2:
        trials = layout.repeat(len(places) + 1, *[1] * layout.ndim)
        trials[1:, :, antenna] = places[:, None]
        points = trials.view(*trials.shape[:3], -1)
        near = (points - points[:, :, antenna, None]).norm(dim=-1) < array.min_spacing - 1e-9
        trials = torch.where((near.sum(-1) > 1)[..., None, None], points[0], points).view_as(trials)
        best = ft.evaluate(problem, None, trials).argmax(0)
        layout = trials[best, torch.arange(len(problem))]
    return None, None, layout


def zero_forcing() -> None:
    """Shares run from `fixed` (0%) to `auto` (100%)."""
    columns = "Greedy", "Untrained", "Trained", "Training (CPU s)", "ms each", "`auto`, ms each"
    header("Base station", *columns)
    for name, changes in GEOMETRIES.items():
        setting = CONFIG["setting"] | changes
        problem = unseen(setting)
        low, (high, usual) = ft.solve(problem, "fixed").value, timed(problem, "auto")
        model, seconds = trained(CONFIG | {"setting": setting})
        searched = [ft.solve(problem[i : i + 200], greedy).value for i in range(0, DRAWS, 200)]
        learned, each = timed(problem, model)
        found = torch.cat(searched), ft.solve(problem, ft.CandidatePredictor()).value, learned
        row(name, *(share(values, low, high) for values in found), f"{seconds:.0f}", each, usual)


class Mlp(torch.nn.Module):
    """From the path parameters straight to positions."""

    def __init__(self) -> None:
        super().__init__()
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.layers = torch.nn.Sequential(
            linear(45, 256), relu(), linear(256, 256), relu(), linear(256, 4)
        )

    def forward(self, problem: ft.Problem) -> object:
        paths = problem.paths
        inputs = torch.cat([paths.gain.real, paths.gain.imag, paths.aoa.cos()], -1).flatten(1)
        raw = self.layers(inputs.float()) + torch.linspace(0.5, 5.5, 4)
        return ft.feasible(problem, bs_positions=raw)


def views() -> None:
    """On the line: what a network is shown decides what it can learn."""
    problem = unseen(CONFIG["setting"])
    low, high = (ft.solve(problem, method).value for method in ("fixed", "auto"))
    torch.manual_seed(0)
    own = runpy.run_path(str(ROOT / "examples" / "own_scoring_network.py"))["Scoring"]
    methods = {
        "`random`": "random",
        "`spread`": "spread",
        "MLP, 4,000 steps": trained(CONFIG | {"steps": 4000, "validate_every": 4000}, Mlp())[0],
        "The example, 400 steps": trained(CONFIG | {"learning_rate": 0.01}, own())[0],
    }
    header("Method", "Share")
    for name, method in methods.items():
        row(name, share(ft.solve(problem, method).value, low, high))


def on_lines() -> None:
    """Both predictors on the paper's setting, as train/quick.toml trains them. From `spread`."""
    problem = unseen({})
    low, high = (ft.solve(problem, method).value for method in ("spread", "auto"))
    config = tomllib.loads((ROOT / "train" / "quick.toml").read_text())
    header("Model", "Share", "Training (CPU s)", "ms each")
    for kind in (ft.Predictor, ft.CandidatePredictor):
        model, seconds = trained(config, kind())
        values, each = timed(problem, "predictor", model=model)
        row(f"`{kind.__name__}`", share(values, low, high), f"{seconds:.0f}", each)


if __name__ == "__main__":
    for part in (zero_forcing, views, on_lines):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
