"""HDF5, and MATLAB's v7.3 files, which are HDF5 with reversed axes."""

import io
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.containers.cells import cell, is_cell, unread

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPLEX_DTYPES = [
    np.dtype([("real", part), ("imag", part)]) for part in ("<f4", "<f8", ">f4", ">f8")
]
_ENTRY_BYTES = 1024
"""The overhead counted for each array, so that very many small arrays also reach the size limit."""


def recognises(data: bytes) -> bool:
    """Whether this is HDF5, whose signature is at byte 0 or after a user block of 512, 1024, …"""
    starts = (0, *(2**power for power in range(9, len(data).bit_length())))
    return data.startswith(b"MATLAB 7.3") or any(data.startswith(_SIGNATURE, at) for at in starts)


def read(data: bytes) -> dict[str, Any]:
    """Return the file's datasets by name, with groups as dicts and MATLAB's axes restored."""
    import h5py

    matlab, total_bytes = data.startswith(b"MATLAB"), 0

    def value(item: Any, depth: int) -> Any:
        nonlocal total_bytes
        limits.check_nesting(depth)
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise ValueError("Octave's own HDF5 layout is not read; save it with -v7")
        if isinstance(item, h5py.Group):
            return members(item, depth)
        if "MATLAB_object_decode" in item.attrs:
            return unread()
        if item.external or item.is_virtual:
            raise ValueError(f"{item.name} is kept in another file")
        plain = (
            item.dtype.kind in "biufc"
            or item.dtype in _COMPLEX_DTYPES
            or h5py.check_ref_dtype(item.dtype)
        )
        if not plain or item.id.get_type().get_size() != item.dtype.itemsize:
            # Such a dataset holds no paths, and converting a damaged type can crash the process.
            return np.array("text") if h5py.check_string_dtype(item.dtype) else unread()
        total_bytes += _ENTRY_BYTES + max(
            item.nbytes, np.prod(item.chunks or 0) * item.dtype.itemsize
        )
        limits.check_bytes("its arrays", total_bytes, "split the file")
        if item.attrs.get("MATLAB_empty"):  # the values are then its shape
            return np.zeros((0, 0))
        array = np.asarray(item[()]).T if matlab else np.asarray(item[()])
        if h5py.check_ref_dtype(item.dtype):
            return cell([value(item.file[ref], depth + 1) for ref in array.flat], array.shape)
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array(array.astype("<u2").tobytes().decode("utf-16-le", "replace"))
        return (
            array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
        )

    def members(group: Any, depth: int) -> dict[str, Any]:
        """Read a group. MATLAB already stores an array of structs with a cell for each field."""
        nonlocal matlab
        found, items = {}, {}
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                found[name] = unread()
            elif not name.startswith("#") and not isinstance(item := group[name], h5py.Datatype):
                items[name] = item
        matlab = matlab or any("MATLAB_class" in item.attrs for item in items.values())
        found |= {name: value(item, depth + 1) for name, item in items.items()}
        return {n: v if matlab or not is_cell(v) else unread() for n, v in found.items()}

    with h5py.File(io.BytesIO(data), "r") as file:
        return members(file, 0)
