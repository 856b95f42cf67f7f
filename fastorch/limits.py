"""The sizes past which input is refused, before any memory is taken."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fastorch.errors import warn

USERS = 256
PATHS = 4096
"""For each user."""
ANTENNAS = 512
"""For each user, and for a fluid base station."""
FIXED_ANTENNAS = 65_536
"""For a fixed base station."""
SIZE = 10_000.0
"""Wavelengths."""
PORTS = 1_000_000
MEMBERS = 100_000
"""Of an ensemble: its draws or subcarriers."""
RECEIVED_SNR_DB = 140.0
"""Past this, noise is lost to rounding beside the signal, even in float64."""
ARRAY_BYTES = 4 * 2**30
"""The most that one array of results or working values may take."""
UNPACKED_BYTES = 256 * 2**20
"""The most that a gzip, Excel or Parquet file may unpack to. Its text takes many times that."""
VARIABLES = 4096
"""The most numbers in one of a problem's variables."""
NESTING = 16
"""How deep a file's structs and cells may lie."""
CHUNK_BYTES = 32 * 2**20
"""What the largest working array of a chunk should take."""
NO_MEMORY = re.compile(
    "DefaultCPUAllocator|bad_alloc|Cannot allocate memory|out of memory|_STATUS_ALLOC_FAILED"
)
"""How torch's RuntimeErrors say it, on the CPU and on other devices."""


def check_bytes(what: str, count: float, mend: str) -> None:
    if count > ARRAY_BYTES:
        raise ValueError(
            f"{what} would take {count / 2**30:,.1f} GiB, past the limit of "
            f"{ARRAY_BYTES / 2**30:g} GiB; {mend}"
        )


def check_unpacked(count: float) -> None:
    if count > UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks past the limit of {UNPACKED_BYTES // 2**20} MiB; unpack or split it first"
        )


def check_nesting(depth: int) -> None:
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
    """How many items to work on at once."""
    return max(1, int(CHUNK_BYTES // max(bytes_each, 1)))


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether it says so in any library's way, or was raised from an error that does."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and bool(NO_MEMORY.search(str(error))))
        or is_out_of_memory(error.__cause__)
    )


class _NoMemory(MemoryError):
    """With advice, which an outer block must not replace."""


@contextmanager
def explaining_memory(mend: str) -> Iterator[None]:
    """Within this, any way to run out of memory is a MemoryError that says what to do."""
    try:
        yield
    except Exception as error:
        if isinstance(error, _NoMemory) or not is_out_of_memory(error):
            raise
        raise _NoMemory(f"out of memory; {mend}") from error
