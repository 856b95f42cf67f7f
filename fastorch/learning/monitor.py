"""Validation during training, and its record in TensorBoard."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard.summary import custom_scalars, hparams

from fastorch.errors import FastorchWarning
from fastorch.estimation.estimate import estimate_paths
from fastorch.estimation.pilots import Pilots
from fastorch.io.events import Log
from fastorch.learning.config import Curriculum
from fastorch.learning.general.network import value_name
from fastorch.learning.modules import seeded
from fastorch.learning.pilots.predict import predict_for
from fastorch.learning.placements import placement_figure
from fastorch.model.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.checks import feasible
from fastorch.solvers.pieces import run_in_pieces
from fastorch.solvers.placement import read_placement
from fastorch.solvers.solve import solve


def layouts_of(model: nn.Module, truth: Work, known: Work | Pilots) -> Tensor:
    """`[B, A, 2]`, in evaluation mode, and checked as `solve` checks any answer."""
    with _unwarned(), torch.no_grad():
        if isinstance(known, Pilots):
            return _points(truth, predict_for(truth, known, model))
        answer = run_in_pieces(known, "predictor", {"model": model}, False)
    if not feasible(known, answer).all():
        raise ValueError(
            f"{type(model).__name__} returned an infeasible answer; pass its positions through "
            "feasible(problem, ...), and keep any covariance within the power"
        )
    return answer.points


def _points(problem: Work, answer: Any) -> Tensor:
    return read_placement(problem, answer).points


class Monitor:
    """Positions are chosen from what is known, and scored on the truth with its best powers."""

    def __init__(self, folder: Path, curriculum: Curriculum, resumed_at: int) -> None:
        self._truth, self._known = truth, estimate = curriculum.validation
        self._record, self._seed = curriculum.record, curriculum.config.seed
        with _unwarned():
            if isinstance(estimate, Pilots):
                estimate = truth.changed(paths=estimate_paths(estimate))
            rivals = {name: solve(estimate, name) for name in ("fixed", "spread", "auto")}
            if estimate is not truth:
                rivals["auto_on_truth"] = solve(truth)
        self._rivals = {name: _points(truth, answer) for name, answer in rivals.items()}
        self._values = {name: self._value(points) for name, points in self._rivals.items()}
        # What a killed run logged after its last checkpoint is about to be logged again.
        self._log = Log(folder, resumed_at + 1 if resumed_at else 0)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self._log.flush()

    def _value(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            scores = Scorer(self._truth).scores(points, torch.arange(len(points)))
        return self._truth.goal.sign * scores

    def record(self, step: int, /, **values: float) -> None:
        for name, value in values.items():
            self._log.scalar(f"train/{name}", value, step)

    def validate(self, model: nn.Module, step: int) -> float:
        """Log the model beside its rivals. Returns its share from `spread` to `auto`."""
        with seeded(self._seed):
            points = layouts_of(model, self._truth, self._known)
        values = self._values | {"predictor": self._value(points)}
        best = "auto_on_truth" if "auto_on_truth" in values else "auto"
        # One channel that nothing can serve would make every mean infinite.
        means = {name: own[values[best].isfinite()].mean().item() for name, own in values.items()}
        gain = means[best] - means["spread"]
        share = 1.0 if abs(gain) <= 1e-12 else (means["predictor"] - means["spread"]) / gain
        quantity = value_name(self._truth)
        for name, mean in means.items():
            self._log.scalar(f"validation/{quantity}/{name}", mean, step)
        self._log.scalar("validation/share", share, step)
        layouts = self._rivals | {"predictor": points}
        figure = placement_figure(self._truth, {n: (layouts[n][0], values[n][0]) for n in values})
        self._log.figure("validation/placement", figure, step)
        if step == 0:
            chart = ["Multiline", [f"validation/{quantity}/{name}$" for name in means]]
            self._log.add(custom_scalars({"validation": {quantity: chart}}))
            for summary in hparams(_flatten(self._record), {"validation/share": share}):
                self._log.add(summary)
        self._log.flush()
        return share


def _unwarned() -> warnings.catch_warnings:
    """Early in training, everything is outside the trained range."""
    return warnings.catch_warnings(action="ignore", category=FastorchWarning)


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = json.dumps(value) if isinstance(value, list) else value
    return flat
