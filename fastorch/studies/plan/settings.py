"""A study's settings as labels and as records, although some keys hold functions."""

from typing import Any

from fastorch.calls import name_of
from fastorch.config.read_setting import CODE_KEYS
from fastorch.config.setting import HOLDS, LINE
from fastorch.config.user_classes import objective_from
from fastorch.objectives.base import Objective
from fastorch.objectives.registry import label_of, resolve, to_record
from fastorch.studies.resume.fingerprints import identity

_WORDING = ("quantity", "unit")
"""They change no number, so a study may resume with others."""


def shown_setting(setting: dict[str, Any]) -> dict[str, Any]:
    """With functions and tables as text, for labels."""
    return {key: _shown(key, value) for key, value in setting.items()}


def _shown(key: str, value: Any) -> Any:
    if key == "objective" and not isinstance(value, str):
        goal = resolve(objective_from(value))
        record = {key: entry for key, entry in to_record(goal).items() if key != "name"}
        arguments = {} if goal.callees else record.get("attributes", record)
        return label_of(goal) + (f" ({_pairs(arguments)})" if arguments else "")
    if key in ("channel", "data", "subject_to", "variables", "constants") and value is None:
        return "none"
    if key in ("channel", "data", "subject_to"):
        return ", ".join(map(name_of, value if key == "subject_to" else [value]))
    if key == "bs_arrays" and isinstance(value, list):
        return " + ".join(_pairs({"": own}) for own in value)
    return _pairs(value) if key in ("variables", "constants") else value


def _pairs(table: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} ({_pairs(own)})".lstrip() if isinstance(own, dict) else f"{key}={own}"
        for key, own in table.items()
    )


def setting_record(setting: dict[str, Any]) -> dict[str, Any]:
    """With functions in a form that JSON keeps, and that changes with their code."""
    lines = {key: True for key in HOLDS if setting.get(key) == LINE}
    return {
        key: _identity(value) if key in CODE_KEYS else value
        for key, value in (setting | lines).items()
        if key not in _WORDING
    }


def _identity(value: Any) -> Any:
    if isinstance(value, Objective) and value.callees:  # its other attributes come and go with use
        return [*(identity(callee.function) for callee in value.callees), value.sign]
    return as_released(identity(value))


def as_released(record: Any) -> Any:
    """Arrays among a solver's options are recorded field by field. Those that came after the first
    studies were stored count only where they are set."""
    match record:
        case ["FluidArray", dict(own)]:
            later = [key for key in ("origin", "places") if own.get(key) is None]
            return ["FluidArray", {key: v for key, v in own.items() if key not in later}]
        case list():
            return [*map(as_released, record)]
        case dict():
            return {key: as_released(own) for key, own in record.items()}
    return record
