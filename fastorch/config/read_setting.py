"""Reading a setting's keys, for studies, training and the command line."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from fastorch.config.setting import NO_CHANNEL, Setting
from fastorch.config.tables import as_record
from fastorch.config.user_code import import_function
from fastorch.errors import check_choice, check_table
from fastorch.geometry.variable_records import variable_table
from fastorch.geometry.variables import Variable
from fastorch.objectives.registry import OBJECTIVES, from_record

CODE_KEYS = ("objective", "channel", "data", "subject_to", "rates")
"""The keys that may hold functions once they are read. All others hold plain values."""
_OTHER_VALUES = {
    "data": "; give numbers as constants",
    "channel": f'; a problem without one has channel = "{NO_CHANNEL}"',
    "rates": "; the rate that least-power must reach is the key rate",
}


def read_setting(where: str, values: Any, folder: Path) -> dict[str, Any]:
    """Return the checked keys of a `Setting`, with any "file.py:function" loaded from `folder`."""
    setting = check_table(where, values, Setting)
    if isinstance(objective := setting.get("objective"), str) and ":" in objective:
        setting["objective"] = import_function("objective", objective, folder)
    elif isinstance(objective, Mapping):  # its name, and its own arguments
        setting["objective"] = _objective_with_arguments(dict(objective), folder)
    for key in ("channel", "data", "rates"):
        given = setting.get(key)
        if not (
            given is None or (key == "channel" and isinstance(given, str) and given == NO_CHANNEL)
        ):
            setting[key] = _function(key, given, folder)
    if (given := setting.get("subject_to")) is not None:
        listed = given if isinstance(given, list | tuple) else [given]
        setting["subject_to"] = [_function("subject_to", entry, folder) for entry in listed] or None
    for key in ("variables", "constants"):
        if (given := setting.get(key)) is not None:
            setting[key] = _named(key, given) or None
    return setting


def _objective_with_arguments(table: dict[str, Any], folder: Path) -> Any:
    """Build the objective from a table of its name, built-in or a class's, and its arguments."""
    name = table.pop("name", None)
    if isinstance(name, str) and ":" in name:
        return partial(import_function("objective", name, folder), **table)
    return from_record(check_choice("objective name", name, OBJECTIVES), **table)


def _function(key: str, given: Any, folder: Path) -> Callable[..., Any]:
    if callable(given):
        return given
    if not (isinstance(given, str) and ":" in given):
        raise ValueError(
            f'{key} must name a function, as "file.py:function" or "module:function" do, not '
            f"{given!r}" + _OTHER_VALUES.get(key, "")
        )
    names = {"data": "data function", "subject_to": "constraint", "rates": "rates function"}
    return import_function(names.get(key, key), given, folder)


def _named(key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{key} must be a table of names and values, not {given!r}")
    return as_record(
        {
            n: variable_table(value) if isinstance(value, Variable) else value
            for n, value in given.items()
        }
    )
