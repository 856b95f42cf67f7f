"""Reads and writes pilots in .npz and .mat files."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.estimation.pilots import FORMAT, VERSION, Pilots, check_pilots
from fastorch.geometry.arrays import FixedArray
from fastorch.io.files import PathLike, check_suffix, naming
from fastorch.io.reading.source import Source
from fastorch.io.store.archives import SUFFIXES, Arrays, read_arrays, restore

_NAMES = ("measured", "probes", "pilot_snr_db", "bs_spacing", "bs_positions")


def save_pilots(pilots: Pilots, path: PathLike) -> None:
    """Write pilots to .npz or .mat, as `Pilots.save` does.

    Raises:
        ValueError: for any other suffix.

    Examples:
        >>> from tempfile import mkdtemp
        >>> pilots = ft.Pilots([[[1, 1j]]], [0, 0.25], ft.FixedArray(1), snr_db=10)
        >>> ft.save_pilots(pilots, file := mkdtemp() + "/pilots.mat")
        >>> ft.load_pilots(file).probes.tolist()
        [0.0, 0.25]
    """
    check_pilots(pilots)
    pilots.save(path)


def holds_pilots(path: PathLike) -> bool:
    """Whether a file holds pilots and no paths. An unreadable one is left to the path readers."""
    try:
        if Path(path).suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
        else:
            names = list(read_arrays(path))
    except (ValueError, OSError, zipfile.BadZipFile):
        return False
    lower = {name.lower() for name in names}
    return bool(lower & {"measured", "probes"}) and not lower & {"gain", "aoa", "arrival"}


def load_pilots(path: PathLike) -> Pilots:
    """Read pilots from an .npz or .mat file with these arrays.

    | Array          | Shape                         |                               |
    |----------------|-------------------------------|-------------------------------|
    | `measured`     | `[B, U, M, T]` or `[U, M, T]` |                               |
    | `probes`       | `[T]` or `[T, 2]`             | In wavelengths                |
    | `pilot_snr_db` | One number                    |                               |
    | `bs_spacing`   | One number                    | Optional; by default 0.5      |
    | `bs_positions` | `[M]` or `[M, 2]`             | Optional; in place of a line  |

    Raises:
        ValueError: if the file or one of its arrays is missing, or `Pilots` refuses them.

    Examples:
        >>> from tempfile import mkdtemp
        >>> import numpy as np
        >>> file = mkdtemp() + "/mine.npz"
        >>> np.savez(file, measured=np.ones((2, 4, 3), complex), probes=[0, 1, 3], pilot_snr_db=5)
        >>> ft.load_pilots(file)
        Pilots(users=2, bs_antennas=4, probes=3, snr_db=5)
    """
    check_suffix("a file of pilots", path, SUFFIXES)
    arrays = read_arrays(path)
    written_by_fastorch = "fastorch-" in str(arrays.get("header"))
    if written_by_fastorch:
        restore(path, arrays, {FORMAT: VERSION})
    by_lower_name = {name.lower(): array for name, array in arrays.items()}
    found = {name: np.asarray(array) for name, array in by_lower_name.items()}
    if missing := [name for name in _NAMES[:3] if name not in found]:
        raise ValueError(
            f"{path} lacks {', '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}"
        )
    with naming(path):
        pilots = _pilots(found if written_by_fastorch else _flatten_matlab_vectors(found))
    source = Source(path)
    source.use(*(by_lower_name[name] for name in _NAMES if name in by_lower_name))
    source.report_unused(False, arrays)
    return pilots


def _flatten_matlab_vectors(found: Arrays) -> Arrays:
    """Flatten the vectors to which MATLAB gave two axes.

    The shape of `measured` tells a row of two positions on a line from one position on a plane.
    """
    counts = dict(zip(("probes", "bs_positions"), found["measured"].shape[::-1], strict=False))
    return found | {
        name: found[name].ravel()
        for name, count in counts.items()
        if name in found and 1 in found[name].shape and (count, found[name].shape) != (1, (1, 2))
    }


def _pilots(found: Arrays) -> Pilots:
    def number(name: str) -> Any:
        if found[name].size != 1:
            raise ValueError(f"{name} must be one number, not {list(found[name].shape)}")
        return found[name].item()

    measured = found["measured"]
    if measured.ndim not in (3, 4):
        raise ValueError(f"measured must be [B, U, M, T] or [U, M, T], not {list(measured.shape)}")
    spacing = number("bs_spacing") if "bs_spacing" in found else 0.5
    positions = found.get("bs_positions")
    station = FixedArray(measured.shape[-2] if positions is None else None, spacing, positions)
    return Pilots(measured, found["probes"], station, number("pilot_snr_db"))
