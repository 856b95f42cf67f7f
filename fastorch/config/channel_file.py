"""The channels that a configuration's `file` names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastorch.channels.base import Channel
from fastorch.channels.capabilities import member_shape
from fastorch.io.load import read_source
from fastorch.io.reading.source import Labelled
from fastorch.samples import CREDIT, SAMPLES, sample_file


def read_file(file: Any, folder: Path) -> Channel | None:
    """Return the batch of channels that `file` gives, or None if `file` is None."""
    return read_with_reading(file, folder)[0]


def read_with_reading(file: Any, folder: Path) -> tuple[Channel | None, str]:
    """Like `read_file`, with the lines that say how it was read, which are empty without a path.

    `file` is a path from `folder`, a table of `path` and reading options, or a channel itself.
    """
    if file is None or (isinstance(file, Channel) and not member_shape(file)):
        return None if file is None else file.as_batch(), ""
    options = dict(file) if isinstance(file, Mapping) else {"path": file}
    path = options.pop("path", None)
    if not isinstance(path, str | Path):
        raise ValueError(
            'file must be a path in quotes, a table such as {path = "a.mat", axis_order = "lu"}, '
            f"or a Paths, PortChannels or other channel that is no Ensemble, not {file!r}"
        )
    read = read_file_or_sample(path, folder, options)
    return read.paths.as_batch(), read.reading


def read_file_or_sample(
    path: str | Path, folder: Path, options: dict[str, Any], spare: tuple[str, ...] = ()
) -> Labelled[Any]:
    """Read `path` from `folder`. If nothing is there, the path may be the name of a sample."""
    if path not in SAMPLES or (folder / path).exists():
        return read_source(path if folder == Path() else folder / path, options, spare)
    read = read_source(sample_file(str(path)), options, spare)
    origin = f"This is the sample {path!r} that ships with fastorch ({CREDIT})."
    return replace(read, reading=f"{origin}\n{read.reading}")
