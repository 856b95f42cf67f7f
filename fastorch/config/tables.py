"""Reading a configuration, and comparing it with the one that a run has stored."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastorch.io.files import PathLike
from fastorch.io.text import read_toml


def read_config(source: PathLike | Mapping[str, Any], name: str) -> tuple[dict[str, Any], Path]:
    """A TOML file's or a mapping's values, and the folder that their file names are relative to.

    The key `name` defaults to the file's stem, or for a mapping to the given `name`.
    """
    if isinstance(source, Mapping):
        values, folder = {"name": name, **source}, Path()
    elif isinstance(source, str | Path):
        values, folder = {"name": Path(source).stem, **read_toml(source)}, Path(source).parent
    else:
        raise ValueError(
            f"config must be a TOML file's path or a dict, not {type(source).__name__}"
        )
    given = values["name"]
    if not isinstance(given, str) or given in ("", ".", "..") or set(given) & set("/\\"):
        raise ValueError(f"name must be usable as a folder's name, not {given!r}")
    return values, folder


def run_folder(name: str, out: PathLike | None) -> Path:
    """Return a run's output folder: `out`, or by default runs/`name`."""
    return Path("runs", name) if out is None else Path(out)


def as_record(values: Any) -> Any:
    """A configuration as it reads back from JSON, so that a stored one can be compared with it."""

    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return vars(value)
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, Path):
            return str(value)
        raise ValueError(f"a configuration holds numbers, text, lists and tables, not {value!r}")

    return json.loads(json.dumps(values, default=plain))


def differences(stored: Any, wanted: Any, name: str) -> list[str]:
    """The dotted names of the innermost keys at which two records differ."""
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        return [name] * (stored != wanted)
    return [
        found
        for key in stored | wanted
        for found in differences(stored.get(key), wanted.get(key), f"{name}.{key}")
    ]


def refuse_changes(folder: Path, changed: list[str], remedy: str = "") -> None:
    """Raise if any keys have `changed` since the run in `folder`. `remedy` starts the advice."""
    if changed:
        raise ValueError(
            f"{folder} holds a run with a different {', '.join(changed)}, which is left as it is; "
            f"{remedy}choose another name or output folder, or delete that one"
        )
