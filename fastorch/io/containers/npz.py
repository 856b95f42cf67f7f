"""NumPy's .npy and .npz."""

import io
import math
import zipfile
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from fastorch import limits


def read(data: bytes) -> dict[str, Any]:
    """Return the arrays of an .npz file by name."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes("unpacking", sum(i.file_size for i in archive.infolist()), "split it")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): read_array(archive.open(name)) for name in names}


def read_array(stream: IO[bytes]) -> NDArray[Any]:
    """Read one .npy array, after checking its declared size against the limit."""
    is_version_1 = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        stream
    )
    limits.check_bytes("an array", math.prod(shape) * max(dtype.itemsize, 1), "split it")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
