"""A study's description, checked in full before any work starts."""

import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastorch import limits
from fastorch.errors import FastorchWarning, check_choice, check_integer, check_seed
from fastorch.geometry.layout import Layout
from fastorch.io.config import as_record, check_table, read_config
from fastorch.io.files import PathLike
from fastorch.io.paths import fingerprint
from fastorch.io.source import read_file
from fastorch.model.setting import RANDOM_ONLY, Setting
from fastorch.objectives.registry import resolve
from fastorch.studies.entrants import BLOCK, FORMULAS, Entrant, as_table, read_entrant
from fastorch.studies.outputs import OUTPUT_KEYS, read_outputs
from fastorch.studies.settings import read_setting, setting_record
from fastorch.studies.sweep import Point, read_sweep
from fastorch.studies.tasks import Task

_KEYS = (
    "name",
    "title",
    "draws",
    "seed",
    "chunk",
    "file",
    "baseline",
    "setting",
    "sweep",
    "methods",
)

Chunk = tuple[int, int, int, int]
"""A point, a method, the first draw and the number of draws."""


def _block_of(paths: Any, block: int) -> Any:
    """A copy, since a view would take the whole file along to a worker."""
    return paths[block * BLOCK : (block + 1) * BLOCK].detach()


class Study:
    """docs/studies.md explains the keys."""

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
        self.paths = read_file(values.get("file"), folder)
        self._block = functools.lru_cache(1)(functools.partial(_block_of, self.paths))
        """Chunks come a block at a time, so each block of a file is copied once."""
        available = 10**8 if self.paths is None else len(self.paths)
        default = 100 if self.paths is None else available
        self.draws = check_integer("draws", values.get("draws", default), 1, available)
        base = read_setting("[setting]", values.get("setting", {}), folder)
        listed = values.get("methods")
        if not isinstance(listed, list | tuple) or not listed:
            raise ValueError(
                'methods must list what to compare, such as methods = ["fixed", "auto"]'
            )
        self.entrants = [read_entrant(e, folder, self.draws, values.get("chunk")) for e in listed]
        labels = [entrant.label for entrant in self.entrants]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two methods have the label {repeated[0]!r}; give each its own")
        self.baseline = check_choice("baseline", values.get("baseline", labels[0]), labels)
        self._read_sweep(values, base, folder)
        names = [str(value) for point in self.points for value in point.values]
        self.outputs = read_outputs(values, [self.title, *labels, *names])
        limits.check_bytes(
            "the results", 9 * len(self.points) * len(labels) * self.draws, "lower draws"
        )
        for point, entrants in zip(self.points, self.entrants_at, strict=True):
            for entrant in entrants:
                self._check(point, entrant)
        self.measures = [self._measure(point) for point in self.points]
        """Each point's quantity and unit, and −1 where less is better."""
        threshold = self.outputs.threshold
        if threshold and not threshold.by_user and len({own[1] for own in self.measures}) > 1:
            raise ValueError("threshold is in one unit, but the points' objectives have several")
        self._check_arguments()

    def _read_sweep(self, values: dict[str, Any], base: dict[str, Any], folder: Path) -> None:
        entries = [as_table(entry) for entry in values["methods"]]
        free = [
            [name for name in entrant.option_names if name not in entry]
            for entrant, entry in zip(self.entrants, entries, strict=True)
        ]
        sweep = read_sweep(values.get("sweep"), base, list(itertools.chain(*free)), folder)
        self.axes, self.parameters, self.points = sweep.axes, list(sweep.axes), sweep.points

        def at(point: Point, index: int) -> Entrant:
            entrant = self.entrants[index]
            swept = {name: value for name, value in point.options.items() if name in free[index]}
            if not swept:
                return entrant
            own = read_entrant(entries[index] | swept, folder, self.draws, values.get("chunk"))
            return replace(own, label=entrant.label)

        self.entrants_at = [[at(p, index) for index in range(len(entries))] for p in self.points]
        """For each point, the entrants with its options."""

    def _settings(self, point: Point) -> list[Setting]:
        return [Setting(**point.setting | entrant.setting) for entrant in self.entrants]

    def _measure(self, point: Point) -> tuple[str, str, int]:
        goals = [resolve(setting.wanted()) for setting in self._settings(point)]
        measures = [goal.describe() for goal in goals]
        quantities, units = (list(dict.fromkeys(own)) for own in zip(*measures, strict=True))
        if len(units) > 1:
            raise ValueError(
                f"the methods' objectives ({', '.join(quantities)}) have different units, so they "
                "cannot be compared; put objective in [sweep] instead"
            )
        return " or ".join(quantities), units[0], int(goals[0].sign)

    def _check_arguments(self) -> None:
        settings = [setting for point in self.points for setting in self._settings(point)]
        for name, need in (pair for own in settings for pair in own.idle_arguments().items()):
            if not any(own.sets(name) and name not in own.idle_arguments() for own in settings):
                raise ValueError(f"{name} is set, but has no effect without {need}")

    def _check(self, point: Point, entrant: Entrant) -> None:
        if self.paths is not None and (
            clash := [key for key in RANDOM_ONLY if key in point.setting]
        ):
            raise ValueError(f"{clash[0]} describes random channels, but file is set; drop one")
        try:
            task = self._task(point, entrant, 0, min(entrant.draws, BLOCK))
            truth, known = task.problems()
            if self.outputs.keep:
                each = 16 * Layout(truth).count
                cells = len(self.points) * len(self.entrants) * self.draws
                limits.check_bytes("what keep asks for", each * cells, "lower draws")
            with warnings.catch_warnings():  # the run itself will give them
                warnings.simplefilter("ignore", FastorchWarning)
                if entrant.is_formula:
                    FORMULAS[str(entrant.method)](truth[:0], **entrant.options)
                elif isinstance(entrant.method, str):
                    # Without samples a method only checks its options; a closed form needs them.
                    rows = slice(None if entrant.method == "closed-form" else 0)
                    task.answer(truth[rows], known[rows], 0)
        except ValueError as error:
            where = "".join(
                f", {n} = {v}" for n, v in zip(self.parameters, point.values, strict=True)
            )
            raise ValueError(f"{entrant.label}{where}: {error}") from error

    def _task(self, point: Point, entrant: Entrant, first: int, count: int) -> Task:
        paths = None if self.paths is None else self._block(first // BLOCK)
        drawn, own = Setting(**point.setting), Setting(**point.setting | entrant.setting)
        detailed = bool(self.outputs.keep) and not entrant.is_formula
        return Task(entrant, drawn, own, paths, self.seed, first, count, detailed)

    def chunks(self) -> Iterator[Chunk]:
        """Each piece of work, a block at a time.

        Slow and quick methods are mixed, so that the time left can be estimated early.
        """
        for block in range(0, self.draws, BLOCK):
            pieces = [
                (point, index, first, min(entrant.chunk, end - first))
                for point, entrants in enumerate(self.entrants_at)
                for index, entrant in enumerate(entrants)
                for end in [min(block + BLOCK, entrant.draws)]
                for first in range(block, end, entrant.chunk)
            ]
            yield from sorted(pieces, key=lambda piece: piece[2] / self.entrants[piece[1]].draws)

    def task(self, point: int, entrant: int, first: int, count: int) -> Task:
        return self._task(self.points[point], self.entrants_at[point][entrant], first, count)

    def record(self) -> dict[str, Any]:
        """All that the results depend on."""
        wide = any(own.bandwidth is not None for p in self.points for own in self._settings(p))
        points = [replace(point, setting=setting_record(point.setting)) for point in self.points]
        return as_record(
            {
                "draws": self.draws,
                "seed": self.seed,
                "file": None if self.paths is None else fingerprint(self.paths, delay=wide),
                "setting or sweep": {"parameters": self.parameters, "points": points},
                "methods": [entrant.record() for entrant in self.entrants],
            }
        )
