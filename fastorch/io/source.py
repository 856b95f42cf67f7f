"""The channels that a configuration's `file` names."""

from pathlib import Path
from typing import Any

from fastorch.channels.paths import Paths
from fastorch.io.paths import load_paths


def read_file(file: Any, folder: Path) -> Paths | None:
    if not isinstance(file, str | Path | Paths | None):
        raise ValueError(f"file must be a path in quotes, or a Paths, not {file!r}")
    if file is None:
        return None
    return (file if isinstance(file, Paths) else load_paths(folder / file)).as_batch()
