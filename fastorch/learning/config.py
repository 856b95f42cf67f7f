"""A training run's configuration, and the channels that it describes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.channels.draws import derive_seed
from fastorch.channels.paths import require_paths
from fastorch.errors import check_integer, check_number, check_positive, check_seed, warn
from fastorch.estimation.pilots import Pilots
from fastorch.estimation.setting import pilots_of
from fastorch.io.config import as_record, build, check_table, read_config
from fastorch.io.files import PathLike
from fastorch.io.paths import fingerprint
from fastorch.io.source import read_file
from fastorch.learning.network import Architecture
from fastorch.learning.pilots.network import PilotArchitecture
from fastorch.learning.pilots.predict import pilot_lines
from fastorch.model.problem import Problem
from fastorch.model.setting import RANDOM_ONLY, Setting
from fastorch.model.work import Work
from fastorch.solvers.scope import line_regions

_TRAINING, _VALIDATION, _SPLIT = range(3)
_STUDIES_ONLY = ("aware", "members", "quantile", "pilot_paths")


@dataclass(frozen=True)
class Config:
    """The keys of a training configuration; docs/training.md explains them."""

    name: str
    seed: int = 0
    steps: int = 1000
    batch: int = 32
    rollouts: int = 8
    learning_rate: float = 3e-3
    validate_every: int = 100
    validation_size: int = 256
    file: str | dict[str, Any] | None = None
    held_out: float = 0.2
    network: Architecture | PilotArchitecture = field(default_factory=Architecture)
    setting: Setting = field(default_factory=Setting)
    vary: dict[str, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_integer("steps", self.steps)
        check_integer("batch", self.batch, 1, 4096)
        check_integer("rollouts", self.rollouts, 2, 256)
        check_positive("learning_rate", self.learning_rate)
        check_integer("validate_every", self.validate_every)
        check_integer("validation_size", self.validation_size, 1, 100_000)
        check_number("held_out", self.held_out, 0, 1)
        if not isinstance(self.file, str | Path | dict | None):
            raise ValueError(f"file must be a path in quotes, or a table, not {self.file!r}")
        for key, values in self.vary.items():
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"vary.{key} must list the values to draw from, not {values!r}")


def _check_unused(config: Config) -> None:
    """Settings that studies read and training does not."""
    varied = [{key: value} for key, values in config.vary.items() for value in values]
    settings = [dataclasses.replace(config.setting, **change) for change in [{}, *varied]]
    if any(setting.pooled for setting in settings):
        raise ValueError(
            "pooled cannot be set in training, since a predictor gives each channel its own "
            "layout; drop it, or for one layout solve a Problem on Ensemble.pooled"
        )
    for name in dict.fromkeys([*_STUDIES_ONLY, *config.setting.idle_arguments()]):
        if any(setting.sets(name) for setting in settings):
            warn(f"{name} is set, but has no effect on training")


class Curriculum:
    """The problems of a run. Each step's depends on the seed and the step alone."""

    def __init__(self, source: PathLike | Mapping[str, Any]) -> None:
        values, folder = read_config(source, "predictor")
        values = check_table("configuration", values, Config)
        given = check_table("[setting]", values.get("setting", {}), Setting)
        values["setting"] = Setting(**given)
        values["vary"] = check_table("[vary]", values.get("vary", {}), Setting)
        self.reads_pilots = values["setting"].sounds
        kind = PilotArchitecture if self.reads_pilots else Architecture
        values["network"] = build(kind, "[network]", values.get("network", {}))
        self.config = config = Config(**values)
        _check_unused(config)
        self.record = as_record(vars(config) | {"setting": given})
        self._training = None
        seed = derive_seed(config.seed, _VALIDATION)
        paths = read_file(config.file, folder)
        if paths is None:
            held = config.setting.draw(config.validation_size, seed)
        else:
            require_paths(paths, "training a predictor", "use method='auto' on this file")
            if clash := [key for key in RANDOM_ONLY if key in given or key in config.vary]:
                raise ValueError(f"{clash[0]} describes random channels, but file is set; drop one")
            self.record["file"] = fingerprint(paths)
            order = np.random.default_rng([config.seed, _SPLIT]).permutation(len(paths)).tolist()
            count = round(config.held_out * len(paths))
            if not 0 < count < len(paths):
                raise ValueError(
                    f"held_out={config.held_out} of {len(paths)} samples leaves none to "
                    f"{'train' if count else 'validate'} on; change it, or use a larger file"
                )
            held, self._training = (
                paths[order[:count]][: config.validation_size],
                paths[order[count:]],
            )
        self.validation = self._with_knowledge(config.setting, config.setting.problem(held), seed)
        """The true problem, and what the network is told of it."""
        self._check_steps()

    def _check_steps(self) -> None:
        """Refuse now what would fail later. Sounding is slow, so each value is tried once."""
        tried: set[tuple[str, str]] = set()
        for step in range(self.config.steps if self.config.vary else 0):
            setting = self._setting(step)[0]
            values = {(key, repr(getattr(setting, key))) for key in self.config.vary}
            if self.reads_pilots and values <= tried:
                setting.arrays()
                continue
            tried |= values
            paths = setting.draw(0, 0) if self._training is None else self._training[:0]
            self._with_knowledge(setting, setting.problem(paths), 0)

    def _setting(self, step: int) -> tuple[Setting, np.random.Generator]:
        stream = np.random.default_rng([self.config.seed, _TRAINING, step])
        drawn = {key: v[stream.integers(len(v))] for key, v in sorted(self.config.vary.items())}
        return dataclasses.replace(self.config.setting, **drawn), stream

    def _with_knowledge(
        self,
        setting: Setting,
        problem: Problem,
        seed: int,
        stream: np.random.Generator | None = None,
    ) -> tuple[Work, Work | Pilots]:
        if setting.sounds != self.reads_pilots:
            raise ValueError(
                "a model reads either pilots or paths; to vary pilots, give [setting] probes too"
            )
        truth = Work.of(problem)
        if not setting.sounds:
            line_regions(truth, "predictor")
            return truth, Work.of(setting.estimate(truth, seed))
        pilots = pilots_of(setting, truth, seed, stream)
        pilot_lines(truth, pilots)
        return truth, pilots

    def at(self, step: int) -> tuple[Work, Any, int]:
        """A step's true problem, its estimate or pilots, and a seed for the network's draws."""
        setting, stream = self._setting(step)
        seed = derive_seed(self.config.seed, _TRAINING, step)
        if self._training is None:
            paths = setting.draw(self.config.batch, seed)
        else:
            paths = self._training[
                stream.integers(len(self._training), size=self.config.batch).tolist()
            ]
        return *self._with_knowledge(setting, setting.problem(paths), seed, stream), seed
