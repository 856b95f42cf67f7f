"""A training run's configuration: its model, and the problems that it is shown."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from fastorch.calls import name_of
from fastorch.channels.base import Channel
from fastorch.channels.draws import derive_seed
from fastorch.config.setting import Setting
from fastorch.config.tables import as_record, read_config
from fastorch.config.user_classes import objective_from
from fastorch.config.user_code import import_function
from fastorch.errors import (
    NotApplicableError,
    check_integer,
    check_number,
    check_positive,
    check_seed,
    check_table,
    warn,
)
from fastorch.estimation.pilots import Pilots
from fastorch.geometry.variable_records import variable_table
from fastorch.geometry.variables import Variable
from fastorch.io.files import PathLike
from fastorch.io.store.channels import fingerprint
from fastorch.learning.checkpoint import beside, is_built_in, model_path, read_checkpoint
from fastorch.learning.modules import construct, uncompiled
from fastorch.learning.networks.candidates.network import CandidatePredictor
from fastorch.learning.networks.lines.network import Architecture, Predictor
from fastorch.learning.networks.pilots.network import PilotArchitecture, PilotPredictor
from fastorch.learning.networks.pilots.scope import pilot_lines
from fastorch.learning.rewards import PENALTY
from fastorch.learning.training.dataset import (
    SPLIT,
    VALIDATION,
    ProblemSource,
    truth_and_known,
    warn_of_unused_keys,
)
from fastorch.learning.training.processes import local_device
from fastorch.model.work import Work
from fastorch.objectives.base import Objective
from fastorch.objectives.registry import resolve, to_record
from fastorch.solvers.scope import line_regions
from fastorch.tensors import read_device

_NOT_ON_LINES = ("aware", "members", "quantile", "pilot_paths")
"""The keys that `Predictor` and `PilotPredictor` do not read."""


@dataclass(frozen=True)
class Config:
    """The keys of a training configuration; `train` explains them."""

    name: str
    seed: int = 0
    steps: int = 1000
    batch: int = 32
    rollouts: int = 8
    learning_rate: float = 3e-3
    penalty: float = PENALTY
    validate_every: int = 100
    validation_size: int = 256
    file: str | dict[str, Any] | None = None
    held_out: float = 0.2
    model: str | None = None
    start: str | None = None
    network: dict[str, Any] = field(default_factory=dict)
    setting: dict[str, Any] = field(default_factory=dict)
    vary: dict[str, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_integer("steps", self.steps)
        check_integer("batch", self.batch, 1, 4096)
        check_integer("rollouts", self.rollouts, 2, 256)
        check_positive("learning_rate", self.learning_rate)
        check_positive("penalty", self.penalty)
        check_integer("validate_every", self.validate_every)
        check_integer("validation_size", self.validation_size, 1, 100_000)
        check_number("held_out", self.held_out, 0, 1)
        if not isinstance(self.start, str | Path | None):
            raise ValueError(f"start must name a stored model, not a {type(self.start).__name__}")


class Curriculum:
    """A run's model and problems, checked in full before any work starts."""

    def __init__(
        self, source: PathLike | Mapping[str, Any], model: Any = None, device: Any = None
    ) -> None:
        values, folder = read_config(source, "predictor")
        check_table("configuration", values, [*(key.name for key in fields(Config)), "device"])
        # The device is no part of the record, so that a run may resume on another.
        configured = values.pop("device", None)
        device = configured if device is None else device
        self.device: torch.device | None = (
            None if device is None else read_device(local_device(device))
        )
        """Where the model gets its problems, or None to leave both where they are."""
        self.config = config = Config(**values)
        self._source = ProblemSource(config.setting, config.vary, config.file, folder, config.seed)
        self.setting, settings = self._source.base, self._source.settings(config.steps)
        if any(setting.uses_pilots != self.setting.uses_pilots for setting in settings):
            raise ValueError(
                "a model reads either pilots or paths; to vary pilots, give [setting] probes too"
            )
        self.start = None
        """The checkpoint that a new run starts from, or None to keep the model's weights."""
        if config.start is not None:
            self.start = read_checkpoint(model_path(beside(folder, config.start)))
        self._no_antenna_moves = False
        refusal = self._why_not_on_lines(settings)
        self.model, network = self._read_model(model, folder, refusal is None)
        self.reads_pilots = isinstance(self.model, PilotPredictor)
        self._on_lines = self.reads_pilots or type(self.model) is Predictor
        if self._on_lines and self.reads_pilots != self.setting.uses_pilots:
            raise ValueError(
                f"a {type(self.model).__name__} cannot be trained "
                f"{'without' if self.reads_pilots else 'on'} pilots; see probes in [setting]"
            )
        if self._on_lines and refusal:
            raise NotApplicableError(f"{refusal}, or train a CandidatePredictor")
        if isinstance(self.model, CandidatePredictor) and self._no_antenna_moves:
            raise NotApplicableError(
                "a CandidatePredictor learns only positions, and no antenna moves; to learn the "
                "variables, give a model that returns feasible(problem, variables=...)"
            )
        warn_of_unused_keys(settings, _NOT_ON_LINES if self._on_lines else ())

        channels, seed = self._source.channels, derive_seed(config.seed, VALIDATION)
        wide = any(setting.bandwidth is not None for setting in settings)
        recorded = {
            "file": None if channels is None else fingerprint(channels, delay=wide),
            "model": None if is_built_in(self.model) else type(uncompiled(self.model)).__name__,
            "network": network,
            "setting": {key: _recordable(key, value) for key, value in config.setting.items()},
            "vary": {
                key: [_recordable(key, v) for v in values] for key, values in config.vary.items()
            },
        }
        self.record = as_record(vars(config) | recorded)
        """The configuration as checkpoints store it. A resumed run must match it."""
        held_out = (
            self.setting.draw(config.validation_size, seed)
            if channels is None
            else self._hold_out()
        )
        self.validation = self._truth_and_known(self.setting, held_out, seed)
        """The true validation problem, and the estimate or pilots that the network gets."""

    def _why_not_on_lines(self, settings: list[Setting]) -> NotApplicableError | None:
        """Return why the predictors for lines do not cover the run, or None. Raise other faults."""
        refusal, tried = None, set[tuple[str, str]]()
        for setting in settings:
            values = {(key, repr(getattr(setting, key))) for key in ["probes", *self._source.vary]}
            if (
                setting.uses_pilots and values <= tried
            ):  # sounding is slow, so each value is tried once
                setting.arrays()
                continue
            tried |= values
            truth, known = self._source.empty_problems(setting)
            self._no_antenna_moves |= (static := not any(truth.layout.regions))
            if static and not truth.variables:
                raise ValueError("no antenna moves, so there is nothing to learn; set bs_size")
            try:
                if isinstance(known, Pilots):
                    pilot_lines(truth, known)
                else:
                    line_regions(truth, "predictor")
            except NotApplicableError as error:
                refusal = refusal or error
        return refusal

    def _read_model(self, given: Any, folder: Path, on_lines: bool) -> tuple[nn.Module, Any]:
        """Return the model, and the arguments that would create it again."""
        config, arguments = self.config, self.config.network
        model, folder = (config.model, folder) if given is None else (given, Path())
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        if isinstance(uncompiled(model), PilotPredictor):  # its loss never calls the wrapper
            model = uncompiled(model)
        if isinstance(model, str) and ":" in model:
            model = construct(import_function("network", model, folder), arguments, config.seed)
        elif isinstance(model, nn.Module):
            if arguments and not isinstance(config.model, str):
                warn("[network] has no effect, since the model is given")
                arguments = {}
        elif model is not None:
            raise ValueError(
                f'model must be a torch.nn.Module, such as Net(), or "file.py:Class", not '
                f"{model!r}; to begin with stored weights, set start"
            )
        elif self.start:
            model = self.start.restore()
            stored = vars(model.architecture)
            if stored | check_table("[network]", arguments, stored) != stored:
                raise ValueError(f"[network] differs from that of start, {stored}; leave it out")
        else:
            pilots = on_lines and self.setting.uses_pilots
            kind = PilotPredictor if pilots else Predictor if on_lines else CandidatePredictor
            keys = PilotArchitecture if pilots else Architecture
            model = kind(**check_table("[network]", arguments, keys), seed=config.seed)
        return model, model.architecture if is_built_in(model) else arguments

    def _hold_out(self) -> Channel:
        """Remove the held-out channels from the source, and return those for validation."""
        config, channels = self.config, self._source.channels
        order = np.random.default_rng([config.seed, SPLIT]).permutation(len(channels)).tolist()
        count = round(config.held_out * len(channels))
        if not 0 < count < len(channels):
            raise ValueError(
                f"held_out={config.held_out} of {len(channels)} samples leaves none to "
                f"{'train' if count else 'validate'} on; change it, or use a larger file"
            )
        self._source.channels = channels[order[count:]]
        return channels[order[:count][: config.validation_size]]

    def _truth_and_known(
        self, setting: Setting, channels: Channel, seed: int, stream: Any = None
    ) -> tuple[Work, Any]:
        setting = replace(setting, aware=None) if self._on_lines else setting
        return truth_and_known(setting, channels, seed, stream, self.reads_pilots)

    def at(self, step: int, rank: int = 0) -> tuple[Work, Any, int]:
        """Return a step's true problem, its estimate or pilots, and a seed for sampling layouts."""
        setting, channels, seed, stream = self._source.at(step, self.config.batch, rank)
        truth, known = self._truth_and_known(setting, channels, seed, stream)
        moved = self.on_device(truth)
        return moved, moved if known is truth else self.on_device(known), seed

    def on_device(self, given: Any) -> Any:
        """Return a problem on the run's device. Pilots stay on the CPU, where they are fitted."""
        return given if self.device is None or isinstance(given, Pilots) else given.to(self.device)


def _recordable(key: str, value: Any) -> Any:
    """Return a setting's value in the form that is recorded. A function is recorded by name."""
    if isinstance(value, Variable):
        return variable_table(value)
    if key == "variables" and isinstance(value, Mapping):
        return {name: _recordable("", item) for name, item in value.items()}
    if key == "subject_to" and isinstance(value, list | tuple):
        return [_recordable(key, item) for item in value]
    if key == "objective" and (callable(value) or isinstance(value, Objective)):
        goal = resolve(objective_from(value))
        # A dataclass that is given in Python is recorded by its fields, as stored runs have it.
        by_fields = goal is value and not goal.callees and dataclasses.is_dataclass(goal)
        return value if by_fields else to_record(goal)
    return name_of(value) if callable(value) else value
