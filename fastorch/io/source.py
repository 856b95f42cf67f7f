"""The channels that a configuration's `file` names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastorch.channels.paths import Paths
from fastorch.io.load import load_paths


def read_file(file: Any, folder: Path) -> Paths | None:
    """`file` is a path, a table of `path` and reading options, a `Paths`, or None."""
    if file is None or isinstance(file, Paths):
        return None if file is None else file.as_batch()
    options = dict(file) if isinstance(file, Mapping) else {"path": file}
    path = options.pop("path", None)
    if not isinstance(path, str | Path):
        raise ValueError(
            'file must be a path in quotes, a table such as {path = "a.mat", axis_order = "lu"}, '
            f"or a Paths, not {file!r}"
        )
    return load_paths(folder / path, **options).as_batch()
