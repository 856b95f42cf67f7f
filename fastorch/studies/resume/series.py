"""Naming one method's draws at one point by all that they depend on.

So work is found again wherever a grown study lists it, and is never taken for other work.
"""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from fastorch.config.read_setting import CODE_KEYS
from fastorch.config.setting import Setting
from fastorch.config.tables import as_record
from fastorch.config.user_code import FileFunction
from fastorch.studies.plan.settings import as_released, setting_record
from fastorch.studies.plan.study import Study

DEFAULTS = asdict(Setting())


def series_of(plan: Study, point: int, method: int) -> str:
    """Two functions in memory may look alike and differ in what they close over, so those are
    known by the method's label too, and in a setting by the point's values."""
    at, entrant = plan.points[point], plan.entrants_at[point][method]
    given = [entrant.method, *map(entrant.setting.get, CODE_KEYS)]
    given += [v for k, v in entrant.options.items() if callable(entrant.method) or k != "model"]
    marks: list[Any] = []
    if not _is_plain([*map(at.setting.get, CODE_KEYS)]):
        marks = [entrant.label, at.values]
    elif not _is_plain(given):
        marks = [entrant.label]
    # As they were read: beside a table or "fama", a default that is given differs from none given.
    task = plan.task(point, method, 0, 0)
    drawn, own = (as_record(setting_record(vars(s))) for s in (task.drawn, task.setting))
    return _digest(drawn, as_released(entrant.record()) | {"setting": own}, marks)


def numbered_series(configuration: dict[str, Any]) -> dict[str, str]:
    """For a folder of version 1, whose files go by the numbers of their point and method."""
    return {
        _digest(point["setting"], method, [method["label"], point["values"]][:marks]): f"{p}-{m}"
        for p, point in enumerate(configuration["setting or sweep"]["points"])
        for m, method in enumerate(configuration["methods"])
        for marks in range(3)
    }


def _is_plain(value: Any) -> bool:
    """Whether its record says all about it."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | FileFunction | None)


def _digest(setting: dict[str, Any], method: dict[str, Any], marks: list[Any]) -> str:
    # The point decides the channels, and the method's own setting the rest.
    settings = [
        {key: value for key, value in own.items() if value != DEFAULTS[key]}
        for own in (setting, setting | method["setting"])
    ]
    text = json.dumps([settings, method["method"], method["options"], method["chunk"], marks])
    whole = json.loads(text, parse_float=lambda x: int(v) if (v := float(x)).is_integer() else v)
    return hashlib.sha256(json.dumps(whole, sort_keys=True).encode()).hexdigest()[:16]
