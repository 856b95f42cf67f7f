"""What kernels are given: channels, and for a search its apertures, starts and rounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.aperture import Aperture
from fastorch.kernels.runtime import routine


class Batch(NamedTuple):
    """Channels as kernels read them. Planar vectors are complex numbers, x + jy."""

    receive: NDArray[np.complex128]
    """`[B, U, L, K]`: signatures times √power. With a fluid base station K = 1: the gain alone."""
    directions: NDArray[np.complex128]
    """`[B, arrays, W]`: each user's departures; then all arrivals, if the station is fluid."""
    antennas: NDArray[np.int64]
    """`[arrays]`."""

    @property
    def width(self) -> int:
        """The length of the longest vector that an antenna has."""
        return self.directions.shape[-1]


class Tables(NamedTuple):
    """Channels by port. A user's vector is a column of their `values`, times their `factor`."""

    receive: NDArray[np.complex128]
    """`[B, U, L, K]`: each entry's signature. It is diagonal if the station is fluid."""
    values: NDArray[np.complex128]
    """`[B, U, M', N']`, where M' = L if the station is fixed."""
    factor: NDArray[np.float64]
    """`[B, U]`."""
    strength: NDArray[np.float64]
    """`[B, U]`: the usual received SNR."""
    antennas: NDArray[np.int64]
    places: NDArray[np.complex128]
    """`[arrays, G]`, G a multiple of 16: where each port lies."""
    users_move: bool

    @property
    def width(self) -> int:
        users, rows = self.receive.shape[1:3]
        station = users * int(self.antennas[:users].max()) * (len(self.antennas) > users)
        return max(rows, station)


class Plan(NamedTuple):
    """What to search. Points are x + jy from each aperture's centre; on `Tables`, port numbers."""

    apertures: NDArray[np.float64]
    """`[arrays, 5]`: the fields of `Aperture`. An array without candidates stands still."""
    places: NDArray[np.complex128]
    """`[arrays, G]`, G a multiple of 16: the candidates."""
    pitch: NDArray[np.complex128]
    """`[arrays]`: the distance between ports; 0 without ports."""
    centres: NDArray[np.complex128]
    pool: NDArray[np.complex128]
    """`[S, arrays, N]`: random feasible layouts."""
    draws: NDArray[np.float64]
    """Uniform random numbers. Every channel reads the same, so none depends on its batch."""
    rounds: NDArray[np.int64]
    """`[rounds, columns]`: what each round does, as the search at hand defines it."""


@routine
def aperture_of(plan: Plan, array: int) -> Aperture:
    row = plan.apertures[array]
    return Aperture(row[0], row[1], row[2], row[3], int(row[4]))
