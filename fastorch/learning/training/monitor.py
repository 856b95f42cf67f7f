"""Validation during training, and its record in TensorBoard."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard.summary import custom_scalars, hparams

from fastorch.errors import FastorchWarning, warn
from fastorch.estimation.estimate import estimate_paths
from fastorch.estimation.pilots import Pilots
from fastorch.io.event_files import Log
from fastorch.learning.modules import seeded
from fastorch.learning.networks.pilots.predict import predict_for
from fastorch.learning.rewards import Rewards, compute_rewards, value_name, with_variables
from fastorch.learning.training.curriculum import Curriculum
from fastorch.learning.training.placement_figure import placement_figure
from fastorch.learning.training.status import status_summary, withdraw_status
from fastorch.model.work import Work
from fastorch.solvers.checks import feasible
from fastorch.solvers.chunks import run_in_chunks
from fastorch.solvers.placement import read_placement
from fastorch.solvers.solve import solve


def layouts_of(model: nn.Module, truth: Work, known: Work | Pilots) -> Tensor:
    """Return the model's points, with any variables, checked as `solve` checks any answer.

    The model runs in evaluation mode. The points are on the device of `truth`.
    """
    with _without_warnings(), torch.no_grad():
        if isinstance(known, Pilots):
            return _points(truth, predict_for(truth, known, model))
        answer = run_in_chunks(known, "predictor", {"model": model}, False)
    if not feasible(known, answer).all():
        raise ValueError(
            f"{type(model).__name__} returned an infeasible answer; pass its positions through "
            "feasible(problem, ...), and keep any covariance within the power"
        )
    return with_variables(known, answer.points).to(truth.paths.device)


def _points(problem: Work, answer: Any) -> Tensor:
    return read_placement(problem, answer).points


class Monitor:
    """Validates a model against the baselines, and logs a run to TensorBoard.

    Positions are chosen from what is known, and scored on the true channel with its best powers.
    Variables stay as they were chosen. Under constraints, values are net of the penalty. Only
    the model runs on the run's device: the baselines and the scores use the CPU's kernels.
    """

    def __init__(self, folder: Path, curriculum: Curriculum, resumed_at: int) -> None:
        truth, estimate = curriculum.validation
        self._truth, self._known = truth, curriculum.on_device(estimate)
        self._record, self._seed = curriculum.record, curriculum.config.seed
        with _without_warnings():
            if isinstance(estimate, Pilots):
                estimate = truth.changed(paths=estimate_paths(estimate))
            baselines = {name: solve(estimate, name) for name in ("fixed", "spread", "auto")}
            if estimate is not truth:
                baselines["auto_on_truth"] = solve(truth)
        self._baselines = {name: _points(truth, answer) for name, answer in baselines.items()}
        self._rewards = {name: self._rewards_of(points) for name, points in self._baselines.items()}
        self._best = "auto_on_truth" if "auto_on_truth" in baselines else "auto"
        self._scale = self._rewards[self._best].scale
        self._penalty_weight = curriculum.config.penalty * self._scale
        self._met = {name: rewards.met(truth) for name, rewards in self._rewards.items()}
        self._last = curriculum.config.steps
        withdraw_status(folder)
        # What a killed run logged after its last checkpoint is about to be logged again.
        self._log = Log(folder, resumed_at + 1 if resumed_at else 0)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, Exception):  # an interrupted run has not ended
            self._log.add(status_summary(kind is None))
        self._log.flush()

    def _rewards_of(self, points: Tensor) -> Rewards:
        return Rewards._make(field[0] for field in compute_rewards(self._truth, points[None]))

    def record(self, step: int, /, **values: float) -> None:
        """Log the metrics of one training step."""
        for name, value in values.items():
            self._log.scalar(f"train/{name}", value, step)

    def validate(self, model: nn.Module, step: int) -> float:
        """Log the model and the baselines. Return its share of `auto`'s gain over `spread`."""
        with seeded(self._seed):
            points = layouts_of(model, self._truth, self._known)
        rewards, best = self._rewards | {"predictor": self._rewards_of(points)}, self._best
        sign = self._truth.goal.sign
        values = {
            name: sign * reward.penalised(self._penalty_weight, 0)
            for name, reward in rewards.items()
        }
        # One channel that nothing can serve would make every mean infinite.
        means = {
            name: value[values[best].isfinite()].mean().item() for name, value in values.items()
        }
        gain = means[best] - means["spread"]
        no_gain = abs(gain) <= 1e-12 * self._scale
        share = 1.0 if no_gain else (means["predictor"] - means["spread"]) / gain
        quantity = value_name(self._truth)
        for name, mean in means.items():
            self._log.scalar(f"validation/{quantity}/{name}", mean, step)
        self._log.scalar("validation/share", share, step)
        met = self._met | {"predictor": rewards["predictor"].met(self._truth)}
        if self._truth.subject_to:
            self._log_feasible(met, step)
        layouts = self._baselines | {"predictor": points}
        shown = {
            name + " (infeasible)" * (not met[name][0]): (
                layouts[name][0],
                sign * reward.scores[0],
            )
            for name, reward in rewards.items()
        }
        figure = placement_figure(self._truth, shown)
        self._log.figure("validation/placement", figure, step)
        if step == 0:
            chart = ["Multiline", [f"validation/{quantity}/{name}$" for name in means]]
            self._log.add(custom_scalars({"validation": {quantity: chart}}))
            # Torch's third summary would declare the run a success already.
            for summary in hparams(_flatten(self._record), {"validation/share": share})[:2]:
                self._log.add(summary)
        self._log.flush()
        return share

    def _log_feasible(self, met: dict[str, Tensor], step: int) -> None:
        for name, is_met in met.items():
            self._log.scalar(f"validation/feasible/{name}", is_met.double().mean().item(), step)
        by_model, by_auto = (int(met[name].sum()) for name in ("predictor", "auto"))
        if step == self._last and by_model < by_auto:
            warn(
                f"the trained model meets the constraints on {by_model} of {len(met['auto'])} "
                f"validation samples, and auto on {by_auto}; raise penalty or steps, and check "
                "solution.feasible wherever you use it"
            )


def _without_warnings() -> warnings.catch_warnings:
    """Ignore fastorch's warnings: early in training, everything is outside the trained range."""
    return warnings.catch_warnings(action="ignore", category=FastorchWarning)


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = json.dumps(value) if isinstance(value, list) else value
    return flat
