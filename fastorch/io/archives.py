"""Named arrays in NumPy's .npz and MATLAB's .mat files. Nothing is ever unpickled."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.io.files import PathLike, atomic_write, check_suffix, existing_file

SUFFIXES = (".npz", ".mat")
Arrays = dict[str, NDArray[Any]]


def read_arrays(path: PathLike) -> Arrays:
    """Every array in the file; that of an .npy file is named after the file."""
    file, suffix = existing_file(path), check_suffix("the file", path, (*SUFFIXES, ".npy"))
    try:
        if suffix == ".npy":
            return {file.stem: np.load(file, allow_pickle=False)}
        return _read_npz(file) if suffix == ".npz" else _read_mat(file)
    except NotImplementedError as error:
        raise ValueError(f"{path} is a MATLAB v7.3 file; save it with save(..., '-v7')") from error
    except Exception as error:  # what a damaged file raises in these readers has no common type
        cause = (
            "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        )
        raise ValueError(f"{path} cannot be read as {suffix}; is it whole? ({cause})") from error


def _read_npz(file: Path) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        limits.check_bytes("unpacking", sum(i.file_size for i in archive.infolist()), "split it")
    with np.load(file, allow_pickle=False) as archive:
        return {name: np.asarray(archive[name]) for name in archive.files}


def _read_mat(file: Path) -> Arrays:
    from scipy.io import loadmat

    with file.open("rb") as stream:
        return {name: value for name, value in loadmat(stream).items() if not name.startswith("__")}


def write_arrays(path: PathLike, arrays: Arrays, kind: str, version: int, **about: Any) -> None:
    """Write `arrays`, and a JSON `header` with the format, its version, and `about`."""
    suffix = check_suffix("the output file", path, SUFFIXES)
    # MATLAB gives every array two axes and has no booleans, so the header keeps what they were.
    layout = {
        name: [a.dtype.name, a.shape] for name, a in arrays.items() if a.dtype.kind in "biufc"
    }
    header = json.dumps({"format": kind, "version": version, "arrays": layout, **about})
    content: dict[str, Any] = arrays | {"header": np.array(header)}
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **content)
        else:
            from scipy.io import savemat

            savemat(file, content, oned_as="column")


def restore(path: PathLike, arrays: Arrays, versions: dict[str, int]) -> dict[str, Any]:
    """The header of a file from `write_arrays`; the arrays get their shapes and dtypes back.

    `versions` gives the latest version of each format that the caller reads.
    """
    try:
        header = json.loads(str(arrays["header"].item()))
        kind, version = header["format"], int(header["version"])
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} has no fastorch header; it is not a {' or '.join(versions)} file"
        ) from error
    if kind not in versions:
        raise ValueError(f"{path} is a {kind} file, not a {' or '.join(versions)} file")
    if version > versions[kind]:
        raise ValueError(
            f"{path} has format version {version}, and this fastorch reads up to "
            f"{versions[kind]}; upgrade fastorch"
        )
    for name, (dtype, shape) in header["arrays"].items():
        if name not in arrays or arrays[name].size != np.prod(shape):
            raise ValueError(f"{path} does not hold the {name} that its header lists; is it whole?")
        arrays[name] = np.ascontiguousarray(arrays[name], dtype).reshape(shape)
    return header
