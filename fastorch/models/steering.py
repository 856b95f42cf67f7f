"""The coordinates and steering matrices that the ready-made channels share."""

import math

import torch
from torch import Tensor


def _wave(cycles: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * cycles)


def _points(values: Tensor, axes: int) -> Tensor:
    """Pad coordinates to a last axis of x, y and z. Values with only `axes` axes are x alone."""
    values = values[..., None] if values.ndim == axes else values
    return torch.nn.functional.pad(values, (0, 3 - values.shape[-1]))


def _receive(antennas: Tensor, arrival: Tensor) -> Tensor:
    """The base station's steering matrix, `[R, U, M, L]`."""
    return _wave(_points(antennas, 2)[:, None] @ _points(arrival, 3).mT)


def _transmit(antennas: Tensor, gain: Tensor, departure: Tensor | None) -> Tensor:
    """The users' steering matrix times the path gains, `[R, U, L, N]`."""
    if departure is not None:
        return gain[..., None] * _wave(-_points(departure, 3) @ _points(antennas, 3).mT)
    if antennas.shape[2] > 1:
        raise ValueError("users with several antennas need the paths' departure")
    return gain[..., None] + 0j
