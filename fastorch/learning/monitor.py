"""Validation during training, and its record in TensorBoard."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from fastorch.errors import FastorchWarning
from fastorch.estimation.estimate import estimate_paths
from fastorch.estimation.pilots import Pilots
from fastorch.learning.checkpoint import Model
from fastorch.learning.config import Curriculum
from fastorch.learning.pilots.predict import predict_for
from fastorch.learning.placements import placement_figure
from fastorch.model.capacity import capacity
from fastorch.solvers.solve import solve


class Monitor:
    """Positions are chosen from what is known, and scored water-filled on the true channel."""

    def __init__(self, folder: Path, curriculum: Curriculum, resumed_at: int) -> None:
        self._truth, self._known = curriculum.validation
        estimate = self._known
        if isinstance(estimate, Pilots):
            with _unwarned():
                estimate = self._truth.changed(paths=estimate_paths(estimate))
        self._record = curriculum.record
        with _unwarned():
            self._rivals = {
                name: solve(estimate, name).positions for name in ("fixed", "spread", "auto")
            }
            if curriculum.config.setting.errors or curriculum.reads_pilots:
                self._rivals["auto_on_truth"] = solve(self._truth).positions
        self._means = {name: self._mean(positions) for name, positions in self._rivals.items()}
        _wait_for_a_later_name(folder)
        # What a killed run logged after its last checkpoint is about to be logged again.
        self._writer = SummaryWriter(str(folder), purge_step=resumed_at + 1 if resumed_at else 0)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def _place(self, model: Any) -> Tensor:
        with _unwarned():
            if isinstance(self._known, Pilots):
                return predict_for(self._truth, self._known, model)
            return solve(self._known, "predictor", model=model).positions

    def _mean(self, positions: Tensor) -> float:
        return capacity(self._truth, positions).mean().item()

    def record(self, step: int, **values: float) -> None:
        for name, value in values.items():
            self._writer.add_scalar(f"train/{name}", value, step)

    def validate(self, model: Model, step: int) -> float:
        """Log the model beside its rivals. Returns its share from `spread` to `auto`."""
        positions = self._place(model)
        means = self._means | {"predictor": self._mean(positions)}
        gain = means.get("auto_on_truth", means["auto"]) - means["spread"]
        share = (means["predictor"] - means["spread"]) / gain if gain > 1e-12 else 1.0
        for name, mean in means.items():
            self._writer.add_scalar(f"validation/capacity/{name}", mean, step)
        self._writer.add_scalar("validation/share", share, step)
        figure = placement_figure(self._truth, self._rivals | {"predictor": positions})
        self._writer.add_figure("validation/placement", figure, step, close=False)
        if step == 0:
            chart = ["Multiline", [f"validation/capacity/{name}$" for name in means]]
            self._writer.add_custom_scalars({"validation": {"capacity": chart}})
            # `add_hparams` would open a second file, and a watching TensorBoard may leave this one.
            assert self._writer.file_writer
            for summary in hparams(_flatten(self._record), {"validation/share": share}):
                self._writer.file_writer.add_summary(summary)
        self._writer.flush()
        return share


def _unwarned() -> warnings.catch_warnings:
    """Early in training, everything is outside the trained range."""
    return warnings.catch_warnings(action="ignore", category=FastorchWarning)


def _wait_for_a_later_name(folder: Path) -> None:
    """TensorBoard reads event files in the order of their names, which start with the second.

    A resumed run's file must come last, or the killed run's would erase what it logs.
    """
    for file in folder.glob("events.out.tfevents.[0-9]*"):
        second = int(file.name.split(".")[3])
        time.sleep(min(max(second + 1.01 - time.time(), 0), 10))


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = json.dumps(value) if isinstance(value, list) else value
    return flat
