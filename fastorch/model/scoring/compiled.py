"""Converting a problem to the kernels' arrays, and running the water-filling kernel."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.plane_waves import receive_factor
from fastorch.geometry.arrays import FixedArray, coupling_of
from fastorch.kernels.capacity import coupled, filling, receiver  # noqa: F401
from fastorch.kernels.local_ascent import AscentSettings
from fastorch.kernels.plan import Batch
from fastorch.model.memory import capacity_bytes
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.allocation.waterfill import Filling

CovariancesAndRates = tuple[Tensor, Tensor]
_NO_INDEX, _NO_LENGTH = np.zeros(0, np.int64), np.zeros(0)
_NO_ASCENT = AscentSettings(
    _NO_INDEX, _NO_INDEX, _NO_LENGTH, _NO_INDEX.reshape(0, 2), _NO_LENGTH, 0.0, 0
)


def as_complex(points: Tensor) -> NDArray[np.complex128]:
    """Return CPU points `[..., 2]` as the kernels take them: x + jy, `[...]`."""
    return np.ascontiguousarray(points.numpy()).view(np.complex128)[..., 0]


def can_compile(problem: Work) -> bool:
    """Whether the kernels can run the problem: it is on the CPU, and small enough."""
    # Lanes hold 16 copies of a channel's working arrays, which a huge channel cannot afford.
    affordable = 128 * capacity_bytes(problem) <= limits.ARRAY_BYTES
    return affordable and problem.paths.device.type == "cpu"


class Compiled:
    """A batch of channels in the form that the water-filling kernel reads.

    Row r of layouts `[R, A, 2]` belongs to sample `samples[r]`, or without `samples` to sample r.
    `amplitude` `[B, U, 1, 1 or N]` is the factor √P in `batch`'s gains.

    With `efficiencies`, one for each array, the antennas are coupled. Capacities and gradients are
    still correct then, but `fill` is not, because the weights are in the kernel's own basis.
    """

    def __init__(
        self, batch: Batch, amplitude: NDArray[np.float64], efficiencies: tuple[float, ...] = ()
    ) -> None:
        self.batch, self._amplitude, self.efficiencies = batch, amplitude, efficiencies

    def fill(
        self, points: Tensor, samples: Tensor | None, tolerance: float, rated: bool
    ) -> tuple[Filling, CovariancesAndRates | None]:
        """Water-fill each layout. If `rated`, also return covariances and rates.

        The rates are those of decoding the users in the order listed.
        """
        rows = self.run_kernel(points, samples, tolerance, parts=rated)
        factor = rows.weights * (
            self._amplitude if samples is None else self._amplitude[rows.samples]
        )
        total = (rows.parts[:, 0] if rated else rows.nats) / math.log(2)
        filled = Filling(*map(torch.from_numpy, (factor.mT, total, rows.converged)))
        if not rated:
            return filled, None
        parts = rows.parts / math.log(2)
        parts[:, :-1] -= parts[:, 1:]
        covariance, rates = factor.mT @ factor.conj(), np.maximum(parts, 0)
        return filled, (torch.from_numpy(covariance), torch.from_numpy(rates))

    def run_kernel(
        self,
        points: Tensor,
        samples: Tensor | None,
        tolerance: float,
        settings: AscentSettings = _NO_ASCENT,
        start: Tensor | None = None,
        gradients: bool = False,
        parts: bool = False,
        held: int = 0,
    ) -> filling.Rows:
        """Run the kernel and return its arrays. `start` is `Rows.weights` of nearby layouts."""
        count, (users, paths) = len(points), self.batch.receive.shape[1:3]
        antennas = max(self.batch.antennas.tolist()[:users])
        shape = (count, users, min(antennas, paths), antennas)
        rows = filling.Rows(
            samples=np.arange(count) if samples is None else samples.numpy().copy(),
            points=points.numpy().reshape(count, 2 * points.shape[1]).copy(),
            weights=np.empty(shape, np.complex128) if start is None else start.numpy().copy(),
            nats=np.empty(count),
            converged=np.empty(count, bool),
            steps=np.zeros(count, np.int64),
            gradients=np.empty((count * gradients, 2 * points.shape[1])),
            parts=np.empty((count * parts, users)),
            held=held,
            warm=start is not None,
        )
        threads = torch.get_num_threads()
        filling.fill(
            self.batch, rows, settings, tolerance, waterfill.MAX_SWEEPS, threads, self.efficiencies
        )
        return rows


def fill_matrices(
    channels: Tensor, power: Tensor, mask: Tensor, tolerance: float, rated: bool
) -> tuple[Filling, CovariancesAndRates | None]:
    """As `Compiled.fill`, for any channel matrices G `[R, U, M, N]`.

    The discrete Fourier transform of the columns expresses G as N plane waves in the directions
    l/N, seen by antennas at 0, 1, ..., N − 1.
    """
    count, users, _, antennas = channels.shape
    amplitude, steps = power.sqrt().numpy()[..., None], np.arange(antennas, dtype=np.complex128)
    waves = np.fft.fft(channels.numpy(force=True), norm="forward").mT * amplitude[..., None]
    directions = np.tile(steps / antennas, (count, users, 1)).astype(np.complex128)
    batch = Batch(np.ascontiguousarray(waves), directions, np.full(users, antennas))
    points = torch.view_as_real(torch.from_numpy(np.tile(steps, (count, users))))
    return Compiled(batch, amplitude[..., None] * mask.numpy()[:, None]).fill(
        points, None, tolerance, rated
    )


def compiled_waves(problem: Work) -> Compiled:
    """Convert a problem with plane waves, and without an ensemble, to the kernel's form."""
    paths, station = problem.waves, problem.base_station
    gain = paths.gain.numpy(force=True)
    amplitude = np.empty((*gain.shape[:-1], 1))
    amplitude[..., 0] = 10 ** (problem.snr_db.numpy() / 20)
    gain = gain * amplitude
    if paths.planar:
        arrival, directions = as_complex(paths.arrival), as_complex(paths.departure)
    else:
        arrival, directions = np.cos(paths.aoa.numpy()), np.cos(paths.aod.numpy()) + 0j
    if isinstance(station, FixedArray):
        receive = _signatures(problem, gain, arrival.real, amplitude[..., None])
    else:
        count, users, width = gain.shape
        both = np.zeros((count, users + 1, users * width), np.complex128)
        both[:, :users, :width] = directions
        both[:, users] = arrival.reshape(count, users * width)
        receive, directions = gain[..., None], both
    arrays = (*problem.users, station)[: directions.shape[1]]
    antennas = np.array([array.antennas for array in arrays], dtype=np.int64)
    receive, directions = np.ascontiguousarray(receive), np.ascontiguousarray(directions)
    return Compiled(
        Batch(receive, directions, antennas), amplitude[..., None], efficiencies(problem)
    )


def efficiencies(problem: Work) -> tuple[float, ...]:
    """Return each array's efficiency, with 0 for no coupling. It is empty if none is coupled."""
    arrays = problem.layout.arrays if problem.layout.coupled else ()
    return tuple(coupling.efficiency if coupling else 0.0 for coupling in map(coupling_of, arrays))


def _signatures(
    problem: Work,
    gain: NDArray[np.complex128],
    cosines: NDArray[np.float64],
    amplitude: NDArray[np.float64],
) -> NDArray[np.complex128]:
    """`[B, U, L, K]`: `receive_factor`'s columns times √P, up to a common rotation."""
    count, users, width = gain.shape
    station, flat = problem.base_station, (count, users * width)
    assert isinstance(station, FixedArray)
    if station.positions is not None or station.coupling or station.antennas <= users * width:
        return receive_factor(problem).mT.numpy(force=True) * amplitude
    factor, singular = receiver.factorise(
        np.ascontiguousarray(station.spacing * cosines).reshape(flat),
        np.ascontiguousarray(gain).reshape(flat),
        station.antennas,
        torch.get_num_threads(),
    )
    signatures = factor.reshape(*gain.shape, users * width)
    if singular.any():
        rest = receive_factor(problem[torch.from_numpy(singular)])
        signatures[singular] = rest.mT.numpy(force=True) * amplitude[singular]
    return signatures
