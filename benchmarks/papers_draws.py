"""Other samples for the problems of `papers_reference.py`.

The distributions are inferred from the files in `cases/papers/`, so they match those closely but
not exactly.
"""

import numpy as np
import torch

from benchmarks.papers_reference import DATA


def draw(name: str, seed: int, batch: int = 8) -> dict[str, torch.Tensor]:
    """The data of `batch` samples, by the names in `DATA`."""
    rng = np.random.default_rng([seed, list(DATA).index(name)])
    arrays = DRAWS[name](rng, batch)
    return {key: torch.from_numpy(array) for key, array in zip(DATA[name], arrays, strict=True)}


def gaussian(rng, power, *shape):
    return np.sqrt(power / 2) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def cosines(rng, *shape):
    return np.cos(rng.uniform(0, np.pi, shape))


def two_timescale(rng, batch, members=16):
    """Rician fading, for users whose paths arrive from nearly the same directions."""
    gain = gaussian(rng, 0.125, batch, members, 3, 3)
    gain[..., 0] = 0.75**0.5 * np.exp(2j * np.pi * rng.random((batch, members, 3)))
    return gain, rng.uniform(-0.5, 0.5, (batch, 1, 3)) + rng.uniform(-0.04, 0.04, (batch, 3, 3))


def trajectory(rng, batch):
    """Each path turns by its own Doppler shift from slot to slot."""
    cycles = rng.uniform(-0.08, 0.08, (batch, 1, 3, 4)) * np.arange(8)[:, None, None]
    gain = gaussian(rng, 0.25, batch, 1, 3, 4) * np.exp(2j * np.pi * cycles)
    return gain, cosines(rng, batch, 3, 4)


def cells(rng, batch):
    """Users of other cells are 8 dB weaker."""
    power = np.where(np.arange(6) // 2 == np.arange(3)[:, None], 0.25, 0.04)
    return gaussian(rng, power[..., None], batch, 3, 6, 4), cosines(rng, batch, 3, 6, 4)


def six_d(rng, batch):
    azimuth, elevation = rng.uniform(0, 2 * np.pi, (batch, 8)), rng.uniform(-1, 0.5, (batch, 8))
    level = np.cos(elevation)
    direction = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    return direction, rng.uniform(0.5, 1.5, (batch, 8))


def multibeam(rng, batch):
    """Seven directions that keep apart, of which any four are wanted."""
    directions = np.linspace(-0.84, 0.84, 7) + rng.uniform(-0.075, 0.075, (batch, 7))
    directions = rng.permuted(directions, axis=1)
    return directions[:, :4].copy(), directions[:, 4:].copy()


def surface(rng, batch, elements):
    """Three paths on each hop. The incoming ones weaken as the surface grows."""

    def paths(*shape):
        steering = np.exp(1j * np.pi * cosines(rng, *shape, 1) * np.arange(elements))
        return gaussian(rng, 1 / 3, *shape, 1) * steering

    inward, outward = 1.6 / elements * paths(batch, 2, 3).sum(2), paths(batch, 3)
    direct = gaussian(rng, 0.009, batch, 2, 3), cosines(rng, batch, 2, 3)
    return inward, outward, cosines(rng, batch, 3), *direct


def pixel(rng, batch):
    """The resistances follow from the ports' patterns, and the reactances are random."""
    patterns, reactance = gaussian(rng, 1, batch, 24, 17), rng.normal(size=(batch, 17, 17))
    impedance = (patterns.conj().mT @ patterns).real + 4j * (reactance + reactance.mT)
    return patterns, impedance, gaussian(rng, 1, batch, 24)


def schedule(rng, batch):
    return gaussian(rng, 0.25, batch, 8, 4), cosines(rng, batch, 8, 4)


DRAWS = {
    f.__name__: f for f in (two_timescale, trajectory, cells, six_d, multibeam, pixel, schedule)
}
DRAWS["quantised"] = lambda rng, batch: surface(rng, batch, 16)
DRAWS["large_surface"] = lambda rng, batch: surface(rng, batch, 256)
