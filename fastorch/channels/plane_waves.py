"""Factors a plane-wave G into a transmit part and a receive part, which need not grow with M."""

import math
from functools import cached_property

import torch
from torch import Tensor

from fastorch.channels.link import Link, couple_station, couple_users
from fastorch.channels.matrices import Matrices
from fastorch.channels.paths import Paths, require_waves, steering
from fastorch.geometry.arrays import FixedArray, coupling_of, parts_of, spread_points
from fastorch.geometry.ends import spread_ends
from fastorch.tensors import phasor, widen


def waves_of(link: Link, subject: str = "this", remedy: str = "use method='auto'") -> Paths:
    """Return the link's plane waves, or raise a `NotApplicableError` that `subject` needs them."""
    return require_waves(link.paths, subject, remedy)


def transmit_matrix(link: Link, points: Tensor) -> Tensor:
    """E = √N A_T^H C^(-1/2) for points `[..., U, N, 2]`: `[..., U, L, N]`, zero where padded."""
    return couple_users(link, steering(waves_of(link).to(torch.float64).departure, points), points)


def _station_steering(link: Link, bs_points: Tensor | None) -> Tensor:
    """The base station's steering matrix √M C^(-1/2) A_R, `[..., U, M, L]`."""
    paths = waves_of(link).to(torch.float64)
    if bs_points is None:
        bs_points = spread_points(link.base_station).to(paths.device)
    return couple_station(link, steering(-paths.arrival, bs_points[..., None, :, :]).mT, bs_points)


def receive_matrix(link: Link, bs_points: Tensor | None = None) -> Tensor:
    """The receive factor √M C^(-1/2) A_R Γ of G, `[..., U, M, L]`."""
    return _station_steering(link, bs_points) * widen(waves_of(link).gain)[..., None, :]


def steering_gram(link: Link, bs_points: Tensor | None = None) -> Tensor:
    """The Gram matrix M A_R^H A_R of all users' paths, `[..., UL, UL]`.

    Capacities depend on the receiver through this matrix alone.
    """
    arrival = waves_of(link).to(torch.float64).arrival.flatten(-3, -2)
    array = link.base_station
    if any(map(coupling_of, parts_of(array))):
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
    return factor.movedim(-2, -3) * widen(waves_of(link).gain)[..., None, :]


def _square_root(gram: Tensor) -> Tensor:
    """F with F^H F = gram, by Cholesky, or by a slower eigendecomposition where it is singular."""
    flat = gram.reshape(-1, *gram.shape[-2:])
    factor, status = torch.linalg.cholesky_ex(flat, upper=True)
    if (failed := status != 0).any():
        values, vectors = torch.linalg.eigh(flat[failed])
        factor = factor.index_put((failed,), values.clamp_min(0).sqrt()[..., None] * vectors.mH)
    return factor.reshape(gram.shape)


class Factors(Matrices):
    """Computes a plane-wave G as a product of two factors, and caches the factor of a fixed end.

    Unless `whole`, the result may be any matrix that has the same G^H G.
    """

    def __init__(self, link: Link, whole: bool) -> None:
        super().__init__(link)
        self._whole = whole

    @cached_property
    def receive(self) -> Tensor:
        """The receive factor `[B, U, K, L]` of a fixed base station."""
        return receive_matrix(self.link) if self._whole else receive_factor(self.link)

    @cached_property
    def _transmit(self) -> Tensor | None:
        """The transmit factor `[B, U, L, N]`, or None if any user's antennas move."""
        if not all(isinstance(array, FixedArray) for array in self.link.users):
            return None
        return transmit_matrix(
            self.link, spread_ends(self.link)[0].expand(len(self.link), -1, -1, -1)
        )

    def at(
        self, link: Link, points: Tensor, bs_points: Tensor | None, rows: Tensor | None
    ) -> Tensor:
        cached = self._transmit
        transmit = transmit_matrix(link, points) if cached is None or rows is None else cached[rows]
        if bs_points is not None:
            return receive_matrix(link, bs_points) @ transmit
        return (self.receive if rows is None else self.receive[rows]) @ transmit

    def vectors(
        self, points: Tensor, bs_points: Tensor | None, rows: Tensor, array: int, places: Tensor
    ) -> Tensor:
        link = self.link[rows]
        paths = waves_of(link)
        if array == len(link.users):
            beams = paths.gain[..., None] * transmit_matrix(link, points)
            return (steering(-paths.arrival, places[:, None]).mT @ beams).movedim(2, 1)
        receive = self.receive[rows] if bs_points is None else receive_matrix(link, bs_points)
        return (receive[:, array] @ steering(paths.departure[:, array], places)).mT
