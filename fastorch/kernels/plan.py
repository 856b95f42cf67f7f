"""The inputs of the kernels: channels, and a search's apertures, starts and rounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.aperture import Aperture
from fastorch.kernels.runtime import routine


class Batch(NamedTuple):
    """Plane-wave channels as kernels read them. Planar vectors are complex numbers, x + jy."""

    receive: NDArray[np.complex128]
    """`[B, U, L, K]`: the paths' signatures at the base station, times √power. With a fluid base
    station K = 1, and the signature is the path's gain alone."""
    directions: NDArray[np.complex128]
    """`[B, arrays, W]`: each user's departures; then all arrivals, if the station is fluid."""
    antennas: NDArray[np.int64]
    """`[arrays]`: the number of antennas of each array."""

    @property
    def width(self) -> int:
        """The length of the longest channel vector of any antenna."""
        return self.directions.shape[-1]


class Tables(NamedTuple):
    """Channels given by port. A user's vector is a column of their `values`, times `factor`."""

    receive: NDArray[np.complex128]
    """`[B, U, L, K]`: each entry's signature. It is diagonal if the station is fluid."""
    values: NDArray[np.complex128]
    """`[B, U, M', N']`: the channel between ports, where M' = L if the station is fixed."""
    factor: NDArray[np.float64]
    """`[B, U]`: the scale of each user's `values`."""
    strength: NDArray[np.float64]
    """`[B, U]`: each user's typical received SNR."""
    antennas: NDArray[np.int64]
    places: NDArray[np.complex128]
    """`[arrays, G]`, with G a multiple of 16: the position of each port."""
    users_move: bool

    @property
    def width(self) -> int:
        """The length of the longest channel vector of any antenna."""
        users, rows = self.receive.shape[1:3]
        station = users * int(self.antennas[:users].max()) * (len(self.antennas) > users)
        return max(rows, station)


class Plan(NamedTuple):
    """The candidates, random starts and schedule of a search.

    Points are x + jy from each aperture's centre, in wavelengths. On `Tables` they are port
    numbers.
    """

    apertures: NDArray[np.float64]
    """`[arrays, 5]`: the fields of `Aperture`. An array without candidates is fixed."""
    places: NDArray[np.complex128]
    """`[arrays, G]`, with G a multiple of 16: the candidate positions."""
    pitch: NDArray[np.complex128]
    """`[arrays]`: the distance between ports; 0 without ports."""
    centres: NDArray[np.complex128]
    pool: NDArray[np.complex128]
    """`[S, arrays, N]`: random feasible layouts."""
    draws: NDArray[np.float64]
    """Uniform random numbers. All channels read the same ones, so none depends on its batch."""
    rounds: NDArray[np.int64]
    """`[rounds, columns]`: each row is one round of the search that runs the plan."""


@routine
def aperture_of(plan: Plan, array: int) -> Aperture:
    """Return an array's row of `plan.apertures` as an `Aperture`."""
    row = plan.apertures[array]
    return Aperture(row[0], row[1], row[2], row[3], int(row[4]))
