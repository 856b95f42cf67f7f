"""A study's settings as labels and as records, although some keys hold functions."""

from typing import Any

from fastorch.calls import name_of
from fastorch.config.read_setting import CODE_KEYS
from fastorch.config.setting import FIXED_KEYS, LINE, NO_CHANNEL
from fastorch.config.user_classes import objective_from
from fastorch.objectives.base import Objective
from fastorch.objectives.registry import label_of, resolve, to_record
from fastorch.studies.resume.fingerprints import identity

_LABEL_KEYS = ("quantity", "unit")
"""Keys that only label the results. They change no number, so a study may resume with others."""


def shown_setting(setting: dict[str, Any]) -> dict[str, Any]:
    """Return the setting with its functions and tables as text, for labels."""
    return {key: _shown(key, value) for key, value in setting.items()}


def _shown(key: str, value: Any) -> Any:
    if key == "objective" and not isinstance(value, str):
        objective = resolve(objective_from(value))
        record = {key: entry for key, entry in to_record(objective).items() if key != "name"}
        arguments = {} if objective.callees else record.get("attributes", record)
        return label_of(objective) + (f" ({_pairs(arguments)})" if arguments else "")
    if key in (*CODE_KEYS, "variables", "constants") and (value is None or value == NO_CHANNEL):
        return "none"
    if key in CODE_KEYS and key != "objective":
        return ", ".join(map(name_of, value if key == "subject_to" else [value]))
    if key == "bs_arrays" and isinstance(value, list):
        return " + ".join(_pairs({"": array}) for array in value)
    return _pairs(value) if key in ("variables", "constants") else value


def _pairs(table: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} ({_pairs(value)})".lstrip() if isinstance(value, dict) else f"{key}={value}"
        for key, value in table.items()
    )


def setting_record(setting: dict[str, Any]) -> dict[str, Any]:
    """Return the setting in a form that JSON can hold, with fingerprints in place of code."""
    lines = {key: True for key in FIXED_KEYS if setting.get(key) == LINE}
    return {
        key: _identity(value) if key in CODE_KEYS else value
        for key, value in (setting | lines).items()
        if key not in _LABEL_KEYS
    }


def _identity(value: Any) -> Any:
    if isinstance(value, Objective) and value.callees:  # its other attributes come and go with use
        return [*(identity(callee.function) for callee in value.callees), value.sign]
    return as_released(identity(value))


def as_released(record: Any) -> Any:
    """Drop from a record the unset `FluidArray` fields that early releases did not have.

    Arrays among a solver's options are recorded field by field, so a study stored before those
    fields existed would otherwise seem to have changed.
    """
    match record:
        case ["FluidArray", dict(fields)]:
            later = [key for key in ("origin", "places", "feeds") if fields.get(key) is None]
            return ["FluidArray", {key: v for key, v in fields.items() if key not in later}]
        case list():
            return [*map(as_released, record)]
        case dict():
            return {key: as_released(value) for key, value in record.items()}
    return record
