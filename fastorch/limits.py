"""Limits on the size of input, which are checked before any memory is allocated."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fastorch.errors import warn

USERS = 256
"""The largest number of users."""
PATHS = 4096
"""The largest number of paths per user."""
ANTENNAS = 512
"""The largest number of antennas of a user or of a fluid base station."""
FIXED_ANTENNAS = 65_536
"""The largest number of antennas of a fixed base station."""
SIZE = 10_000.0
"""The largest side of an aperture, in wavelengths."""
PORTS = 1_000_000
"""The largest number of ports of one array."""
MEMBERS = 100_000
"""The largest number of members (draws or subcarriers) of an ensemble."""
RECEIVED_SNR_DB = 140.0
"""The highest received SNR. Above it, rounding loses the noise beside the signal in float64."""
ARRAY_BYTES = 4 * 2**30
"""The most memory that one array of results or working values may take."""
UNPACKED_BYTES = 256 * 2**20
"""The largest unpacked size of a gzip, Excel or Parquet file. Its text takes many times that."""
VARIABLES = 4096
"""The largest number of entries in one of a problem's variables."""
NESTING = 16
"""The deepest nesting of structs and cells in a file."""
CHUNK_BYTES = 32 * 2**20
"""The target size of the largest working array of a chunk."""
NO_MEMORY = re.compile(
    "DefaultCPUAllocator|bad_alloc|Cannot allocate memory|out of memory|_STATUS_ALLOC_FAILED"
)
"""Matches the messages of torch's out-of-memory RuntimeErrors, on the CPU and on other devices."""


def check_bytes(what: str, count: float, remedy: str) -> None:
    """Raise a `ValueError` that ends with `remedy` if `count` bytes exceed `ARRAY_BYTES`."""
    if count > ARRAY_BYTES:
        raise ValueError(
            f"{what} would take {count / 2**30:,.1f} GiB, past the limit of "
            f"{ARRAY_BYTES / 2**30:g} GiB; {remedy}"
        )


def check_unpacked(count: float) -> None:
    """Raise a `ValueError` if a file unpacks to `count` bytes, more than `UNPACKED_BYTES`."""
    if count > UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks past the limit of {UNPACKED_BYTES // 2**20} MiB; unpack or split it first"
        )


def check_nesting(depth: int) -> None:
    """Raise a `ValueError` if a file's structs and cells nest deeper than `NESTING`."""
    if depth > NESTING:
        raise ValueError(f"its structs and cells nest past the limit of {NESTING} levels")


def warn_if_metres(name: str, length: float | tuple[float, ...]) -> None:
    """Warn of a spacing or a size that is too small to be meant in wavelengths."""
    longest = max(length) if isinstance(length, tuple) else length
    if 0 < longest < (0.2 if name.endswith("size") else 0.05 if "min" in name else 0.1):
        warn(
            f"{name} is {longest:g}, which looks like metres; lengths are in wavelengths, so half "
            "a wavelength is 0.5 at any frequency"
        )


def chunk_size(bytes_each: float) -> int:
    """Return how many items of `bytes_each` bytes fit in one chunk, and at least 1."""
    return max(1, int(CHUNK_BYTES // max(bytes_each, 1)))


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or an error that caused it, is any library's out-of-memory error."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and bool(NO_MEMORY.search(str(error))))
        or is_out_of_memory(error.__cause__)
    )


class _NoMemory(MemoryError):
    """A `MemoryError` that already has a remedy, which an outer block must not replace."""


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """Turn any out-of-memory error in this block into a `MemoryError` that ends with `remedy`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, _NoMemory) or not is_out_of_memory(error):
            raise
        raise _NoMemory(f"out of memory; {remedy}") from error
