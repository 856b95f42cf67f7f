"""Naming a series, which is one method's draws at one point, by a digest of all it depends on.

Stored work is then found wherever a grown study lists it, and is never taken for other work.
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
    """Return the name of a method's series at a point.

    Two functions in memory may look alike and differ in what they close over. So the name then
    depends on the method's label too, and for a function in the point's setting, on its values.
    """
    at, study_method = plan.points[point], plan.methods_at[point][method]
    given = [study_method.method, *map(study_method.setting.get, CODE_KEYS)]
    given += [
        v for k, v in study_method.options.items() if callable(study_method.method) or k != "model"
    ]
    marks: list[Any] = []
    if not _is_plain([*map(at.setting.get, CODE_KEYS)]):
        marks = [study_method.label, at.values]
    elif not _is_plain(given):
        marks = [study_method.label]
    # Use the settings as read: with a table or "fama", giving a default differs from omitting it.
    task = plan.task(point, method, 0, 0)
    drawn, changed = (as_record(setting_record(vars(s))) for s in (task.drawn, task.setting))
    return _digest(drawn, as_released(study_method.record()) | {"setting": changed}, marks)


def numbered_series(configuration: dict[str, Any]) -> dict[str, str]:
    """Map each series' name to "POINT-METHOD", which names its files in a folder of version 1."""
    return {
        _digest(point["setting"], method, [method["label"], point["values"]][:marks]): f"{p}-{m}"
        for p, point in enumerate(configuration["setting or sweep"]["points"])
        for m, method in enumerate(configuration["methods"])
        for marks in range(3)
    }


def _is_plain(value: Any) -> bool:
    """Whether the value's record describes it completely."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | FileFunction | None)


def _digest(setting: dict[str, Any], method: dict[str, Any], marks: list[Any]) -> str:
    # The point decides the channels, and the method's setting decides the rest.
    settings = [
        {key: value for key, value in keys.items() if value != DEFAULTS[key]}
        for keys in (setting, setting | method["setting"])
    ]
    text = json.dumps([settings, method["method"], method["options"], method["chunk"], marks])
    whole = json.loads(text, parse_float=lambda x: int(v) if (v := float(x)).is_integer() else v)
    return hashlib.sha256(json.dumps(whole, sort_keys=True).encode()).hexdigest()[:16]
