"""A study's description, checked in full before any work starts."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from fastorch import limits
from fastorch.errors import FastorchWarning, check_choice, check_integer, check_seed
from fastorch.io.config import as_record, check_table, read_config
from fastorch.io.files import PathLike
from fastorch.io.paths import fingerprint
from fastorch.io.source import read_file
from fastorch.model.setting import RANDOM_ONLY, Setting
from fastorch.objectives.registry import resolve
from fastorch.studies.entrants import BLOCK, FORMULAS, Entrant, read_entrant
from fastorch.studies.settings import read_setting, setting_record, shown_setting
from fastorch.studies.tasks import Task

_KEYS = (
    "name",
    "title",
    "draws",
    "seed",
    "chunk",
    "file",
    "baseline",
    "plot",
    "setting",
    "sweep",
    "methods",
)
_PARAMETERS = [field.name for field in fields(Setting)]


@dataclass(frozen=True)
class Point:
    values: list[Any]
    """One for each swept parameter; for a `case`, its label."""
    setting: dict[str, Any]


class Study:
    """docs/studies.md explains the keys."""

    def __init__(self, source: PathLike | Mapping[str, Any]) -> None:
        values, folder = read_config(source, "study")
        check_table("study", values, _KEYS)
        self.name, self.title = values["name"], str(values.get("title", values["name"]))
        self.seed = check_seed(values.get("seed", 0))
        self.paths = read_file(values.get("file"), folder)
        available = 10**8 if self.paths is None else len(self.paths)
        default = 100 if self.paths is None else available
        self.draws = check_integer("draws", values.get("draws", default), 1, available)
        base = read_setting("[setting]", values.get("setting", {}), folder)
        self.parameters, self.points = _read_sweep(values.get("sweep"), base, folder)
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
        self.plot = check_choice("plot", values.get("plot", "value"), ("value", "difference"))
        limits.check_bytes(
            "the results", 9 * len(self.points) * len(labels) * self.draws, "lower draws"
        )
        for point, entrant in itertools.product(self.points, self.entrants):
            self._check(point, entrant)
        self.measures = [self._measure(point) for point in self.points]
        """Each point's quantity and unit."""
        self._check_arguments()

    def _settings(self, point: Point) -> list[Setting]:
        return [Setting(**point.setting | entrant.setting) for entrant in self.entrants]

    def _measure(self, point: Point) -> tuple[str, str]:
        measures = [resolve(setting.wanted()).describe() for setting in self._settings(point)]
        quantities, units = (list(dict.fromkeys(own)) for own in zip(*measures, strict=True))
        if len(units) > 1:
            raise ValueError(
                f"the methods' objectives ({', '.join(quantities)}) have different units, so they "
                "cannot be compared; put objective in [sweep] instead"
            )
        return " or ".join(quantities), units[0]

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
        block = first // BLOCK
        paths = (
            None if self.paths is None else self.paths[block * BLOCK : (block + 1) * BLOCK].detach()
        )
        drawn, own = Setting(**point.setting), Setting(**point.setting | entrant.setting)
        return Task(entrant, drawn, own, paths, self.seed, first, count)

    def chunks(self) -> Iterator[tuple[int, int, int, int]]:
        """Each piece of work as (point, entrant, first draw, draws), a block at a time.

        Slow and quick methods are mixed, so that the time left can be estimated early.
        """
        for block in range(0, self.draws, BLOCK):
            pieces = [
                (point, index, first, min(entrant.chunk, end - first))
                for point in range(len(self.points))
                for index, entrant in enumerate(self.entrants)
                for end in [min(block + BLOCK, entrant.draws)]
                for first in range(block, end, entrant.chunk)
            ]
            yield from sorted(pieces, key=lambda piece: piece[2] / self.entrants[piece[1]].draws)

    def task(self, point: int, entrant: int, first: int, count: int) -> Task:
        return self._task(self.points[point], self.entrants[entrant], first, count)

    def record(self) -> dict[str, Any]:
        """All that the results depend on."""
        wide = any(own.bandwidth is not None for p in self.points for own in self._settings(p))
        points = [Point(point.values, setting_record(point.setting)) for point in self.points]
        return as_record(
            {
                "draws": self.draws,
                "seed": self.seed,
                "file": None if self.paths is None else fingerprint(self.paths, delay=wide),
                "setting or sweep": {"parameters": self.parameters, "points": points},
                "methods": [entrant.record() for entrant in self.entrants],
            }
        )


def _read_sweep(sweep: Any, base: dict[str, Any], folder: Path) -> tuple[list[str], list[Point]]:
    if sweep is None:
        return [], [Point([], base)]
    sweep = check_table("[sweep]", sweep, [*_PARAMETERS, "case"])
    if not sweep:
        raise ValueError("[sweep] is empty; list a parameter's values, or leave the table out")
    axes = []
    for name, values in sweep.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f"sweep.{name} must list at least one value, not {values!r}")
        axis = [
            _read_case(v, folder) if name == "case" else _read_value(name, v, folder)
            for v in values
        ]
        shown = [value for value, _ in axis]
        if any(shown.count(value) > 1 for value in shown):
            raise ValueError(f"sweep.{name} lists the same value twice")
        axes.append(axis)
    points = [
        Point(
            [shown for shown, _ in choice],
            base | {k: v for _, own in choice for k, v in own.items()},
        )
        for choice in itertools.product(*axes)
    ]
    return list(sweep), points


def _read_value(name: str, value: Any, folder: Path) -> tuple[Any, dict[str, Any]]:
    """The value as it is shown, and the change to the setting."""
    change = read_setting(
        "[sweep]", {name: value if name == "objective" else as_record(value)}, folder
    )
    return shown_setting(change)[name], change


def _read_case(value: Any, folder: Path) -> tuple[str, dict[str, Any]]:
    given = check_table("sweep.case", value, ["label", *_PARAMETERS])
    label = given.pop("label", None)
    changes = {k: _read_value(k, v, folder)[1][k] for k, v in given.items()}
    return str(label or ", ".join(f"{k}={v}" for k, v in shown_setting(changes).items())), changes
