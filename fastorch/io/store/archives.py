"""fastorch's .npz and .mat files: named arrays under a versioned header."""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.io.containers import read_variables
from fastorch.io.files import PathLike, atomic_write, check_suffix, existing_file, naming

SUFFIXES = (".npz", ".mat")
Arrays = dict[str, NDArray[Any]]
_MAT_BYTES = 2**31 - 256
"""The most bytes that MATLAB reads in one variable, less room for its name and shape."""
_STORABLE = re.compile(r"[A-Za-z_]\w{0,39}", re.ASCII)


def read_arrays(path: PathLike) -> Arrays:
    """Every array in the file."""
    file = existing_file(path)
    check_suffix("the file", path, SUFFIXES)
    with naming(path):
        return read_variables(file.read_bytes(), file.name) or {}


def stored_names(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """Map each of the user's names to an array's name. One that MATLAB refuses gets a number."""
    return {
        name: f"{prefix}_{name if _STORABLE.fullmatch(name) else number}"
        for number, name in enumerate(names)
    }


def check_fits(path: PathLike, name: str, size: int) -> None:
    """Refuse an array of `size` bytes that MATLAB could not read from this file."""
    if size > _MAT_BYTES and check_suffix("the output file", path, (".csv", *SUFFIXES)) == ".mat":
        raise ValueError(
            f"{path} was not written: {name} takes {size / 2**30:.2f} GiB, and MATLAB "
            "reads no variable of 2 GiB or more from such a file; use .npz, or fewer samples"
        )


def write_arrays(path: PathLike, arrays: Arrays, kind: str, version: int, **about: Any) -> None:
    """Write `arrays`, and a JSON `header` with the format, its version, and `about`."""
    suffix = check_suffix("the output file", path, SUFFIXES)
    for name, array in arrays.items():
        check_fits(path, name, array.nbytes)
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
    """Return the header of a file from `write_arrays`, and restore the arrays' shapes and dtypes.

    `versions` gives the latest version of each format that the caller reads.
    """
    try:
        header = json.loads(str(arrays["header"].item()))
        kind, version = str(header["format"]), int(header["version"])
        layout = {name: (np.dtype(entry[0]), entry[1]) for name, entry in header["arrays"].items()}
    except (LookupError, ValueError, TypeError, AttributeError, SyntaxError) as error:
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
    for name, (dtype, shape) in layout.items():
        if name not in arrays or np.size(arrays[name]) != np.prod(shape):
            raise ValueError(
                f"{path} does not hold the {name} that its header lists; is it complete?"
            )
        arrays[name] = np.ascontiguousarray(arrays[name], dtype).reshape(shape)
    return header
