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
from fastorch.geometry.layout import Layout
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
        self.problem, self.layout = problem, Layout(problem)
        # Lanes hold 16 copies of a channel's working arrays, which a huge channel cannot afford.
        affordable = 128 * sample_bytes(problem) <= limits.ARRAY_BYTES
        self.compiled = compiled and affordable and problem.paths.device.type == "cpu"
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
        power = self.problem.power if samples is None else self.problem.power[samples]
        if not self.compiled:
            return waterfill.fill(self.channels(points, samples), power, tolerance)
        rows = self.run_kernel(points, samples, tolerance)
        return Filling(
            torch.from_numpy(rows.weights * np.sqrt(power.numpy())[..., None, None]).mT,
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
        problem = self.problem
        if self.compiled and not self.layout.fluid_base_station:  # the kernels' factor is at hand
            transmit = transmit_matrix(problem, self.layout.ends(points)[0])[:, 1:]
            channels = torch.from_numpy(self.batch.receive)[:, 1:].mT @ transmit
            covariance = (covariance / problem.power[..., None, None])[:, 1:]
        else:
            channels, covariance = self.channels(points)[:, 1:], covariance[:, 1:]
        left, received = [torch.zeros_like(capacity)], identity(channels.mT)
        for own, sent in zip(channels.unbind(1)[::-1], covariance.unbind(1)[::-1], strict=True):
            received = received + own @ sent @ own.mH
            left.append(torch.linalg.slogdet(received).logabsdet / math.log(2))
        return torch.stack([*left, capacity], -1).diff(dim=-1).flip(-1).clamp_min(0)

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
    ) -> filling.Rows:
        """`start` is `Rows.weights` of nearby layouts."""
        problem, count = self.problem, len(points)
        rank = min(problem.antennas, problem.paths.shape[-1])
        shape = (count, len(problem.users), rank, problem.antennas)
        rows = filling.Rows(
            samples=np.arange(count) if samples is None else samples.numpy().copy(),
            points=points.flatten(1).numpy().copy(),
            weights=np.empty(shape, np.complex128) if start is None else start.numpy().copy(),
            nats=np.empty(count),
            converged=np.empty(count, bool),
            steps=np.zeros(count, np.int64),
            slopes=np.empty((count * slopes, 2 * points.shape[1])),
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
    def batch(self) -> Batch:
        """The channels as kernels read them."""
        problem, layout = self.problem, self.layout
        directions, amplitude = problem.paths.departure, problem.power.sqrt()[..., None]
        if layout.fluid_base_station:
            receive = (problem.paths.gain * amplitude)[..., None]
            arrival = problem.paths.arrival.flatten(1, 2)[:, None]
            padding = (0, 0, 0, arrival.shape[2] - directions.shape[2])
            directions = torch.cat([torch.nn.functional.pad(directions, padding), arrival], 1)
        else:
            receive = self._signatures(amplitude)
        antennas = np.array([array.antennas for array in layout.arrays], dtype=np.int64)
        return Batch(receive.contiguous().numpy(), as_complex(directions), antennas)

    def _signatures(self, amplitude: Tensor) -> Tensor:
        """`[B, U, L, K]`: `receive_factor`'s columns times `amplitude`, up to a common rotation."""
        paths, station = self.problem.paths, self.problem.base_station
        users, width = paths.shape[-2:]
        assert isinstance(station, FixedArray)
        if station.positions is not None or station.coupling or station.antennas <= users * width:
            return self.receive.mT * amplitude[..., None]
        factor, singular = receiver.factorise(
            (station.spacing * paths.arrival[..., 0]).flatten(1).contiguous().numpy(),
            (paths.gain * amplitude).flatten(1).contiguous().numpy(),
            station.antennas,
            torch.get_num_threads(),
        )
        signatures = torch.from_numpy(factor).unflatten(1, (users, width))
        if singular.any():
            rest = torch.from_numpy(singular)
            signatures[rest] = receive_factor(self.problem[rest]).mT * amplitude[rest, ..., None]
        return signatures
