"""Fits the one set of paths that explains the pilots best, by matching pursuit."""

import math
from typing import NamedTuple

import numpy as np
import torch

from fastorch.estimation.frame import NormalisedPilots, Numbers
from fastorch.kernels.pilots import pursuit

MOST_PATHS = 32
_REFERENCE_SNR = 50.0
"""The total SNR of a user above which the penalty for each path rises.

The penalty starts at the level that noise exceeds about once. It rises by the logarithm of the
total SNR over this constant, as the odds against so weak a path do. Thus few false paths are found
in clean pilots, and few true ones are missed in noisy pilots, where a miss costs more."""


class Fit(NamedTuple):
    """The paths fitted to each row of a `NormalisedPilots`, and their residual."""

    paths: Numbers
    """`[R, 3, K]`: gains, arrivals and departures, strongest first, and then padding."""
    residual: Numbers
    """`[R, M, T]`: what the paths leave unexplained, in units of the noise's amplitude."""

    @property
    def counts(self) -> Numbers:
        """The number of paths of each row, `[R]`."""
        return (self.paths[:, 0] != 0).sum(-1)


def noise_floor(frame: NormalisedPilots, maxima: float) -> float:
    """Return the level above which matched-filtered noise has `maxima` local maxima on average.

    In D dimensions of direction, a Gaussian field of volume V, in widths, has about
    V (x/π)^(D/2) exp(−x) local maxima above the level x.
    """
    from scipy.optimize import brentq  # here, so that commands start without SciPy

    volume, axes = 1.0, 0
    for end in (frame.station, frame.probes):
        seen = [width for width in (end.width_x, end.width_y) if width]
        volume *= (1, 2, math.pi)[len(seen)] / math.prod(seen)
        axes += len(seen)

    def expected_maxima(level: float) -> float:
        return (1 + volume * (level / math.pi) ** (axes / 2) * bool(axes)) * math.exp(-level)

    return (
        brentq(lambda level: expected_maxima(level) - maxima, 2, 100)
        if expected_maxima(2) > maxima
        else 2.0
    )


def most_paths(frame: NormalisedPilots) -> int:
    """Return the most paths to fit. Each has up to six real unknowns, and a pilot gives two."""
    return min(MOST_PATHS, max(1, frame.size // 3))


def fit_paths(frame: NormalisedPilots, count: int | None = None, revise: bool = True) -> Fit:
    """Fit `count` paths for each user, or else those that stand out of the noise.

    With `revise`, the pursuit also tries to replace or drop each path.
    """
    fits = np.zeros((len(frame.rows), 4, count or most_paths(frame)), complex)
    penalty = noise_floor(frame, 1) + np.log(
        np.maximum(frame.size * frame.power / _REFERENCE_SNR, 1)
    )
    penalty = np.full_like(penalty, -1e300) if count else penalty
    ridge = (count or 1) / frame.power
    task = pursuit.PursuitTask(frame.rows, ridge, penalty, revise, fits, np.empty_like(frame.rows))
    pursuit.pursue(task, frame.station, frame.probes, torch.get_num_threads())
    order = np.argsort(-abs(fits[:, :1]), -1, kind="stable")
    fits = np.take_along_axis(fits, order, -1)
    kept = count or (fits[:, 0] != 0).sum(-1).max(initial=1)
    return Fit(frame.fold((fits * fits[:, 3:])[..., :kept]), task.residual)
