"""The channels and values of `pieces` in plain NumPy, for users with one antenna at 10 dB.

A channel takes one sample's data, the users' positions `[T, U]` and the base station's `[T, M]` for
T layouts. It returns H `[T, M, U]`, and a value maps that to `[T]`.
"""

import itertools

import numpy as np

POWER = 10.0
PITCH, BS_PITCH = 0.25, 0.5
"""The distance between the ports of a table, at the users and at the base station."""


def waves(data, x, q):
    departure = x[:, None, :, None] * np.cos(data["aod"])
    arrival = q[:, :, None, None] * np.cos(data["aoa"])
    return (data["gain"] * np.exp(2j * np.pi * (departure - arrival))).sum(-1)


def tapered(data, x, q):
    return waves(data, x, q) * np.exp(-x)[:, None]


def unequal(data, x, q):
    return 0.5 * np.arange(1, q.shape[1] + 1)[:, None] * waves(data, x, q)


def amplified(data, x, q):
    return 2 * waves(data, x, q)


def tapered_table(data, x, q):
    columns, rows = np.rint(x / PITCH).astype(int), np.rint(q / BS_PITCH).astype(int)
    entries = data["values"][np.arange(x.shape[1]), rows[:, :, None], columns[:, None]]
    return entries * np.exp(-x)[:, None]


def _gram(h):
    return np.eye(h.shape[2]) + POWER * h.conj().mT @ h


def capacity(h):
    return np.linalg.slogdet(_gram(h))[1] / np.log(2)


def mmse_sum_rate(h):
    return -np.log2(np.linalg.inv(_gram(h)).diagonal(0, 1, 2).real).sum(1)


def weighted_energy(h):
    return (abs(h) ** 2).sum(2) @ np.arange(1, h.shape[1] + 1)


def samples_of(channel):
    """Each sample's data, as NumPy arrays."""
    data = {name: tensor.numpy() for name, tensor in channel.data.items()}
    return [{name: array[b] for name, array in data.items()} for b in range(len(channel))]


def every_layout(users, places, bs_antennas, bs_places=None):
    """x `[T, U]` and q `[T, M]`, with a fluid base station's antennas in every order."""
    fixed = [BS_PITCH * np.arange(bs_antennas)]
    stations = fixed if bs_places is None else itertools.permutations(bs_places, bs_antennas)
    layouts = itertools.product(itertools.product(places, repeat=users), stations)
    return tuple(np.array(end, float) for end in zip(*layouts, strict=True))
