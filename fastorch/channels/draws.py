"""Random channels, and random errors in what is known of a channel."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.paths import Paths, require_paths
from fastorch.errors import check_integer, check_number
from fastorch.tensors import read_seed

_PATH_STREAMS, _ERROR_STREAMS, _FADING_STREAMS, _DELAY_STREAMS, _PILOT_STREAMS = range(5)
_SCATTERING_STREAMS = 5
_ENSEMBLE_REMEDY = "give your own draws of the channel to Ensemble([...])"


def _streams(seed: int, purpose: int, count: int) -> list[np.random.Generator]:
    """One stream for each quantity, so that a longer batch begins with the shorter one."""
    return np.random.default_rng([purpose, read_seed(seed)]).spawn(count)


def _complex_normal(stream: np.random.Generator, shape: Sequence[int]) -> Tensor:
    return (
        torch.complex(*torch.from_numpy(stream.standard_normal((*shape, 2))).unbind(-1)) * 0.5**0.5
    )


def random_paths(
    batch: int | None = None,
    users: int = 2,
    paths: int | Sequence[int] = 5,
    seed: Any = 0,
    *,
    rician_k: float | None = None,
    planar: bool = False,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    delay_spread: float | None = None,
) -> Paths:
    """Draw gains from CN(0, 1/L) and angles uniformly from [0, π].

    A longer batch begins with the shorter one.

    Args:
        batch: the number of channels (B), or None for one unbatched channel.
        users: U.
        paths: L, one number or one for each user.
        seed: a whole number or a list of them; or a generator of torch or NumPy, which gives other
            channels at each call. None is torch's global generator.
        rician_k: the first path's mean power over that of all others together (a ratio, not dB).
            The first gain becomes CN(0, K/(K+1)), and the others CN(0, 1/((K+1)(L−1))).
        planar: draw θ and φ uniformly from [0, π], for direction cosines (sin θ cos φ, cos θ).
        dtype: `torch.float64` or `torch.float32`.
        device: where the result is put. The draws are the same on any.
        delay_spread: also draw delays, exponentially with this mean and deviation, in seconds.

    Returns:
        Paths `[B, U, L]`. Users with fewer than others are padded with zero gains.

    Raises:
        ValueError: if `delay_spread` passes 10 ms, as one in nanoseconds would.

    Examples:
        >>> paths = ft.random_paths(batch=2000, users=2, paths=5, seed=0)
        >>> paths.gain.shape
        torch.Size([2000, 2, 5])
        >>> round(paths.gain.abs().square().sum(-1).mean().item(), 1)  # a user's mean power
        1.0
    """
    samples, seed = 1 if batch is None else check_integer("batch", batch, 0), read_seed(seed)
    users = check_integer("users", users, 1, limits.USERS)
    each = list(paths) if isinstance(paths, list | tuple) else [paths] * users
    if len(each) != users:
        raise ValueError(f"paths lists {len(each)} counts for {users} users; give one for each")
    counts = np.array([check_integer("paths", count, 1, limits.PATHS) for count in each])[:, None]
    shape = (samples, users, int(counts.max()))
    limits.check_bytes("these paths", 48 * math.prod(shape), "lower batch, and draw in parts")

    power = (np.arange(shape[-1]) < counts) / counts
    if rician_k is not None:
        ratio = check_number("rician_k", rician_k, 0)
        power = (power > 0) / ((ratio + 1) * np.maximum(counts - 1, 1))
        power[:, :1] = np.where(counts > 1, ratio / (ratio + 1), 1)

    delay = None
    if delay_spread is not None:
        if check_number("delay_spread", delay_spread, 0) > 1e-2:
            raise ValueError(f"delay_spread is in seconds, not {delay_spread:g}; 50 ns is 50e-9")
        delay = _streams(seed, _DELAY_STREAMS, 1)[0].exponential(delay_spread, shape)

    gains, *angles = _streams(seed, _PATH_STREAMS, 5)
    gain = _complex_normal(gains, shape) * torch.from_numpy(np.sqrt(power))
    aoa, aod = (stream.uniform(0, math.pi, shape) for stream in angles[:2])
    if planar:
        zeniths = (stream.uniform(0, math.pi, shape) for stream in angles[2:])
        arrival, departure = (
            np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], -1)
            for theta, phi in zip(zeniths, (aoa, aod), strict=True)
        )
        drawn = Paths.from_cosines(gain, arrival, departure, delay=delay)
    else:
        drawn = Paths(gain, aoa, aod, delay=delay)
    drawn = drawn.to(device, dtype)
    return drawn[0] if batch is None else drawn


def perturb_paths(
    paths: Paths,
    *,
    aod_error_deg: float = 0.0,
    aoa_error_deg: float = 0.0,
    gain_error: float = 0.0,
    seed: Any = 0,
) -> Paths:
    """An imperfect estimate of `paths`, of the same shape.

    Each angle gets Gaussian noise; for planar paths, so does the direction's roll about the first
    axis. Gains keep their phase reference at position 0, so an angle error costs more phase the
    further out an antenna stands. Delays stay as they are.

    Args:
        paths: the true paths.
        aod_error_deg: the standard deviation of each departure angle, in degrees.
        aoa_error_deg: the standard deviation of each arrival angle, in degrees.
        gain_error: each gain is multiplied by 1 + CN(0, gain_error²), so padding stays padding.
        seed: as for `random_paths`.

    Raises:
        NotApplicableError: for any other channel than `Paths`.

    Examples:
        >>> paths = ft.random_paths(batch=1000)
        >>> estimate = ft.perturb_paths(paths, aod_error_deg=2)
        >>> round((estimate.aod - paths.aod).rad2deg().std().item(), 1)
        2.0
    """
    paths = require_paths(paths, "an error in angles or gains", _ENSEMBLE_REMEDY)
    gains, *angles = _streams(seed, _ERROR_STREAMS, 5)
    error = _complex_normal(gains, paths.shape) * check_number("gain_error", gain_error, 0)
    gain = paths.gain * (1 + error.to(paths.gain))
    ends = []
    for name, degrees, angle, cosines, streams in (
        ("aoa_error_deg", aoa_error_deg, paths.aoa, paths.arrival, angles[:2]),
        ("aod_error_deg", aod_error_deg, paths.aod, paths.departure, angles[2:]),
    ):
        deviation = math.radians(check_number(name, degrees, 0, 180))
        tilt, turn = (
            torch.from_numpy(stream.normal(0, deviation, paths.shape)).to(angle)
            for stream in streams
        )
        if not deviation:
            ends.append(cosines if paths.planar else angle)
        elif paths.planar:
            roll = (cosines[..., 1] / angle.sin().clamp_min(1e-12)).clamp(-1, 1).acos() + turn
            ends.append(torch.stack([(angle + tilt).cos(), (angle + tilt).sin() * roll.cos()], -1))
        else:
            ends.append((angle + tilt).cos().acos())
    names = ("arrival", "departure") if paths.planar else ("aoa", "aod")
    return paths._with(gain=gain, **dict(zip(names, ends, strict=True)))


def fade_paths(paths: Paths, rayleigh: bool, seed: int) -> Paths:
    """The same paths with new phases, or with `rayleigh` with new gains of the same mean power."""
    paths = require_paths(paths, "fading", _ENSEMBLE_REMEDY)
    fade = _complex_normal(_streams(seed, _FADING_STREAMS, 1)[0], paths.shape)
    return paths._with(gain=paths.gain * (fade if rayleigh else fade.sgn()).to(paths.gain))


def pilot_noise(shape: Sequence[int], seed: int) -> Tensor:
    """Draw CN(0, 1) noise that is independent of the paths that the same seed draws."""
    return _complex_normal(_streams(seed, _PILOT_STREAMS, 1)[0], shape)


def scattering_stream(seed: int) -> np.random.Generator:
    """Return the random stream from which `rich_scattering` draws with this seed."""
    return _streams(seed, _SCATTERING_STREAMS, 1)[0]


@lru_cache(256)
def derive_seed(*parts: int) -> int:
    """A seed that depends on all the parts, so that any piece of a long job can be redone alone."""
    return int(np.random.SeedSequence([len(parts), *parts]).generate_state(1, np.uint64)[0] >> 1)
