"""Paths in and out of files."""

import hashlib

import torch

from fastorch.channels.paths import Paths
from fastorch.errors import warn
from fastorch.io.archives import SUFFIXES, Arrays, read_arrays, restore, write_arrays
from fastorch.io.files import PathLike, check_suffix, existing_file
from fastorch.io.table import Labelled, read_table, write_table

PATHS_FORMAT, SOLUTION_FORMAT = "fastorch-paths", "fastorch-solution"
VERSIONS = {PATHS_FORMAT: 1, SOLUTION_FORMAT: 2}


def load_paths(path: PathLike) -> Paths:
    """Read a path table, or an .npz or .mat file; docs/channels.md gives the formats.

    A table without a `sample` column gives unbatched paths. A warning names blocked users.
    """
    return load_labelled(path).paths


def load_labelled(path: PathLike) -> Labelled:
    suffix = existing_file(path).suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ValueError(f"{path} is a spreadsheet; save it as CSV")
    if suffix == ".json":
        raise ValueError(f"{path} is not a path table; from_nist_qd reads NIST Q-D output")
    if suffix in SUFFIXES:
        arrays = read_arrays(path)
        if "fastorch-" in str(arrays.get("header")):
            restore(path, arrays, VERSIONS)
        labelled = Labelled(paths_from_arrays(path, arrays))
    else:
        labelled = read_table(path)
    report_blocked(labelled)
    return labelled


def save_paths(paths: Paths, path: PathLike) -> None:
    """Write paths to .csv, .npz or .mat."""
    if not isinstance(paths, Paths):
        raise ValueError(
            f"paths must be a Paths, not {type(paths).__name__}; the file comes second"
        )
    if check_suffix("the output file", path, (".csv", *SUFFIXES)) == ".csv":
        write_table(path, paths)
    else:
        write_arrays(path, paths_to_arrays(paths), PATHS_FORMAT, VERSIONS[PATHS_FORMAT])


def paths_to_arrays(paths: Paths) -> Arrays:
    names = ("gain", "arrival", "departure") if paths.planar else ("gain", "aoa", "aod")
    return {name: getattr(paths, name).numpy(force=True) for name in names}


def paths_from_arrays(path: PathLike, arrays: Arrays) -> Paths:
    found = {name.lower(): array for name, array in arrays.items()}
    planar = "arrival" in found
    names = ("gain", "arrival", "departure") if planar else ("gain", "aoa", "aod")
    if missing := [name for name in names if name not in found]:
        hint = "; from_sionna reads Sionna's arrays" if "theta_t" in found else ""
        raise ValueError(
            f"{path} lacks {', '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}{hint}"
        )
    try:
        return (Paths.from_cosines if planar else Paths)(*(found[name] for name in names))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def report_blocked(labelled: Labelled) -> None:
    blocked = labelled.paths.as_batch().blocked.nonzero().tolist()
    if not blocked:
        return
    names = [
        f"user {labelled.users[user] if labelled.users else user}"
        + f" in sample {labelled.samples[sample] if labelled.samples else sample}"
        * (len(labelled.paths) > 1)
        for sample, user in blocked[:8]
    ]
    more = f" and {len(blocked) - 8} more" if len(blocked) > 8 else ""
    warn(f"blocked users have no path and add nothing to the capacity: {', '.join(names)}{more}")


def fingerprint(paths: Paths) -> str:
    """A digest of the values, so that a run notices when its input file has changed."""
    arrays = paths_to_arrays(paths.to(torch.float64)).values()
    return hashlib.sha256(
        str(paths.shape).encode() + b"".join(a.tobytes() for a in arrays)
    ).hexdigest()
