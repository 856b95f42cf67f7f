"""A study's description, checked in full before any work starts."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from fastorch import limits
from fastorch.calls import name_of
from fastorch.config.channel_file import read_with_reading
from fastorch.config.read_setting import read_setting
from fastorch.config.setting import RANDOM_ONLY, Setting
from fastorch.config.tables import as_record, read_config
from fastorch.errors import (
    FastorchWarning,
    NotApplicableError,
    check_choice,
    check_integer,
    check_seed,
    check_table,
    warn,
)
from fastorch.geometry.arrays import FluidArray, parts_of
from fastorch.io.files import PathLike
from fastorch.io.store.channels import fingerprint
from fastorch.model.baselines import BASELINE_METHODS
from fastorch.model.work import Work
from fastorch.objectives.registry import resolve
from fastorch.solvers.auto.engines.registry import seconds_each
from fastorch.solvers.baselines.holding import baselines_hold_anything
from fastorch.solvers.rescore import check_deliverable
from fastorch.studies.output.selection import OUTPUT_KEYS, read_outputs
from fastorch.studies.plan.methods import (
    BLOCK,
    FORMULAS,
    StudyMethod,
    as_table,
    read_method,
)
from fastorch.studies.plan.settings import as_released, setting_record
from fastorch.studies.plan.sweep import Point, read_sweep
from fastorch.studies.run.tasks import Task, task_of
from fastorch.tensors import read_device

_KEYS = (
    "name",
    "title",
    "draws",
    "seed",
    "chunk",
    "device",
    "file",
    "baseline",
    "setting",
    "sweep",
    "methods",
)

_PIECE_SECONDS, _LEAST_PIECE = 60.0, 4
"""The estimated time between two saves within a slow chunk, and the fewest draws between them."""

Chunk = tuple[int, int, int, int]
"""The index of a point, the index of a method, the first draw and the number of draws."""


def _measure(settings: list[Setting]) -> tuple[str, str, int]:
    """Return the quantity, unit and sign of the objectives that one point's methods have."""
    objectives = [resolve(setting.wanted()) for setting in settings]
    measures = [objective.describe() for objective in objectives]
    quantities, units = (list(dict.fromkeys(column)) for column in zip(*measures, strict=True))
    if len(units) > 1:
        raise ValueError(
            f"the methods' objectives ({', '.join(quantities)}) have different units, so they "
            "cannot be compared; put objective in [sweep] instead"
        )
    if len({objective.sign for objective in objectives}) > 1:
        raise ValueError(
            "some methods minimise and others maximise, so they cannot be compared; put minimise "
            "in [sweep] instead"
        )
    return " or ".join(quantities), units[0], int(objectives[0].sign)


def _check_seeded(setting: Setting, users: int) -> None:
    """Refuse a data function that the seed does not decide, since each task calls it anew."""
    first, second = (setting.draw_data(_LEAST_PIECE, 0, users) for _ in range(2))
    if differing := [
        name for name, values in first.items() if not torch.equal(values, second[name])
    ]:
        raise ValueError(
            f"the data function {name_of(setting.data)!r} gives another {differing[0]!r} for the "
            "same seed; draw from a generator made with it, such as numpy.random.default_rng(seed)"
        )


def _holds_nothing(task: Task, truth: Work) -> bool:
    """Whether a baseline has nothing to hold. Antennas that its own setting fixes count as held."""
    if baselines_hold_anything(truth):
        return False
    if not task.study_method.setting:
        return True
    users, station = task.drawn.arrays()
    return not any(isinstance(array, FluidArray) for array in (users, *parts_of(station)))


def _piece_size(task: Task, known: Work) -> int:
    """Return how many draws to solve between two saves: about a minute's work.

    The time is estimated and not measured, because torch's rounding depends on the batch, and a
    study's numbers must not depend on the machine's load.
    """
    if task.study_method.method != "auto" or not task.separable or task.setting.pooled:
        return BLOCK
    options = {k: v for k, v in task.study_method.options.items() if k in ("effort", "backend")}
    return max(_LEAST_PIECE, int(_PIECE_SECONDS / (seconds_each(known, **options) + 1e-9)))


class Study:
    """A checked study: its points, methods and outputs. `compare` explains the keys."""

    def __init__(self, source: PathLike | Mapping[str, Any], **changes: Any) -> None:
        values, folder = read_config(source, "study")
        if "name" in changes:
            raise ValueError("name cannot be changed here; give out instead")
        if isinstance(changes.get("sweep"), Mapping) and isinstance(values.get("sweep"), Mapping):
            changes["sweep"] = {**values["sweep"], **changes["sweep"]}
        values = check_table("study", values | changes, [*_KEYS, *OUTPUT_KEYS])
        self.name = values["name"]
        self.title = str(values.get("title", self.name))
        self.seed = check_seed(values.get("seed", 0))
        device = values.get("device")
        self.device = None if device is None else read_device(device)
        """Where methods run. It is no part of the record, so a study may resume on another."""
        self.paths, self.reading = read_with_reading(values.get("file"), folder)
        available = 10**8 if self.paths is None else len(self.paths)
        default = 100 if self.paths is None else available
        self.draws = check_integer("draws", values.get("draws", default), 1, available)
        base = read_setting("[setting]", values.get("setting", {}), folder)
        listed = values.get("methods")
        if not isinstance(listed, list | tuple) or not listed:
            raise ValueError(
                'methods must list what to compare, such as methods = ["fixed", "auto"]'
            )
        self.methods = [read_method(e, folder, self.draws, values.get("chunk")) for e in listed]
        labels = [study_method.label for study_method in self.methods]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two methods have the label {repeated[0]!r}; give each its own")
        self.baseline = check_choice("baseline", values.get("baseline", labels[0]), labels)
        self._read_sweep(values, base, folder)
        names = [str(value) for point in self.points for value in point.values]
        self.outputs = read_outputs(values, [self.title, *labels, *names])
        limits.check_bytes(
            "the results", 9 * len(self.points) * len(labels) * self.draws, "lower draws"
        )
        self._idle_baselines: dict[str, str] = {}
        """Each baseline that has nothing to hold, by its label, and the first such point."""
        self._tasks = [
            [self._checked_task(point, study_method) for study_method in methods]
            for point, methods in zip(self.points, self.methods_at, strict=True)
        ]
        """For each point and method, a task whose range of draws is still to be set."""
        self.measures = [_measure([task.setting for task in tasks]) for tasks in self._tasks]
        """Each point's quantity and unit, and −1 where less is better."""
        threshold = self.outputs.threshold
        if (
            threshold
            and not threshold.by_user
            and len({measure[1] for measure in self.measures}) > 1
        ):
            raise ValueError("threshold is in one unit, but the points' objectives have several")
        self._check_arguments()

    def _read_sweep(self, values: dict[str, Any], base: dict[str, Any], folder: Path) -> None:
        entries = [as_table(entry) for entry in values["methods"]]
        free = [
            [name for name in study_method.option_names if name not in entry]
            for study_method, entry in zip(self.methods, entries, strict=True)
        ]
        sweep = read_sweep(values.get("sweep"), base, list(itertools.chain(*free)), folder)
        self.axes, self.parameters, self.points = sweep.axes, list(sweep.axes), sweep.points

        def at(point: Point, index: int) -> StudyMethod:
            study_method = self.methods[index]
            swept = {name: value for name, value in point.options.items() if name in free[index]}
            if not swept:
                return study_method
            updated = read_method(entries[index] | swept, folder, self.draws, values.get("chunk"))
            return replace(updated, label=study_method.label)

        self.methods_at = [[at(p, index) for index in range(len(entries))] for p in self.points]
        """For each point, the methods with the options that the sweep sets there."""

    def _settings(self) -> list[Setting]:
        return [task.setting for tasks in self._tasks for task in tasks]

    def _check_arguments(self) -> None:
        settings = self._settings()
        for name, need in (pair for setting in settings for pair in setting.unused_keys().items()):
            if not any(
                setting.sets(name) and name not in setting.unused_keys() for setting in settings
            ):
                raise ValueError(f"{name} is set, but has no effect without {need}")

    def _checked_task(self, point: Point, study_method: StudyMethod) -> Task:
        """Return the method's task at the point, once a dry run has accepted its setting."""
        if self.paths is not None and (
            clash := [key for key in RANDOM_ONLY if key in point.setting]
        ):
            raise ValueError(f"{clash[0]} describes random channels, but file is set; drop one")
        try:
            task = task_of(point.setting, study_method, self.paths, self.seed, self.outputs.keep)
            count = min(study_method.draws, task.study_method.chunk if task.by_port else BLOCK)
            truth, known, _ = self.supplied(replace(task, count=count)).problems()
            if task.csi == "estimate":
                remedy = 'set csi = "perfect"'
                check_deliverable(truth, remedy)
            if "rates" in self.outputs.keep and not (
                truth.offers.has_channel or truth.goal.has_rates
            ):
                raise ValueError(
                    "the study keeps rates, but without a channel there are none; give a function "
                    "as the key rates"
                )
            if task.drawn.data is not None:
                _check_seeded(task.drawn, len(truth.users))
            if self.outputs.keep:
                each = 16 * truth.space().count
                cells = len(self.points) * len(self.methods) * self.draws
                limits.check_bytes("what keep asks for", each * cells, "lower draws")
            with warnings.catch_warnings():  # the run itself will give the warnings
                warnings.simplefilter("ignore", FastorchWarning)
                if study_method.is_formula:
                    FORMULAS[str(study_method.method)](truth[:0], **study_method.options)
                elif isinstance(study_method.method, str):
                    # Without samples a method only checks its options; a closed form needs them.
                    rows = slice(None if study_method.method == "closed-form" else 0)
                    task.answer(truth[rows], known[rows], 0)
        except ValueError as error:
            kind = NotApplicableError if isinstance(error, NotApplicableError) else ValueError
            raise kind(f"{study_method.label}{self.where(point)}: {error}") from error
        if study_method.method in BASELINE_METHODS and _holds_nothing(task, truth):
            self._idle_baselines.setdefault(study_method.label, self.where(point))
        piece = _piece_size(task, known if isinstance(known, Work) else truth)
        return replace(task, piece=piece, device=self.device)

    def warn_of_idle_baselines(self) -> None:
        """Warn of each baseline that is the fully optimised system, and so can show no gain."""
        for label, where in self._idle_baselines.items():
            warn(
                f"{label}{where}: no antenna moves and no variable has a baseline, so this method "
                "has nothing to hold and equals auto; give baseline= to the variables that it "
                "should hold, or make an array fluid"
            )

    def with_capacity_rates(self) -> list[str]:
        """The labels of the methods whose kept rates are the sum capacity's, and not their own."""
        tasks = [task for tasks in self._tasks for task in tasks if task.detailed]
        labels = (t.study_method.label for t in tasks if not resolve(t.setting.wanted()).has_rates)
        return list(dict.fromkeys(labels)) if "rates" in self.outputs.keep else []

    def where(self, point: Point) -> str:
        """Describe the point for a message, in words that follow a method's label."""
        return "".join(f", {n} = {v}" for n, v in zip(self.parameters, point.values, strict=True))

    def chunks(self) -> Iterator[Chunk]:
        """Yield every chunk of the study, a block of draws at a time.

        Slow and quick methods are mixed, so that the time left can be estimated early. Channels by
        port go a point at a time, so that each table is drawn once.
        """

        def order(chunk: Chunk) -> tuple[int, float]:
            point, index, first, _ = chunk
            task = self._tasks[point][index]
            return (point, first) if task.by_port else (-1, first / task.study_method.draws)

        for block in range(0, self.draws, BLOCK):
            chunks = [
                (point, index, first, min(study_method.chunk, end - first))
                for point, tasks in enumerate(self._tasks)
                for index, study_method in enumerate(task.study_method for task in tasks)
                for end in [min(block + BLOCK, study_method.draws)]
                for first in range(block, end, study_method.chunk)
            ]
            yield from sorted(chunks, key=order)

    def task(self, point: int, method: int, first: int, count: int) -> Task:
        """Return a chunk's task. It is cheap to make, and must be `supplied` before it runs."""
        return replace(self._tasks[point][method], first=first, count=count)

    def csi(self) -> list[list[str]]:
        """`Task.csi` for each point and method."""
        return [[task.csi for task in tasks] for tasks in self._tasks]

    def supplied(self, task: Task) -> Task:
        """Return the task with its part of the study's file of channels, if there is one."""
        return task.supplied(self.paths)

    def record(self) -> dict[str, Any]:
        """Return all that the results depend on, in a form that JSON can hold."""
        wide = any(setting.bandwidth is not None for setting in self._settings())
        points = [replace(point, setting=setting_record(point.setting)) for point in self.points]
        return as_record(
            {
                "draws": self.draws,
                "seed": self.seed,
                "file": None if self.paths is None else fingerprint(self.paths, delay=wide),
                "setting or sweep": {"parameters": self.parameters, "points": points},
                "methods": [as_released(study_method.record()) for study_method in self.methods],
            }
        )
