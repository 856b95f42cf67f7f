"""The sizes past which input is refused, before any memory is taken."""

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
CHUNK_BYTES = 32 * 2**20
"""What the largest working array of a chunk should take."""


def check_bytes(what: str, count: float, mend: str) -> None:
    if count > ARRAY_BYTES:
        raise ValueError(
            f"{what} would take {count / 2**30:,.1f} GiB, past the limit of "
            f"{ARRAY_BYTES / 2**30:g} GiB; {mend}"
        )


def chunk_size(bytes_each: float) -> int:
    """How many items to work on at once."""
    return max(1, int(CHUNK_BYTES // max(bytes_each, 1)))
