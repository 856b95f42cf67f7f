"""The points of a study: every combination of the swept settings and methods' options."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from fastorch.config.read_setting import CODE_KEYS, read_setting
from fastorch.config.setting import Setting
from fastorch.config.tables import as_record
from fastorch.errors import check_table
from fastorch.studies.plan.settings import shown_setting

SETTINGS = [field.name for field in fields(Setting)]
CONSTANT = "constants."
"""The prefix that makes one constant an axis of the sweep, as in "constants.NAME"."""


@dataclass(frozen=True)
class Point:
    """One combination of the swept values."""

    values: list[Any]
    """The value of each swept parameter; for a `case`, its label."""
    setting: dict[str, Any]
    options: dict[str, Any]
    """The swept options. They go to each method that takes them and does not set them itself."""


@dataclass(frozen=True)
class Sweep:
    """A study's swept parameters, and all combinations of their values."""

    axes: dict[str, list[str]]
    """Each swept parameter, with the keys that it sets: itself, or those of the cases."""
    points: list[Point]


def read_sweep(sweep: Any, base: dict[str, Any], options: list[str], folder: Path) -> Sweep:
    """Expand `[sweep]` over the `base` setting. `options` are the methods' that it may set."""
    if sweep is None:
        return Sweep({}, [Point([], base, {})])
    keys = list(dict.fromkeys([*SETTINGS, *options]))
    sweep = _with_constants_apart(sweep)
    constants = [CONSTANT + name for name in base.get("constants") or ()]
    sweep = check_table("[sweep]", sweep, [*keys, *constants, "case"])
    if not sweep:
        raise ValueError("[sweep] is empty; list a parameter's values, or leave the table out")
    axes = {}
    for name, values in sweep.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f"sweep.{name} must list at least one value, not {values!r}")
        axes[name] = [
            _read_case(v, keys, folder) if name == "case" else _read_value(name, v, folder)
            for v in values
        ]
        shown = [value for value, _ in axes[name]]
        if any(shown.count(value) > 1 for value in shown):
            raise ValueError(f"sweep.{name} lists the same value twice")
    points = []
    for choice in itertools.product(*axes.values()):
        changes = merged(*(change for _, change in choice))
        setting = {key: changes.pop(key) for key in list(changes) if key in SETTINGS}
        points.append(Point([shown for shown, _ in choice], merged(base, setting), changes))
    sets = {name: sorted({k for _, change in axis for k in change}) for name, axis in axes.items()}
    return Sweep(sets, points)


def merged(*settings: dict[str, Any]) -> dict[str, Any]:
    """Merge settings. Later keys replace earlier ones, but constants are replaced one by one."""
    whole = {key: value for setting in settings for key, value in setting.items()}
    constants = {n: v for setting in settings for n, v in (setting.get("constants") or {}).items()}
    return whole | {"constants": constants} if constants else whole


def _with_constants_apart(sweep: Any) -> Any:
    """Give each constant its own key, since TOML reads `constants.name` as a nested table."""
    if not (isinstance(sweep, Mapping) and isinstance(sweep.get("constants"), Mapping)):
        return sweep
    apart = {CONSTANT + name: values for name, values in sweep["constants"].items()}
    return {
        name: values
        for key, value in sweep.items()
        for name, values in (apart if key == "constants" else {key: value}).items()
    }


def _read_value(name: str, value: Any, folder: Path) -> tuple[Any, dict[str, Any]]:
    """Return a swept value as it is shown, and the change that it makes."""
    if name.startswith(CONSTANT):
        return as_record(value), {"constants": {name.removeprefix(CONSTANT): as_record(value)}}
    if name in (*CODE_KEYS, "variables", "constants"):
        change = read_setting("[sweep]", {name: value}, folder)
    else:
        change = {name: as_record(value)}
    return shown_setting(change)[name], change


def _read_case(value: Any, keys: list[str], folder: Path) -> tuple[str, dict[str, Any]]:
    given = check_table("sweep.case", value, ["label", *keys])
    label = given.pop("label", None)
    changes = {k: _read_value(k, v, folder)[1][k] for k, v in given.items()}
    return str(label or ", ".join(f"{k}={v}" for k, v in shown_setting(changes).items())), changes
