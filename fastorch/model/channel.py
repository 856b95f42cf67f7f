"""Channel matrices, and the receive side in a form whose size does not grow with M."""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.model import limits
from fastorch.model.arrays import FixedArray, FluidArray, spread_points
from fastorch.model.problem import Problem, check_problem
from fastorch.model.tensors import as_tensor, narrow, phasor, widen


def channel(problem: Problem, positions: Any = None, *, bs_positions: Any = None) -> Tensor:
    """G = √(MN) A_R Γ A_T^H for each user, `[B, U, M, N]`. A padded antenna's column is zero.

    Args:
        positions: `[B, U, N]` in wavelengths, or `[B, U, N, 2]` on planes. Leading axes broadcast
            against the batch. May be left out if all users are fixed arrays.
        bs_positions: `[B, M]` or `[B, M, 2]`, for a fluid base station.
    """
    users, base_station = read_positions(problem, positions, bs_positions)
    width = max(problem.antennas, problem.paths.shape[-1]) * problem.base_station.antennas
    limits.check_bytes(
        "the channel", 16 * len(problem) * len(problem.users) * width, "split the batch"
    )
    matrices = receive_matrix(problem, base_station) @ transmit_matrix(problem, users)
    return narrow(matrices, problem.paths.dtype)


def read_positions(
    problem: Problem, positions: Any, bs_positions: Any = None
) -> tuple[Tensor, Tensor | None]:
    """A caller's positions as float64 points, `[..., U, N, 2]` and `[..., M, 2]` or None."""
    check_problem(problem)
    if positions is None:
        if any(isinstance(array, FluidArray) for array in problem.users):
            raise ValueError("positions is needed, because a user has a FluidArray")
        points = [spread_points(array) for array in problem.users]
        users = torch.nn.utils.rnn.pad_sequence(points, batch_first=True).to(problem.paths.device)
    else:
        shape = (len(problem.users), problem.antennas)
        users = _read_points(problem, "positions", positions, shape, problem.planar)
    array = problem.base_station
    if isinstance(array, FixedArray):
        if bs_positions is not None:
            raise ValueError("bs_positions needs base_station=FluidArray(...); this one is fixed")
        return users, None
    if bs_positions is None:
        raise ValueError("bs_positions is needed, because base_station is a FluidArray")
    return users, _read_points(
        problem, "bs_positions", bs_positions, (array.antennas,), array.planar
    )


def _read_points(
    problem: Problem, name: str, value: Any, shape: tuple[int, ...], planar: bool
) -> Tensor:
    points = widen(as_tensor(name, value)).to(problem.paths.device)
    check_shape(problem, name, points, (*shape, 2) if planar else shape)
    return points if planar else torch.stack([points, torch.zeros_like(points)], -1)


def check_shape(problem: Problem, name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    """`tensor` must end in `shape`, and what comes before must broadcast against the batch."""
    batch = tuple(problem.paths.shape[:-2])
    lead = tuple(tensor.shape[: -len(shape)])
    clash = bool(batch and lead) and batch[0] != 1 and lead[-1] not in (1, batch[0])
    if tensor.shape[-len(shape) :] != shape or clash:
        raise ValueError(f"{name} must have shape {[*batch, *shape]}, not {list(tensor.shape)}")


def steering(cosines: Tensor, points: Tensor) -> Tensor:
    """exp(j2π p·d) for directions `[..., L, 2]` and points `[..., N, 2]`: `[..., L, N]`."""
    phase = cosines[..., :, None, 0] * points[..., None, :, 0]
    return phasor(2 * math.pi * (phase + cosines[..., :, None, 1] * points[..., None, :, 1]))


def transmit_matrix(problem: Problem, points: Tensor) -> Tensor:
    """E = √N A_T^H for points `[..., U, N, 2]`: `[..., U, L, N]`, zero for padded antennas."""
    departure = problem.paths.to(torch.float64).departure
    return steering(departure, points) * problem.mask[:, None, :]


def receive_matrix(problem: Problem, bs_points: Tensor | None = None) -> Tensor:
    """√M A_R Γ, `[..., U, M, L]`."""
    paths = problem.paths.to(torch.float64)
    if bs_points is None:
        bs_points = spread_points(problem.base_station).to(paths.device)
    return steering(-paths.arrival, bs_points[..., None, :, :]).mT * paths.gain[..., None, :]


def steering_gram(problem: Problem, bs_points: Tensor | None = None) -> Tensor:
    """M A_R^H A_R over all users' paths, `[..., UL, UL]`: all that matters of the receiver."""
    arrival = problem.paths.to(torch.float64).arrival.flatten(-3, -2)
    array = problem.base_station
    if isinstance(array, FixedArray) and array.positions is None:
        # A geometric series. Whole cycles drop out, so that the denominator has one zero only.
        cycles = array.spacing * (arrival[..., :, None, 0] - arrival[..., None, :, 0])
        angle = math.pi * (cycles - cycles.round())
        count = array.antennas
        tiny = (count * angle).abs() < 1e-4
        ratio = (count * angle).sin() / torch.where(tiny, 1.0, angle).sin()
        ratio = torch.where(tiny, count * (1 - (count**2 - 1) / 6 * angle.square()), ratio)
        return ratio * phasor((count - 1) * angle)
    points = spread_points(array).to(arrival.device) if bs_points is None else bs_points
    return sum(
        (rows @ rows.mH for rows in (steering(arrival, p) for p in points.split(256, -2))),
        torch.zeros(()),
    )


def receive_factor(problem: Problem, bs_points: Tensor | None = None) -> Tensor:
    """R, `[..., U, K, L]` with K = min(M, UL), which gives the same capacities as √M A_R Γ.

    Use it without gradients: where paths coincide, a factor is not differentiable.
    """
    users, paths = problem.paths.shape[-2:]
    if problem.base_station.antennas <= users * paths:
        return receive_matrix(problem, bs_points)
    factor = _square_root(steering_gram(problem, bs_points)).unflatten(-1, (users, paths))
    return factor.movedim(-2, -3) * widen(problem.paths.gain)[..., None, :]


def _square_root(gram: Tensor) -> Tensor:
    """F with F^H F = gram. Cholesky is quick; the singular few take an eigendecomposition."""
    flat = gram.reshape(-1, *gram.shape[-2:])
    factor, status = torch.linalg.cholesky_ex(flat, upper=True)
    if (failed := status != 0).any():
        values, vectors = torch.linalg.eigh(flat[failed])
        factor = factor.index_put((failed,), values.clamp_min(0).sqrt()[..., None] * vectors.mH)
    return factor.reshape(gram.shape)


def sample_bytes(problem: Problem) -> int:
    """About the size of the largest array that one sample's capacity needs."""
    users, paths = problem.paths.shape[-2:]
    width, station = users * max(paths, problem.antennas), problem.base_station
    side = max(station.antennas, users * paths) if isinstance(station, FluidArray) else paths
    return 16 * max(side**2, width * max(min(station.antennas, width), problem.antennas))
