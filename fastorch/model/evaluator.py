"""Water-filled capacity for many layouts of one problem."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import receive_factor, receive_matrix, sample_bytes, transmit_matrix
from fastorch.geometry.arrays import FixedArray
from fastorch.geometry.layout import layout_of
from fastorch.kernels.capacity import filling, receiver
from fastorch.kernels.climb import Freedom
from fastorch.kernels.plan import Batch
from fastorch.model.problem import Problem
from fastorch.objectives import waterfill
from fastorch.objectives.base import TOLERANCE, Scene
from fastorch.objectives.beamforming import eigenbeams
from fastorch.objectives.waterfill import Filling
from fastorch.tensors import identity

_NO_INDEX, _NO_LENGTH = np.zeros(0, np.int64), np.zeros(0)
_STILL = Freedom(_NO_INDEX, _NO_INDEX, _NO_LENGTH, _NO_INDEX.reshape(0, 2), _NO_LENGTH, 0.0, 0)


def as_complex(points: Tensor) -> NDArray[np.complex128]:
    """CPU points `[..., 2]` as kernels take them: x + jy."""
    return np.ascontiguousarray(points.numpy()).view(np.complex128)[..., 0]


class Evaluator:
    """Scores layouts of a `working_copy` without an ensemble:
    with compiled code on the CPU, and with torch elsewhere.

    Layouts are `[R, A, 2]`. Row r belongs to sample `samples[r]`, or else to sample r.
    """

    def __init__(self, problem: Problem, compiled: bool = True) -> None:
        self.problem, self.layout = problem, layout_of(problem)
        # Lanes hold 16 copies of a channel's working arrays, which a huge channel cannot afford.
        affordable = 128 * sample_bytes(problem) <= limits.ARRAY_BYTES
        self.compiled = compiled and affordable and problem.paths.gain.is_cpu
        self.compiled &= not problem._coupled_search

    def channels(self, points: Tensor, samples: Tensor | None = None) -> Tensor:
        """`[R, U, K, N]`: channels with the same capacities as the true ones, and K ≤ M rows."""
        problem = self.problem if samples is None else self.problem[samples]
        users, base_station = self.layout.ends(points)
        if base_station is not None:
            return receive_matrix(problem, base_station) @ transmit_matrix(problem, users)
        receive = self.receive if samples is None else self.receive[samples]
        return receive @ transmit_matrix(problem, users)

    def fill(
        self, points: Tensor, samples: Tensor | None = None, tolerance: float = waterfill.TOLERANCE
    ) -> Filling:
        if not self.compiled:
            power = self.problem.power if samples is None else self.problem.power[samples]
            return waterfill.fill(self.channels(points, samples), power, tolerance)
        rows = self.run_kernel(points, samples, tolerance)
        factor = rows.weights * self._amplitude[rows.samples][..., None]
        return Filling(
            torch.from_numpy(factor.swapaxes(-1, -2)),
            torch.from_numpy(rows.nats / math.log(2)),
            torch.from_numpy(rows.converged),
        )

    def fill_shared(self, points: Tensor) -> Filling:
        """For a downlink: its dual uplink's users share the power."""
        channels, problem = self.channels(points), self.problem
        start = eigenbeams(Scene(channels, problem.power, problem.mask, True), problem.antennas)
        return waterfill.fill_shared(channels, problem.power[:, 0], TOLERANCE, start)

    def rates(self, points: Tensor, covariance: Tensor, capacity: Tensor) -> Tensor:
        """`[B, U]`: each user's part of `capacity`, when they are decoded in the order listed."""
        channels, covariance = self.channels(points)[:, 1:], covariance[:, 1:]
        left, received = [torch.zeros_like(capacity)], identity(channels.mT)
        for own, sent in zip(channels.unbind(1)[::-1], covariance.unbind(1)[::-1], strict=True):
            received = received + own @ sent @ own.mH
            left.append(torch.linalg.slogdet(received).logabsdet / math.log(2))
        return torch.stack([*left, capacity], -1).diff(dim=-1).flip(-1).clamp_min(0)

    def fill_and_rate(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The capacity `[B]`, its covariances and `rates`, and whether water-filling converged."""
        if not self.compiled:
            filled = self.fill(points)
            rates = self.rates(points, filled.covariance, filled.capacity)
            return filled.capacity, filled.covariance, rates, filled.converged
        rows = self.run_kernel(points, None, waterfill.TOLERANCE, parts=True)
        factor, parts = rows.weights * self._amplitude[..., None], rows.parts / math.log(2)
        total = parts[:, 0].copy()
        parts[:, :-1] -= parts[:, 1:]
        results = total, factor.mT @ factor.conj(), np.maximum(parts, 0), rows.converged
        capacity, covariance, rates, converged = map(torch.from_numpy, results)
        return capacity, covariance, rates, converged

    def slope(self, points: Tensor, samples: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The capacity `[R]` and its gradient `[R, A, 2]`."""
        filled = self.fill(points, samples)
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            total = waterfill.streams_capacity(self.channels(points, samples) @ filled.factor).sum()
            return filled.capacity, torch.autograd.grad(total, points)[0]

    def run_kernel(
        self,
        points: Tensor,
        samples: Tensor | None,
        tolerance: float,
        freedom: Freedom = _STILL,
        start: Tensor | None = None,
        slopes: bool = False,
        parts: bool = False,
        held: int = 0,
    ) -> filling.Rows:
        """`start` is `Rows.weights` of nearby layouts."""
        problem, count = self.problem, len(points)
        rank = min(problem.antennas, problem.paths.shape[-1])
        shape = (count, len(problem.users), rank, problem.antennas)
        rows = filling.Rows(
            samples=np.arange(count) if samples is None else samples.numpy().copy(),
            points=points.numpy().reshape(count, 2 * points.shape[1]).copy(),
            weights=np.empty(shape, np.complex128) if start is None else start.numpy().copy(),
            nats=np.empty(count),
            converged=np.empty(count, bool),
            steps=np.zeros(count, np.int64),
            slopes=np.empty((count * slopes, 2 * points.shape[1])),
            parts=np.empty((count * parts, len(problem.users))),
            held=held,
            warm=start is not None,
        )
        threads = torch.get_num_threads()
        filling.fill(self.batch, rows, freedom, tolerance, waterfill.MAX_SWEEPS, threads)
        return rows

    @cached_property
    def receive(self) -> Tensor:
        """`receive_factor`, for a fixed base station."""
        return receive_factor(self.problem)

    @cached_property
    def _amplitude(self) -> NDArray[np.float64]:
        """√P, `[B, U, 1]`."""
        problem = self.problem
        amplitude = np.empty((*problem.paths.shape[:-1], 1))
        amplitude[..., 0] = 10 ** (problem.snr_db.numpy() / 20)
        return amplitude

    @cached_property
    def batch(self) -> Batch:
        """The channels as kernels read them."""
        paths, station = self.problem.paths, self.problem.base_station
        gain = paths.gain.numpy(force=True) * self._amplitude
        if paths.planar:
            arrival, directions = as_complex(paths.arrival), as_complex(paths.departure)
        else:
            arrival, directions = (np.cos(t.numpy()) + 0j for t in (paths.aoa, paths.aod))
        if isinstance(station, FixedArray):
            receive = self._signatures(station, gain, arrival.real)
        else:
            count, users, width = gain.shape
            both = np.zeros((count, users + 1, users * width), np.complex128)
            both[:, :users, :width] = directions
            both[:, users] = arrival.reshape(count, users * width)
            receive, directions = gain[..., None], both
        antennas = np.array([array.antennas for array in self.layout.arrays], dtype=np.int64)
        return Batch(np.ascontiguousarray(receive), np.ascontiguousarray(directions), antennas)

    def _signatures(
        self, station: FixedArray, gain: NDArray[np.complex128], cosines: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """`[B, U, L, K]`: `receive_factor`'s columns times √P, up to a common rotation."""
        count, users, width = gain.shape
        amplitude, flat = self._amplitude[..., None], (count, users * width)
        if station.positions is not None or station.coupling or station.antennas <= users * width:
            return self.receive.mT.numpy(force=True) * amplitude
        factor, singular = receiver.factorise(
            np.ascontiguousarray(station.spacing * cosines).reshape(flat),
            np.ascontiguousarray(gain).reshape(flat),
            station.antennas,
            torch.get_num_threads(),
        )
        signatures = factor.reshape(*gain.shape, users * width)
        if singular.any():
            rest = receive_factor(self.problem[torch.from_numpy(singular)])
            signatures[singular] = rest.mT.numpy(force=True) * amplitude[singular]
        return signatures
