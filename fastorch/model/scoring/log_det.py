"""The sum capacity at given covariances."""

import math

from torch import Tensor

from fastorch import functional
from fastorch.channels.link import channel_matrix
from fastorch.channels.plane_waves import steering_gram, transmit_matrix
from fastorch.model.work import Work
from fastorch.tensors import identity, log_abs_det


def log_det(problem: Work, points: Tensor, bs_points: Tensor | None, covariance: Tensor) -> Tensor:
    """Return the sum capacity `[...]` in bit/s/Hz, for unchecked double-precision arguments.

    The determinant is taken in the smallest space: the base station's, the users' or the paths'.
    """
    users, antennas = len(problem.users), problem.antennas
    paths = problem.offers.paths
    few = problem.base_station.antennas <= users * max(paths // 2, min(paths, antennas))
    if few or not problem.offers.plane_waves:
        return functional.capacity(channel_matrix(problem, points, bs_points), covariance)
    weighted = problem.waves.gain[..., None] * transmit_matrix(problem, points)
    gram = steering_gram(problem, bs_points).unflatten(-2, (users, paths))
    if antennas < paths:  # the same determinant in the space of the users' antennas, whatever M
        half = (weighted.mH @ gram).flatten(-3, -2).mH.unflatten(-2, (users, paths))
        return _bits((covariance @ weighted.mH @ half).flatten(-3, -2))
    # The same determinant in the space of paths.
    return _bits((weighted @ covariance @ weighted.mH @ gram).flatten(-3, -2))


def _bits(product: Tensor) -> Tensor:
    """log2 det(I + product)."""
    return log_abs_det(product + identity(product)) / math.log(2)
