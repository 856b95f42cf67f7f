"""Paths in our own files."""

import csv
import hashlib
import io
import re
from collections.abc import Sequence

import numpy as np
import torch

from fastorch.channels.paths import Paths
from fastorch.io.archives import SUFFIXES, Arrays, write_arrays
from fastorch.io.files import PathLike, check_suffix, naming, write_bytes
from fastorch.io.reading import Labelled

PATHS_FORMAT, SOLUTION_FORMAT = "fastorch-paths", "fastorch-solution"
VERSIONS = {PATHS_FORMAT: 2, SOLUTION_FORMAT: 2}
PATHS_SUFFIXES = (".csv", *SUFFIXES)
COSINES = ("arrival_x", "arrival_y", "departure_x", "departure_y")
FORMULA = re.compile(r"'*[=+@-](?!\d+$)")
"""The start of a label that a spreadsheet would run. In a table it gets an apostrophe before it."""


def save_paths(paths: Paths, path: PathLike) -> None:
    """Write paths, with any delays, to .csv, .npz or .mat."""
    if not isinstance(paths, Paths):
        raise ValueError(
            f"paths must be a Paths, not {type(paths).__name__}; the file comes second"
        )
    save_labelled(Labelled(paths), path)


def save_labelled(labelled: Labelled, path: PathLike) -> None:
    if check_suffix("the output file", path, PATHS_SUFFIXES) == ".csv":
        write_bytes(path, _as_table(labelled).encode())
    else:
        about = {name: getattr(labelled, name) for name in ("samples", "users", "frequency")}
        arrays = paths_to_arrays(labelled.paths)
        write_arrays(path, arrays, PATHS_FORMAT, VERSIONS[PATHS_FORMAT], **about)


def as_cells(labels: Sequence[str] | None, count: int) -> list[str]:
    """Labels that a spreadsheet takes as text; or without any, the numbers up to `count`."""
    return ["'" * bool(FORMULA.match(label)) + label for label in labels or map(str, range(count))]


def _as_table(labelled: Labelled) -> str:
    """Every path, padding too, to the last digit."""
    batch = labelled.paths.detach().to("cpu").as_batch()
    columns = {"gain_re": batch.gain.real, "gain_im": batch.gain.imag}
    if batch.planar:
        cosines = (*batch.arrival.unbind(-1), *batch.departure.unbind(-1))
        columns |= dict(zip(COSINES, cosines, strict=True))
    else:
        columns |= {"aoa_rad": batch.aoa, "aod_rad": batch.aod}
    if batch.delay is not None:
        columns["delay_s"] = batch.delay
    samples, users = map(as_cells, (labelled.samples, labelled.users), batch.shape)
    skip = 0 if labelled.paths.batched else 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["sample", "user", *columns][skip:])
    values = [column.flatten().tolist() for column in columns.values()]
    for index, *numbers in zip(np.ndindex(*batch.shape), *values, strict=True):
        writer.writerow([samples[index[0]], users[index[1]], *numbers][skip:])
    return text.getvalue()


def paths_to_arrays(paths: Paths) -> Arrays:
    names = ["gain", "arrival", "departure"] if paths.planar else ["gain", "aoa", "aod"]
    names += ["delay"] * (paths.delay is not None)
    return {name: getattr(paths, name).numpy(force=True) for name in names}


def paths_from_arrays(path: PathLike, arrays: Arrays) -> Paths:
    planar = "arrival" in arrays
    names = ("gain", "arrival", "departure") if planar else ("gain", "aoa", "aod")
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"{path} lacks {', '.join(missing)}; is it whole?")
    with naming(path):
        gain, arrival, departure = (arrays[name] for name in names)
        make = Paths.from_cosines if planar else Paths
        return make(gain, arrival, departure, delay=arrays.get("delay"))


def fingerprint(paths: Paths, *, delay: bool = False) -> str:
    """A digest of the values, so that a run notices when its input file has changed.

    Delays count only with `delay`, for a run whose results depend on them.
    """
    arrays = paths_to_arrays(paths.to(torch.float64))
    values = b"".join(a.tobytes() for name, a in arrays.items() if delay or name != "delay")
    return hashlib.sha256(str(paths.shape).encode() + values).hexdigest()
