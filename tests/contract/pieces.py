"""One of each kind of piece that a user may write. Studies also load this module as a file.

Each breaks an assumption that holds for the built-in pieces, so a search or a proof that treats it
as one of those gives a wrong answer.
"""

from dataclasses import dataclass

import numpy as np
import torch

import fastorch as ft
from fastorch.objectives.mmse import Mmse


def draw_paths(batch, seed, users, paths):
    real, imaginary, aoa, aod = np.random.default_rng(seed).random((4, batch, users, paths))
    return {"gain": real - 0.5 + 1j * (imaginary - 0.5), "aoa": np.pi * aoa, "aod": np.pi * aod}


def draw_table(batch, seed, users, ports, bs_ports, bs_antennas):
    shape = batch, users, bs_ports or bs_antennas, ports or 1
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return {"values": real + 1j * imaginary}


def waves(positions, bs_positions, gain, aoa, aod):
    """G `[..., U, M, N]` of plane waves, for positions `[..., U, N]` and `[..., M]`."""
    receive = torch.exp(-2j * torch.pi * bs_positions[..., None, :, None] * aoa.cos()[..., None, :])
    send = torch.exp(2j * torch.pi * aod.cos()[..., None] * positions[..., None, :])
    return (receive * gain[..., None, :]) @ send


def taper(positions):
    """An amplitude that falls along each user's aperture, `[..., U, 1, N]`."""
    return torch.exp(-positions)[..., None, :]


def row_weights(channel):
    """`[M, 1]`: base station antenna m counts m + 1 times, so the antennas' order matters."""
    return torch.arange(1.0, channel.shape[-2] + 1)[:, None]


def weighted_energy(channel):
    return (row_weights(channel) * channel.abs().square()).sum((1, 2, 3))


def tapered(positions, bs_positions, gain, aoa, aod):
    return waves(positions, bs_positions, gain, aoa, aod) * taper(positions)


class Unequal(ft.Channel):
    """The base station's antennas have unequal gains. It declares nothing."""

    def __init__(self, gain, aoa, aod):
        super().__init__(gain=gain, aoa=aoa, aod=aod)
        self.amplitude = 0.5

    def matrix(self, ends, points, bs_points):
        plain = waves(points[..., 0], bs_points[..., 0], **self.data)
        return self.amplitude * row_weights(plain) * plain


class Amplified(ft.Channel):
    """Its plane waves have twice the gains that it stores."""

    def matrix(self, ends, points, bs_points):
        return 2 * waves(points[..., 0], bs_points[..., 0], **self.data)

    def plane_waves(self):
        return ft.Paths(2 * self.data["gain"], self.data["aoa"], self.data["aod"])


class TaperedPaths(ft.Paths):
    def matrix(self, ends, points, bs_points):
        return super().matrix(ends, points, bs_points) * taper(points[..., 0])


class TaperedTable(ft.PortChannels):
    def matrix(self, ends, points, bs_points):
        return super().matrix(ends, points, bs_points) * taper(points[..., 0])


def quiet(channel):
    return -weighted_energy(channel)


@dataclass(frozen=True)
class Leakage(ft.Objective):
    """Less received power is better. Every user sends at full power, so the powers are exact."""

    scale: float
    quantity, unit, sign = "leakage", "times the noise", -1

    def allocate(self, scene, start=None, tolerance=0):
        return ft.Allocation.exact(scene.power.sqrt()[..., None, None] + 0j)

    def is_global(self, antennas, downlink):
        return True

    def score(self, scene, factor):
        return -self.transmit(scene, factor).value

    def transmit(self, scene, factor):
        heard = scene.channel @ scene.hold(factor)
        rates = (1 + heard.abs().square().sum((2, 3))).log2()
        return ft.Transmission(self.scale * weighted_energy(heard), rates, factor @ factor.mH, None)


@dataclass(frozen=True)
class Penalised(Mmse):
    """The MMSE sum rate, less a cost for the received energy."""

    cost: float = 1.0

    def score(self, scene, factor):
        return super().score(scene, factor) - self.cost * weighted_energy(scene.channel)

    def transmit(self, scene, factor):
        sent = super().transmit(scene, factor)
        return sent._replace(value=sent.rates.sum(-1) - self.cost * weighted_energy(scene.channel))
