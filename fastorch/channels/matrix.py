"""Channel matrices, and the receive side in a form whose size does not grow with M."""

import math

import torch
from torch import Tensor

from fastorch.channels.link import Link
from fastorch.geometry.arrays import Array, FixedArray, FluidArray, coupling_of, spread_points
from fastorch.geometry.coupling import decoupling
from fastorch.tensors import phasor, widen


def steering(cosines: Tensor, points: Tensor) -> Tensor:
    """exp(j2π p·d) for directions `[..., L, 2]` and points `[..., N, 2]`: `[..., L, N]`."""
    phase = cosines[..., :, None, 0] * points[..., None, :, 0]
    return phasor(2 * math.pi * (phase + cosines[..., :, None, 1] * points[..., None, :, 1]))


def array_root(link: Link, array: Array, points: Tensor) -> Tensor | None:
    """C^(-1/2) `[..., n, n]` of a coupled array at `[..., n, 2]`, whose last batch axis is B."""
    coupling = coupling_of(array)
    if not coupling:
        return None
    if link._stretch is not None:
        points = points * link._stretch[:, None, None]
    return decoupling(coupling, points)


def transmit_matrix(link: Link, points: Tensor) -> Tensor:
    """E = √N A_T^H C^(-1/2) for points `[..., U, N, 2]`: `[..., U, L, N]`, zero where padded."""
    departure = link.paths.to(torch.float64).departure
    matrices = steering(departure, points) * link.mask[:, None, :]
    if not any(map(coupling_of, link.users)):
        return matrices
    parts = list(matrices.unbind(-3))
    for u, array in enumerate(link.users):
        count = array.antennas
        if (root := array_root(link, array, points[..., u, :count, :])) is not None:
            parts[u] = torch.cat([parts[u][..., :count] @ root, parts[u][..., count:]], -1)
    return torch.stack(parts, -3)


def _station_steering(link: Link, bs_points: Tensor | None) -> Tensor:
    """√M C^(-1/2) A_R, `[..., U, M, L]`."""
    paths = link.paths.to(torch.float64)
    if bs_points is None:
        bs_points = spread_points(link.base_station).to(paths.device)
    matrices = steering(-paths.arrival, bs_points[..., None, :, :]).mT
    root = array_root(link, link.base_station, bs_points)
    return matrices if root is None else torch.einsum("...km,...uml->...ukl", root, matrices)


def receive_matrix(link: Link, bs_points: Tensor | None = None) -> Tensor:
    """√M C^(-1/2) A_R Γ, `[..., U, M, L]`."""
    return _station_steering(link, bs_points) * widen(link.paths.gain)[..., None, :]


def steering_gram(link: Link, bs_points: Tensor | None = None) -> Tensor:
    """M A_R^H A_R over all users' paths, `[..., UL, UL]`: all that matters of the receiver."""
    arrival = link.paths.to(torch.float64).arrival.flatten(-3, -2)
    array = link.base_station
    if coupling_of(array):
        columns = _station_steering(link, bs_points).movedim(-3, -2).flatten(-2)
        return columns.mH @ columns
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


def receive_factor(link: Link, bs_points: Tensor | None = None) -> Tensor:
    """R, `[..., U, K, L]` with K = min(M, UL), which gives the same capacities as √M A_R Γ.

    Use it without gradients: where paths coincide, a factor is not differentiable.
    """
    users, paths = link.paths.shape[-2:]
    if link.base_station.antennas <= users * paths:
        return receive_matrix(link, bs_points)
    factor = _square_root(steering_gram(link, bs_points)).unflatten(-1, (users, paths))
    return factor.movedim(-2, -3) * widen(link.paths.gain)[..., None, :]


def _square_root(gram: Tensor) -> Tensor:
    """F with F^H F = gram. Cholesky is quick; the singular few take an eigendecomposition."""
    flat = gram.reshape(-1, *gram.shape[-2:])
    factor, status = torch.linalg.cholesky_ex(flat, upper=True)
    if (failed := status != 0).any():
        values, vectors = torch.linalg.eigh(flat[failed])
        factor = factor.index_put((failed,), values.clamp_min(0).sqrt()[..., None] * vectors.mH)
    return factor.reshape(gram.shape)


def sample_bytes(link: Link) -> int:
    """About the size of the largest array that one sample's members' capacities need."""
    users, paths = link.paths.shape[-2:]
    width, station = users * max(paths, link.antennas), link.base_station
    side = max(station.antennas, users * paths) if isinstance(station, FluidArray) else paths
    if coupling_of(station):
        side = max(side, station.antennas)
    return (
        16 * link._members * max(side**2, width * max(min(station.antennas, width), link.antennas))
    )
