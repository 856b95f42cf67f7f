"""A folder's study.json: what it holds, and whether a study may carry on there."""

import json
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from fastorch import __version__
from fastorch.config.tables import differences, refuse_changes
from fastorch.errors import warn
from fastorch.io.files import write_bytes
from fastorch.io.store.channels import fingerprint
from fastorch.io.text import read_text
from fastorch.studies.output.selection import remove_optional
from fastorch.studies.plan.study import Study
from fastorch.studies.resume.series import DEFAULTS, numbered_series

MANIFEST = "study.json"
_VERSION = 2
_LIBRARIES = ("torch", "numpy", "scipy", "numba", "cvxpy", "cvxpylayers", "scs")
_SWEEP = "setting or sweep"

Record = dict[str, Any]


def open_manifest(plan: Study, folder: Path) -> tuple[Record, Callable[[], None]]:
    """Return the study's manifest, and a function that writes it to the folder.

    Raises `ValueError` if the study contradicts the one that last ran there.
    """
    file, record = folder / MANIFEST, plan.record()
    versions = {"fastorch": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # cvxpylayers does not install everywhere
            versions[name] = metadata.version(name)
    manifest: Record = {
        "format": "fastorch-study",
        "version": _VERSION,
        "configuration": record,
        "versions": versions,
        "numbered": {},
    }
    if plan.reading:  # it is for people, and so is never compared with the stored one
        manifest["reading"] = plan.reading
    stored: Record = {}
    before = record
    if file.exists():
        stored = _read(file)
        before = stored["configuration"]
        if plan.paths is not None:
            # Once a study has had a wide band, delays count in the file's fingerprint for good.
            narrow, wide = (fingerprint(plan.paths, delay=delay) for delay in (False, True))
            if before["file"] == wide:
                record["file"] = wide
            elif before["file"] == narrow:
                before = before | {"file": record["file"]}
        changed = [key for key in ("seed", "file") if before[key] != record[key]]
        changed += _changed_settings(before[_SWEEP], record[_SWEEP], plan.axes)
        methods = _changed_methods(before, record)
        remedy = "give a changed method a new label, or " * bool(methods and not changed)
        refuse_changes(folder, changed + methods, remedy)
        if stored["versions"] != versions:
            warn(f"{folder} was begun with other library versions, which {MANIFEST} lists")
        manifest |= {key: stored[key] for key in ("versions", "numbered")}

    def save() -> None:
        if before != record:
            remove_optional(folder)
        if manifest != stored:
            write_bytes(file, json.dumps(manifest, indent=1).encode())

    return manifest, save


def _read(file: Path) -> Record:
    """Read a manifest, and give it the keys of the latest version."""
    try:
        stored = json.loads(read_text(file))
        if stored["version"] <= _VERSION:
            configuration = stored["configuration"]
            numbered = numbered_series(configuration)  # which also finds any key that is missing
            if stored["version"] == 1:
                stored["numbered"] = numbered
                for point in configuration[_SWEEP]["points"]:
                    point["options"] = {}
            if {"versions", "numbered"} - set(stored) or {"seed", "file"} - set(configuration):
                raise ValueError("keys are missing")
            return stored
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{file} is damaged, so the study cannot resume; use another folder"
        ) from error
    raise ValueError(f"{file} is from a later release; upgrade fastorch")


def _changed_settings(before: Record, now: Record, axes: dict[str, list[str]]) -> list[str]:
    """Return the keys of the setting that contradict the stored study.

    A swept key may take any values. Any other must keep a value that it had, and so must a case.
    """
    old, new = (
        [DEFAULTS | point["setting"] for point in sweep["points"]] for sweep in (before, now)
    )
    swept = {key for name in before["parameters"] for key in axes.get(name, ())}
    fixed = [
        key
        for key in DEFAULTS
        if key not in swept and not any(a[key] == b[key] for a in old for b in new)
    ]
    changed = [f"setting.{key}" for key in fixed]
    if before["parameters"] == now["parameters"]:
        earlier = {
            repr(point["values"]): setting | point["options"]
            for point, setting in zip(before["points"], old, strict=True)
        }
        for point, setting in zip(now["points"], new, strict=True):
            was, wanted = earlier.get(repr(point["values"])), setting | point["options"]
            for key in was | wanted if was else ():
                if key not in fixed and was and was.get(key) != wanted.get(key):
                    changed.append(f"sweep.{key}" if key in axes else f"sweep.case.{key}")
    return list(dict.fromkeys(changed))


def _changed_methods(before: Record, now: Record) -> list[str]:
    """Return what has changed under each method's label, apart from the options that are swept."""
    points = before[_SWEEP]["points"] + now[_SWEEP]["points"]
    swept = {name for point in points for name in point["options"]}

    def meaning(method: Record) -> Record:
        options = {name: value for name, value in method["options"].items() if name not in swept}
        return options | {key: method[key] for key in ("method", "setting", "chunk")}

    earlier = {method["label"]: meaning(method) for method in before["methods"]}
    return [
        name
        for method in now["methods"]
        if (label := method["label"]) in earlier
        for name in differences(earlier[label], meaning(method), f"methods.{label!r}")
    ]
