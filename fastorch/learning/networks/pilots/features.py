"""What the network sees of the pilots. Nothing here is learned.

A quick fit splits each user's pilots into K slots, one for each path, true or not. A slot keeps its
arrival, but gives up its departure for a matched filter over D departures, which shows how sure
the pilots are. Rows R are the users of all samples, and gains are relative to a user's power.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fastorch.estimation.frame import Frame
from fastorch.estimation.pursuit import Fit, fit_paths
from fastorch.tensors import identity, phasor, squared

FEATURES = 18
CELLS_PER_WAVELENGTH = 16
"""Of aperture. Half a cell off, a path's phase at the far end is out by 0.4 radians."""
_LOUDEST = 1e5
"""Beyond this received SNR the best layout no longer changes, and float32 would lose the noise."""
_LIKELY = 6.0
"""The match, in noise powers, at which a slot is as likely a path as not."""


@dataclass(frozen=True)
class Evidence:
    cells: Tensor
    """`[D]`: departure cosines. Each slot adds its `offset`, to put its best fit on a cell."""
    offset: Tensor
    """`[R, K]`."""
    match: Tensor
    """`[R, K, D]`: the log-likelihood of each departure, less the highest."""
    prior: Tensor
    """`[R, K, D]`: the rest of its log-posterior."""
    gain: Tensor
    """`[R, K, D]`: the gain's mean, given the departure, with its phase at `centre`."""
    power: Tensor
    """`[R, K, D]`: its mean square."""
    overlap: Tensor
    """`[R, K, K]`: the arrivals' Gram matrix over M, against noise and the other users."""
    snr: Tensor
    """`[R]`: the received SNR of one antenna, over the whole base station."""
    features: Tensor
    """`[R, K, FEATURES]`."""
    centre: float


def gather(frame: Frame, power: Tensor, slots: int, size: float) -> Evidence:
    """`power` `[B, U]` is each user's budget, and `size` the longest of their lines."""
    fit = fit_paths(frame, slots, revise=False)
    _, arrival, departure = torch.from_numpy(fit.paths).unbind(1)
    antennas, probes = (torch.from_numpy(end.points) for end in (frame.station, frame.probes))
    left = phasor(2 * math.pi * (arrival[..., None] * antennas.conj()).real)
    right = phasor(2 * math.pi * departure.real[..., None] * probes.real)
    count = math.ceil(CELLS_PER_WAVELENGTH * max(size, np.ptp(frame.probes.points.real), 2))
    cells = torch.arange(count, dtype=torch.float64) * (2 / count) - 1
    offset = (departure.real + 1).remainder(2 / count)

    total = torch.from_numpy(frame.power)[:, None, None]
    arrivals, departures = left.conj() @ left.mT, right.conj() @ right.mT
    beams = left.conj() @ torch.from_numpy(frame.rows)
    shift = phasor(-2 * math.pi * offset[..., None] * probes.real)
    table = phasor(-2 * math.pi * probes.real[:, None] * cells).to(torch.complex64)
    found, energy = _match(beams, arrivals, right, slots / total, shift, table)
    level, total = squared(found) / energy, total.float()
    top, cosines = level.amax(-1), (offset[..., None] + cells).float()
    prior = -(1 - cosines.square() + 2 / count).log() / 2 - energy.log()
    match, mean_square = level - top[..., None], (level + 1) / energy / total

    chances = (match + prior).softmax(-1)
    share = (chances * mean_square).sum(-1)
    snr = power.flatten() * torch.from_numpy(frame.noise**2 * frame.power) * len(antennas)
    snr = snr.clamp(1 / _LOUDEST, _LOUDEST).float()
    heard = snr[:, None] * share * torch.sigmoid((top - _LIKELY) / 2)
    overlap = _against_others(left / len(antennas) ** 0.5, heard, power.shape[1])

    near = (squared(arrivals) / len(antennas) ** 2 - identity(arrivals.real)).float()
    alike = (squared(arrivals * departures) / frame.size**2 - identity(arrivals.real)).float()
    features = [
        top.log1p().clamp_max(12) / 2 - 1,
        torch.sigmoid((top - _LIKELY - 1) / 2),
        torch.sigmoid((top - 2 * _LIKELY) / 3),
        share.clamp_min(1e-6).log() / 2 + 1,
        2 * share.clamp_max(2),
        near.amax(-1),
        3 * (near @ share[..., None])[..., 0].clamp_max(2),
        alike.amax(-1),
        overlap.diagonal(dim1=-2, dim2=-1).real,
        chances.amax(-1),
        chances.square().sum(-1).log() / 2,
        squared(arrival),
        squared(departure),
        (total[:, 0] * frame.size).log().clamp_max(12) / 2 - 2,
        snr[:, None].log() / 3 - 1.5,
        torch.tensor(math.log(len(probes) / 6)),
        torch.tensor(math.log(len(antennas) / 16)),
        _leftover(fit),
    ]
    return Evidence(
        cells.float(),
        offset.float(),
        match,
        prior,
        found / energy / total.sqrt(),
        mean_square,
        overlap,
        snr,
        torch.stack(torch.broadcast_tensors(*(f.float() for f in features)), -1),
        float(frame.pilots._points[:, 0].mean()),
    )


def _leftover(fit: Fit) -> Tensor:
    """`[R, 1]`: the log of the residual's power, which shows paths beyond the slots."""
    return squared(torch.from_numpy(fit.residual)).mean((1, 2)).clamp(0.05, 20).log()[:, None]


def _match(
    beams: Tensor, arrivals: Tensor, right: Tensor, ridge: Tensor, shift: Tensor, table: Tensor
) -> tuple[Tensor, Tensor]:
    """v^H C⁻¹ y and v^H C⁻¹ v + ridge, `[R, K, D]`, for each slot's response v at each departure.

    C is the noise plus the other slots' paths, whose gains are integrated out.
    """
    gram = arrivals * (right.conj() @ right.mT)
    inverse = torch.linalg.inv(gram + (ridge + 1e-9 * gram[:, :1, :1].real) * identity(gram))
    pivots = inverse.diagonal(dim1=-2, dim2=-1)[..., None, None]
    without = inverse[:, None] - inverse.mT[..., None] * inverse[:, :, None] / pivots
    others = arrivals[..., None] * right[:, None] * shift[:, :, None]  # [R, slot, other, T]
    gains = without @ (beams * right.conj()).sum(-1)[:, None, :, None]
    found = (beams * shift - (others * gains).sum(2)).to(torch.complex64) @ table
    # A quadratic form in the probes' phases, so one product with their pairs serves all cells.
    form = (others.mT @ without @ others.conj()).flatten(2).to(torch.complex64)
    pairs = torch.view_as_real((table[:, None].conj() * table).flatten(0, 1))
    taken = torch.view_as_real(form).flatten(2) @ pairs.mT.flatten(0, 1)
    whole = gram[:, :1, :1].real.float()
    return found, (whole - taken).clamp_min(1e-4 * whole) + ridge.float()


def _against_others(left: Tensor, heard: Tensor, users: int) -> Tensor:
    """Each user's A^H (I + the other users' paths)⁻¹ A, from one inverse for all users."""
    slots = left.shape[1]
    amplitude = heard.double().clamp_min(1e-6).sqrt()
    received = (left * amplitude[..., None]).unflatten(0, (-1, users)).flatten(1, 2)
    gram = received.conj() @ received.mT
    blocks = torch.linalg.inv(gram + identity(gram)).view(-1, users, slots, users, slots)
    own = blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1).flatten(0, 1)
    scaled = torch.linalg.inv(own) - identity(own)
    return (scaled / amplitude[:, None] / amplitude[..., None]).to(torch.complex64)
