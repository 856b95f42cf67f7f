"""A study's settings, whose objective may be a name, a table, an object or a function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastorch.errors import check_choice
from fastorch.io.code import import_function
from fastorch.io.config import check_table
from fastorch.model.setting import Setting
from fastorch.objectives.registry import OBJECTIVES, from_record, resolve, to_record
from fastorch.studies.identity import identity


def read_setting(where: str, values: Any, folder: Path) -> dict[str, Any]:
    setting = check_table(where, values, Setting)
    if isinstance(objective := setting.get("objective"), str) and ":" in objective:
        setting["objective"] = import_function("objective", objective, folder)
    elif isinstance(objective, Mapping):  # its name, and its own arguments
        check_choice("objective name", objective.get("name"), OBJECTIVES)
        setting["objective"] = from_record(**objective)
    return setting


def _is_named(setting: dict[str, Any]) -> bool:
    return isinstance(setting.get("objective", ""), str)


def shown_setting(setting: dict[str, Any]) -> dict[str, Any]:
    """With the objective as text, for labels."""
    if _is_named(setting):
        return setting
    record = to_record(resolve(setting["objective"]))
    name = record.pop("name")
    arguments = ", ".join(f"{key}={value}" for key, value in record.items())
    text = record.get("function") or (f"{name} ({arguments})" if arguments else name)
    return setting | {"objective": text}


def setting_record(setting: dict[str, Any]) -> dict[str, Any]:
    """With the objective in a form that JSON keeps, and that changes with its code."""
    return (
        setting if _is_named(setting) else setting | {"objective": identity(setting["objective"])}
    )
