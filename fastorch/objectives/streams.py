"""Rates and MMSE receivers of uplink streams, and the dual downlink's precoders.

`order` lists the users from the last decoded, who sees no interference, to the first. None means a
linear receiver, where every user interferes with every other.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastorch.objectives.base import Scene
from fastorch.tensors import identity, log_abs_det, squared

Order = Sequence[int] | None

_ROUNDING = 4e-16
"""The ridge that keeps a Gram matrix positive definite, as a fraction of its diagonal per row."""
_UNUSED = 1e-9
"""A stream counts as unused if its SINR is below this, and below this fraction of the best."""


def columns(matrices: Tensor) -> Tensor:
    """Put the users' matrices `[R, U, M, S]` side by side, as `[R, M, U·S]`."""
    return matrices.movedim(1, 2).flatten(2)


def _root(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """Lower triangular C with C C^H = gram + diag(ridge)."""
    diagonal = gram.detach().diagonal(dim1=-2, dim2=-1).real
    ridged = gram.clone()
    ridged.diagonal(dim1=-2, dim2=-1).add_(ridge + _ROUNDING * gram.shape[-1] * diagonal)
    if gram.shape[-1] == 1:  # LAPACK would be called once for each number
        return ridged.real.sqrt().to(gram.dtype)
    return torch.linalg.cholesky_ex(ridged).L


def inverse_root(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """Lower triangular T with T^H T = (gram + diag(ridge))^-1."""
    root = _root(gram, ridge)
    if gram.shape[-1] == 1:
        return 1 / root
    return torch.linalg.solve_triangular(root, identity(root), upper=False)


def joint_rate(gram: Tensor) -> Tensor:
    """log2 det(I + gram): the rate of streams that are decoded together."""
    return 2 * _root(gram, 1.0).diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)


def equaliser(streams: Tensor, order: Order) -> Tensor:
    """T `[R, K, K]` for streams X `[R, U, M, S]`: X T are the MMSE receivers, and T's diagonal
    blocks are each user's error covariance E.
    """
    users, _, count = streams.shape[1:]
    received = columns(streams if order is None else streams[:, list(order)])
    root = inverse_root(received.mH @ received, 1.0)
    if order is None:
        return root.mH @ root
    indices = torch.arange(users * count, device=root.device).view(users, count)
    owner, inverse = indices.flatten() // count, indices[torch.tensor(order).argsort()].flatten()
    return (root.mH @ (root * (owner[:, None] == owner)))[:, inverse][:, :, inverse]


def diagonal_blocks(matrix: Tensor, users: int) -> Tensor:
    """The diagonal blocks `[R, U, a, b]` of `[R, U·a, U·b]`."""
    blocks = matrix.unflatten(2, (users, -1)).unflatten(1, (users, -1))
    return blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1)


def log2_det(matrices: Tensor) -> Tensor:
    """Return log2 det `[...]` of positive definite matrices `[..., n, n]`."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0].real.log2()
    return log_abs_det(matrices) / math.log(2)


def uplink_rates(streams: Tensor, order: Order) -> Tensor:
    """Return the rates −log2 det E, `[R, U]`. The streams of one user are decoded together."""
    users, rows, count = streams.shape[1:]
    if order is None and 2 * users * rows**3 < (users * count) ** 3:
        # With far more streams than antennas, a small determinant for each user is less work.
        signal = streams @ streams.mH
        others = interference_mask(None, users, signal) @ torch.view_as_real(signal).flatten(2)
        others = torch.view_as_complex(others.view(*signal.shape, 2))
        return joint_rate(signal.sum(1, keepdim=True)) - joint_rate(others)
    return -log2_det(diagonal_blocks(equaliser(streams, order), users))


def interference_mask(order: Order, users: int, like: Tensor) -> Tensor:
    """`[U, U]`: 1 where the column's user interferes with the row's, on the uplink."""
    rank = torch.tensor(range(users) if order is None else order, device=like.device).argsort()
    return (rank[:, None] != rank if order is None else rank[:, None] > rank).double()


def separate(channel: Tensor, factor: Tensor, order: Order) -> Tensor:
    """Rotate each user's streams so that they decouple at the receiver, with the same covariance.

    The strongest stream comes first, and unused ones are zero.
    """
    errors, rotation = torch.linalg.eigh(
        diagonal_blocks(equaliser(channel @ factor, order), factor.shape[1])
    )
    sinr = 1 / errors - 1
    threshold = _UNUSED * sinr.amax((1, 2), keepdim=True).clamp_max(1) - 1e-15
    return factor @ rotation * (sinr >= threshold)[:, :, None]


def dual_precoder(channel: Tensor, factor: Tensor, order: Order) -> Tensor:
    """Return the downlink precoder `[R, U, M, S]` for uplink streams from `separate`.

    Each stream's receiver becomes a beam, with the power that gives it the same SINR on the
    downlink. The powers add up to the uplink's.
    """
    users, _, count = factor.shape[1:]
    streams = channel @ factor
    beams = unit_columns(columns(streams) @ equaliser(streams, order))
    mask = (
        interference_mask(order, users, beams)
        .repeat_interleave(count, 0)
        .repeat_interleave(count, 1)
    )
    leakage = squared(beams.mH @ columns(streams)) * mask
    system = torch.diag_embed(1 + leakage.sum(-1)) - leakage.mT
    powers = torch.linalg.solve(system, squared(factor).sum(2).flatten(1)).clamp_min(0)
    return (beams.conj() * powers.sqrt()[:, None]).unflatten(2, (users, count)).movedim(2, 1)


def unit_columns(matrix: Tensor) -> Tensor:
    """Scale each column to unit norm. A zero column stays zero."""
    return matrix / squared(matrix).sum(-2, keepdim=True).clamp_min(1e-300).sqrt()


def downlink_rates(channel: Tensor, precoder: Tensor, order: Order) -> Tensor:
    """Return the rates `[R, U]` when user u receives G_u^T x.

    With an `order`, dirty-paper coding cancels at each user those who interfere with that user on
    the uplink.
    """
    users, count = precoder.shape[1], precoder.shape[3]
    received = channel.mT @ columns(precoder)[:, None]
    interference = (
        received * interference_mask(order, users, received).T.repeat_interleave(count, 1)[:, None]
    )
    signal = inverse_root(interference @ interference.mH, 1.0) @ (channel.mT @ precoder)
    gram = signal.mH @ signal
    return log2_det(gram + identity(gram))


def send(scene: Scene, factor: Tensor, order: Order) -> tuple[Tensor, Tensor, Tensor | None]:
    """The rates, covariances and any precoder of MMSE processing, for `separate` streams."""
    covariance = factor @ factor.mH
    if not scene.downlink:
        return uplink_rates(scene.channel @ factor, order).clamp_min(0), covariance, None
    precoder = dual_precoder(scene.channel, factor, order)
    rates, unused = (
        downlink_rates(scene.channel, precoder, order),
        factor.shape[2] - factor.shape[3],
    )
    return rates, covariance, torch.nn.functional.pad(precoder, (0, unused))


def as_factor(powers: Tensor) -> Tensor:
    """Single antennas' powers `[R, U]` as factors `[R, U, 1, 1]`."""
    return powers.sqrt().to(torch.complex128)[..., None, None]


def as_powers(factor: Tensor) -> Tensor:
    """Return each user's power `[R, U]` from factors `[R, U, N, streams]`."""
    return squared(factor).sum((-2, -1))
