"""Generates the problems that a setting describes, batch by batch."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import IterableDataset, get_worker_info

from fastorch.channels.base import Channel
from fastorch.channels.draws import derive_seed
from fastorch.config.channel_file import read_file
from fastorch.config.read_setting import read_setting
from fastorch.config.setting import RANDOM_ONLY, Setting
from fastorch.errors import NotApplicableError, check_integer, check_seed, check_table, warn
from fastorch.estimation.pilots import Pilots
from fastorch.estimation.setting import pilots_of, problem_from
from fastorch.learning.training import processes
from fastorch.model.work import Work

TRAINING, VALIDATION, SPLIT = range(3)
"""The tags that give each use of a run's seed a separate random stream."""


class ProblemSource:
    """Draws training problems. Each depends only on the seed, the step and the process's rank."""

    def __init__(self, setting: Any, vary: Any, file: Any, folder: Path, seed: int) -> None:
        self.seed = check_seed(seed)
        self.given = read_setting("[setting]", setting, folder)
        self.vary: dict[str, list[Any]] = {}
        for key, values in sorted(check_table("[vary]", vary, Setting).items()):
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"vary.{key} must list the values to draw from, not {values!r}")
            self.vary[key] = [read_setting("[vary]", {key: v}, folder)[key] for v in values]
        if any([self.given.get("pooled"), *self.vary.get("pooled", ())]):
            raise ValueError(
                "pooled cannot be set in training, since a predictor gives each channel its own "
                "layout; drop it, or for one layout solve a Problem on Ensemble.pooled"
            )
        channels = read_file(file, folder)
        self.channels: Any = channels if channels is None else channels.to(torch.float64)
        clash = [key for key in RANDOM_ONLY if key in self.given or key in self.vary]
        if clash and channels is not None:
            raise ValueError(f"{clash[0]} describes random channels, but file is set; drop one")
        self.base = Setting.read(self.given, self.channels)
        self._settings: dict[tuple[int, ...], Setting] = {(): self.base}

    def setting_at(self, step: int) -> tuple[Setting, np.random.Generator]:
        """Return the setting that `vary` draws for a step, and the step's random generator."""
        stream = np.random.default_rng([self.seed, TRAINING, step])
        choice = tuple(int(stream.integers(len(values))) for values in self.vary.values())
        if choice not in self._settings:
            drawn = {
                key: options[i] for (key, options), i in zip(self.vary.items(), choice, strict=True)
            }
            self._settings[choice] = Setting.read(self.given | drawn, self.channels)
        return self._settings[choice], stream

    def settings(self, steps: int) -> list[Setting]:
        """Return the base setting, and then each distinct one that `steps` steps draw."""
        for step in range(steps if self.vary else 0):
            self.setting_at(step)
        return list(self._settings.values())

    def empty_problems(self, setting: Setting) -> tuple[Work, Work | Pilots]:
        """Return `truth_and_known` for a batch of no samples, which suffices to check a setting."""
        empty = setting.draw(0, 0) if self.channels is None else self.channels[:0]
        return truth_and_known(setting, empty, 0, raw=True)

    def at(
        self, step: int, batch: int, rank: int
    ) -> tuple[Setting, Channel, int, np.random.Generator]:
        """Return a step's setting and channels, and a seed and a generator for its other draws."""
        setting, stream = self.setting_at(step)
        parts = [self.seed, TRAINING, step]
        if rank:  # all processes have the same setting, so that none waits long for another
            parts.append(rank)
            stream = np.random.default_rng(parts)
        seed = derive_seed(*parts)
        if self.channels is None:
            return setting, setting.draw(batch, seed), seed, stream
        rows = stream.integers(len(self.channels), size=batch).tolist()
        return setting, self.channels[rows], seed, stream


def warn_of_unused_keys(settings: list[Setting], ignored: tuple[str, ...] = ()) -> None:
    """Warn of keys that are set but affect none of the settings. `ignored` keys never do."""

    def unused(setting: Setting) -> list[str]:
        effects = ("bandwidth", "fading", "efficiency", "bs_efficiency")
        imperfect = setting.errors or setting.uses_pilots or any(map(setting.sets, effects))
        # Whatever `csi` says, training chooses all but the positions again on the truth.
        return ["csi", *ignored, *setting.unused_keys(), *["aware"] * (not imperfect)]

    for name in dict.fromkeys(name for setting in settings for name in unused(setting)):
        setters = [setting for setting in settings if setting.sets(name)]
        if setters and all(name in unused(setting) for setting in setters):
            warn(f"{name} is set, but has no effect on training")


def truth_and_known(
    setting: Setting, channels: Channel, seed: int, stream: Any = None, raw: bool = False
) -> tuple[Work, Work | Pilots]:
    """Return the true problem, and the one that a study would give to a method.

    With `raw`, a setting that has pilots gives those in place of the problem estimated from them.
    Variables with `per="member"` follow the fading, so a network that sets them sees the truth.
    """
    truth = Work.of(setting.problem(channels, seed))
    if by_member := [
        name for name, variable in truth.variables.items() if variable.per == "member"
    ]:
        if setting.errors or setting.uses_pilots or setting.aware is False:
            raise NotApplicableError(
                f'variable {by_member[0]!r} is per="member", so a network must see the members on '
                "which it is scored; train without errors, pilots and aware=false, or "
                'use per="sample"'
            )
        return truth, truth
    if setting.uses_pilots:
        pilots = pilots_of(setting, truth, seed, stream)
        return truth, pilots if raw else Work.of(problem_from(setting, pilots, seed))
    if setting.errors or setting.fading or setting.aware is False:
        return truth, Work.of(setting.as_known(channels, seed))
    return truth, truth


class ProblemDataset(IterableDataset[Any]):
    """An endless stream of batched problems in float64, for `DataLoader(dataset, batch_size=None)`.

    Workers share the stream out, so it is the same with any number of them. Each rank of a
    distributed job has its own. Every iteration starts again from the first batch.

    Args:
        setting: a study's `[setting]`, as a dict.
        batch: the channels in each problem.
        vary: lists of values for any of those keys; each batch draws one from each.
        file: draw from these channels, and not at random. It is what a study's `file` takes.
        truth: yield pairs (problem, truth). With errors, fading or pilots they differ: the first
            is what a method is told, and the second what it is scored on.

    Examples:
        >>> next(iter(ft.ProblemDataset({"users": 3}, batch=16))).paths.shape
        torch.Size([16, 3, 5])
    """

    def __init__(
        self,
        setting: Mapping[str, Any],
        batch: int = 32,
        seed: int = 0,
        *,
        vary: Mapping[str, Any] | None = None,
        file: Any = None,
        truth: bool = False,
    ) -> None:
        self._batch, self._truth = check_integer("batch", batch), truth
        self._source = source = ProblemSource(
            setting, {} if vary is None else vary, file, Path(), seed
        )
        self._rank = processes.rank()  # a worker that is spawned has left the process group
        if source.channels is not None:
            check_integer("the number of samples in file", len(source.channels))
        source.empty_problems(source.setting_at(0)[0])
        changes = [{key: value} for key, values in source.vary.items() for value in values]
        warn_of_unused_keys([replace(source.base, **change) for change in [{}, *changes]])

    def __iter__(self) -> Iterator[Any]:
        worker, rank = get_worker_info(), processes.rank() or self._rank
        for step in itertools.count(worker.id, worker.num_workers) if worker else itertools.count():
            truth, known = truth_and_known(*self._source.at(step, self._batch, rank))
            assert isinstance(known, Work)
            yield (known.for_user(), truth.for_user()) if self._truth else known.for_user()
