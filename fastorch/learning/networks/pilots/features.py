"""The input features of `PilotPredictor`, computed from the pilots. Nothing here is learned.

A quick fit splits each user's pilots into K slots, one for each path, true or spurious. A slot
keeps its arrival. Its departure is replaced by a matched filter over D departures, which shows the
uncertainty. Rows R are the users of all samples, and gains are relative to a user's power.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fastorch.estimation.frame import NormalisedPilots
from fastorch.estimation.pursuit import Fit, fit_paths
from fastorch.tensors import identity, phasor, squared

FEATURES = 18
CELLS_PER_WAVELENGTH = 16
"""The departure cells per wavelength of aperture. An error of half a cell shifts a path's phase at
the far end by 0.4 radians."""
_MAX_SNR = 1e5
"""The cap on the received SNR. Beyond it the best layout no longer changes, and float32 would lose
the noise."""
_DETECTION_LEVEL = 6.0
"""The matched filter's output, in noise powers, at which a slot is as likely a path as not."""


@dataclass(frozen=True)
class PilotFeatures:
    """The network's input: what the pilots say about each slot of each user."""

    cells: Tensor
    """`[D]`: departure cosines. Each slot adds its `offset`, to put its best fit on a cell."""
    offset: Tensor
    """`[R, K]`: each slot's shift of the `cells`, as a cosine."""
    match: Tensor
    """`[R, K, D]`: the log-likelihood of each departure, less the highest."""
    prior: Tensor
    """`[R, K, D]`: the remaining terms of each departure's log-posterior."""
    gain: Tensor
    """`[R, K, D]`: the gain's mean, given the departure, with its phase at `centre`."""
    power: Tensor
    """`[R, K, D]`: the gain's mean square, given the departure."""
    overlap: Tensor
    """`[R, K, K]`: the arrivals' Gram matrix divided by M, whitened by noise and other users."""
    snr: Tensor
    """`[R]`: the received SNR of one antenna, over the whole base station."""
    features: Tensor
    """`[R, K, FEATURES]`: the features of each slot."""
    centre: float
    """The mean position of the probes, in wavelengths."""

    def to(self, device: torch.device) -> "PilotFeatures":
        """Return the features on `device`. They are computed on the CPU, beside the path fit."""
        tensors = {name: t.to(device) for name, t in vars(self).items() if torch.is_tensor(t)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def of_users(self, chosen: list[int], users: int) -> "PilotFeatures":
        """Return the rows of the `chosen` among each sample's `users`."""
        if len(chosen) == users:
            return self
        rows = torch.arange(len(self.snr)).view(-1, users)[:, chosen].flatten()
        shared = ("cells", "centre")
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if k not in shared})


def pilot_features(
    frame: NormalisedPilots, power: Tensor, slots: int, size: float
) -> PilotFeatures:
    """Return the network's input, with `slots` paths for each user.

    `power` `[B, U]` is each user's budget, and `size` the longest of their lines in wavelengths.
    """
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
    matched, energy = _match(beams, arrivals, right, slots / total, shift, table)
    level, total = squared(matched) / energy, total.float()
    best_level, cosines = level.amax(-1), (offset[..., None] + cells).float()
    prior = -(1 - cosines.square() + 2 / count).log() / 2 - energy.log()
    match, mean_square = level - best_level[..., None], (level + 1) / energy / total

    posterior = (match + prior).softmax(-1)
    share = (posterior * mean_square).sum(-1)
    snr = power.flatten().cpu() * torch.from_numpy(frame.noise**2 * frame.power) * len(antennas)
    snr = snr.clamp(1 / _MAX_SNR, _MAX_SNR).float()
    received_power = snr[:, None] * share * torch.sigmoid((best_level - _DETECTION_LEVEL) / 2)
    overlap = _whitened_overlap(left / len(antennas) ** 0.5, received_power, power.shape[1])

    arrival_correlation = (squared(arrivals) / len(antennas) ** 2 - identity(arrivals.real)).float()
    path_correlation = (
        squared(arrivals * departures) / frame.size**2 - identity(arrivals.real)
    ).float()
    features = [
        best_level.log1p().clamp_max(12) / 2 - 1,
        torch.sigmoid((best_level - _DETECTION_LEVEL - 1) / 2),
        torch.sigmoid((best_level - 2 * _DETECTION_LEVEL) / 3),
        share.clamp_min(1e-6).log() / 2 + 1,
        2 * share.clamp_max(2),
        arrival_correlation.amax(-1),
        3 * (arrival_correlation @ share[..., None])[..., 0].clamp_max(2),
        path_correlation.amax(-1),
        overlap.diagonal(dim1=-2, dim2=-1).real,
        posterior.amax(-1),
        posterior.square().sum(-1).log() / 2,
        squared(arrival),
        squared(departure),
        (total[:, 0] * frame.size).log().clamp_max(12) / 2 - 2,
        snr[:, None].log() / 3 - 1.5,
        torch.tensor(math.log(len(probes) / 6)),
        torch.tensor(math.log(len(antennas) / 16)),
        _residual_power(fit),
    ]
    return PilotFeatures(
        cells.float(),
        offset.float(),
        match,
        prior,
        matched / energy / total.sqrt(),
        mean_square,
        overlap,
        snr,
        torch.stack(torch.broadcast_tensors(*(f.float() for f in features)), -1),
        float(frame.pilots._points[:, 0].mean()),
    )


def _residual_power(fit: Fit) -> Tensor:
    """Return the log of the residual's power, `[R, 1]`, which reveals paths beyond the slots."""
    return squared(torch.from_numpy(fit.residual)).mean((1, 2)).clamp(0.05, 20).log()[:, None]


def _match(
    beams: Tensor, arrivals: Tensor, right: Tensor, ridge: Tensor, shift: Tensor, table: Tensor
) -> tuple[Tensor, Tensor]:
    """Return v^H C⁻¹ y and v^H C⁻¹ v + ridge, `[R, K, D]`, for each slot's response v at each cell.

    C is the covariance of the noise and the other slots' paths, whose gains are integrated out.
    """
    gram = arrivals * (right.conj() @ right.mT)
    inverse = torch.linalg.inv(gram + (ridge + 1e-9 * gram[:, :1, :1].real) * identity(gram))
    pivots = inverse.diagonal(dim1=-2, dim2=-1)[..., None, None]
    inverse_without_slot = inverse[:, None] - inverse.mT[..., None] * inverse[:, :, None] / pivots
    others = arrivals[..., None] * right[:, None] * shift[:, :, None]  # [R, slot, other, T]
    gains = inverse_without_slot @ (beams * right.conj()).sum(-1)[:, None, :, None]
    matched = (beams * shift - (others * gains).sum(2)).to(torch.complex64) @ table
    # This is quadratic in the probes' phases, so one product with their pairs covers all cells.
    form = (others.mT @ inverse_without_slot @ others.conj()).flatten(2).to(torch.complex64)
    pairs = torch.view_as_real((table[:, None].conj() * table).flatten(0, 1))
    explained = torch.view_as_real(form).flatten(2) @ pairs.mT.flatten(0, 1)
    energy = gram[:, :1, :1].real.float()
    return matched, (energy - explained).clamp_min(1e-4 * energy) + ridge.float()


def _whitened_overlap(left: Tensor, received_power: Tensor, users: int) -> Tensor:
    """Return each user's A^H (I + the other users' paths)⁻¹ A, from one inverse for all users."""
    slots = left.shape[1]
    amplitude = received_power.double().clamp_min(1e-6).sqrt()
    received = (left * amplitude[..., None]).unflatten(0, (-1, users)).flatten(1, 2)
    gram = received.conj() @ received.mT
    blocks = torch.linalg.inv(gram + identity(gram)).view(-1, users, slots, users, slots)
    user_blocks = blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1).flatten(0, 1)
    scaled = torch.linalg.inv(user_blocks) - identity(user_blocks)
    return (scaled / amplitude[:, None] / amplitude[..., None]).to(torch.complex64)
