"""The sum capacity at given covariances."""

import math

import torch
from torch import Tensor

from fastorch.channels.link import channel_matrix
from fastorch.channels.plane_waves import steering_gram, transmit_matrix
from fastorch.model.work import Work
from fastorch.tensors import identity


def log_det(problem: Work, points: Tensor, bs_points: Tensor | None, covariance: Tensor) -> Tensor:
    """The capacity `[...]` for unchecked float64 arguments, on the channel's smaller side."""
    users, antennas = len(problem.users), problem.antennas
    paths = problem.paths.shape[-1] if problem.has_paths else antennas
    if problem.base_station.antennas <= users * max(paths // 2, min(paths, antennas)):
        channels = channel_matrix(problem, points, bs_points)
        product = (channels @ covariance @ channels.mH).sum(-3)
    elif not problem.has_paths:  # det(I + Q G^H G)
        channels = channel_matrix(problem, points, bs_points)
        side_by_side = channels.movedim(-3, -2).flatten(-2)[..., None, :, :]
        product = (covariance @ (channels.mH @ side_by_side)).flatten(-3, -2)
    else:
        weighted = problem.waves.gain[..., None] * transmit_matrix(problem, points)
        gram = steering_gram(problem, bs_points).unflatten(-2, (users, paths))
        if antennas < paths:  # the same, whatever M
            half = (weighted.mH @ gram).flatten(-3, -2).mH.unflatten(-2, (users, paths))
            product = (covariance @ weighted.mH @ half).flatten(-3, -2)
        else:  # the same determinant in the space of paths
            product = (weighted @ covariance @ weighted.mH @ gram).flatten(-3, -2)
    return torch.linalg.slogdet(product + identity(product)).logabsdet / math.log(2)
