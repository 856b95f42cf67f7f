"""Saving and restoring paths, and channels by port, in fastorch's own formats."""

import csv
import hashlib
import io
import re
from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np
import torch

from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.channels.records import is_built_in_channel, record_of
from fastorch.io.files import PathLike, check_suffix, naming, write_bytes
from fastorch.io.reading.source import Labelled
from fastorch.io.store.archives import SUFFIXES, Arrays, write_arrays
from fastorch.io.store.port_tables import port_columns, ports_from_arrays, ports_to_arrays
from fastorch.tensors import plain_values, widen

PATHS_FORMAT, SOLUTION_FORMAT = "fastorch-paths", "fastorch-solution"
CHANNELS_FORMAT = "fastorch-channels"
VERSIONS = {PATHS_FORMAT: 2, CHANNELS_FORMAT: 1, SOLUTION_FORMAT: 5}
MODEL = "model"
"""The array whose shape gives the batch, in a solution for the user's function or class."""
PATHS_SUFFIXES = (".csv", *SUFFIXES)
COSINES = ("arrival_x", "arrival_y", "departure_x", "departure_y")
FORMULA = re.compile(r"'*[=+@-](?!\d+$)")
"""The start of a label that a spreadsheet would run. In a table it gets an apostrophe before it."""


def save_paths(paths: Paths, path: PathLike) -> None:
    """Write paths, with any delays, to .csv, .npz or .mat.

    Raises:
        ValueError: for any other suffix or kind of channel.

    Examples:
        >>> from tempfile import mkdtemp
        >>> ft.save_paths(ft.random_paths(3), file := mkdtemp() + "/paths.csv")
        >>> ft.load_paths(file).shape
        torch.Size([3, 2, 5])
    """
    _check_kind("paths", paths, Paths)
    save_labelled(Labelled(paths), path)


def save_channels(channels: PortChannels, path: PathLike) -> None:
    """Write channels by port, with any places, to .csv, .npz or .mat.

    Raises:
        ValueError: for any other suffix or kind of channel.

    Examples:
        >>> from tempfile import mkdtemp
        >>> table = ft.PortChannels([[[1, 3j, -2]]], places=[0, 0.4, 1])
        >>> ft.save_channels(table, file := mkdtemp() + "/rail.mat")
        >>> ft.load_channels(file).values.equal(table.values)
        True
    """
    _check_kind("channels", channels, PortChannels)
    save_labelled(Labelled(channels), path)


def _check_kind(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        hints: dict[type, str] = {Paths: "use save_paths", PortChannels: "use save_channels"}
        raise ValueError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}; "
            + hints.get(type(value), "the file comes second")
        )


def save_labelled(labelled: Labelled, path: PathLike) -> None:
    """Write paths or channels by port, with their labels, to .csv, .npz or .mat."""
    if check_suffix("the output file", path, PATHS_SUFFIXES) == ".csv":
        write_bytes(path, _as_table(labelled).encode())
        return
    kind, names = PATHS_FORMAT, ["samples", "users", "frequency"]
    if isinstance(labelled.paths, PortChannels):
        kind, names = CHANNELS_FORMAT, [*names, "ports", "bs_ports"]
    about = {name: getattr(labelled, name) for name in names}
    write_arrays(path, paths_to_arrays(labelled.paths), kind, VERSIONS[kind], **about)


def as_cells(labels: Sequence[str] | None, count: int) -> list[str]:
    """Return the labels as cells that a spreadsheet takes as text, or else 0 to `count` − 1."""
    return ["'" * bool(FORMULA.match(label)) + label for label in labels or map(str, range(count))]


def _as_table(labelled: Labelled) -> str:
    """Return CSV text with a row for every path or entry, padding included, at full precision."""
    batch = labelled.paths.detach().to("cpu").as_batch()
    labels = {"sample": labelled.samples, "user": labelled.users}
    if isinstance(batch, PortChannels):
        labels |= {"antenna": labelled.bs_ports, "port": labelled.ports}
        columns = port_columns(batch)
    else:
        columns = _path_columns(batch)
    cells = list(map(as_cells, labels.values(), batch.shape))
    skip = 0 if labelled.paths.batched else 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*labels, *columns][skip:])
    values = [column.flatten().tolist() for column in columns.values()]
    for index, *numbers in zip(np.ndindex(*batch.shape), *values, strict=True):
        writer.writerow([*map(getitem, cells, index), *numbers][skip:])
    return text.getvalue()


def _path_columns(batch: Paths) -> dict[str, torch.Tensor]:
    columns = {"gain_re": batch.gain.real, "gain_im": batch.gain.imag}
    if batch.planar:
        cosines = (*batch.arrival.unbind(-1), *batch.departure.unbind(-1))
        columns |= dict(zip(COSINES, cosines, strict=True))
    else:
        columns |= {"aoa_rad": batch.aoa, "aod_rad": batch.aod}
    if batch.delay is not None:
        columns["delay_s"] = batch.delay
    return columns


def paths_to_arrays(paths: Paths | PortChannels) -> Arrays:
    """Return the named arrays that store paths, or channels by port."""
    if isinstance(paths, PortChannels):
        return ports_to_arrays(paths)
    names = ["gain", "arrival", "departure"] if paths.planar else ["gain", "aoa", "aod"]
    names += ["delay"] * (paths.delay is not None)
    return {name: getattr(paths, name).numpy(force=True) for name in names}


def from_arrays(path: PathLike, arrays: Arrays) -> Paths | PortChannels:
    """The reverse of `paths_to_arrays`. `path` names the file in messages."""
    with naming(path):
        if MODEL in arrays:
            raise ValueError(
                "its channel is a function or a class, with no paths; open it with load_solution"
            )
        return ports_from_arrays(arrays) if "H" in arrays else paths_from_arrays(path, arrays)


def paths_from_arrays(path: PathLike, arrays: Arrays) -> Paths:
    """Rebuild `Paths` from their named arrays. `path` names the file in messages."""
    planar = "arrival" in arrays
    names = ("gain", "arrival", "departure") if planar else ("gain", "aoa", "aod")
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"{path} lacks {', '.join(missing)}; is it complete?")
    with naming(path):
        gain, arrival, departure = (arrays[name] for name in names)
        make = Paths.from_cosines if planar else Paths
        return make(gain, arrival, departure, delay=arrays.get("delay"))


def fingerprint(paths: Any, *, delay: bool = False) -> str:
    """A digest of the values, so that a run notices when its input channels have changed.

    Delays count only with `delay`, for a run whose results depend on them.
    """
    if not is_built_in_channel(paths):
        record = record_of(paths)
        values = repr([record.name, list(record.data), plain_values(record.attributes)]).encode()
        values += b"".join(widen(t).numpy(force=True).tobytes() for t in record.data.values())
    else:
        arrays = paths_to_arrays(paths.to(torch.float64))
        values = b"".join(a.tobytes() for name, a in arrays.items() if delay or name != "delay")
        if isinstance(paths, PortChannels):  # the same numbers may be x, y or the base station's
            values += " ".join(arrays).encode()
    return hashlib.sha256(str(paths.shape).encode() + values).hexdigest()
