"""The one set of paths that explains the pilots best."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq

from fastorch.estimation.frame import Frame, Numbers
from fastorch.kernels.pilots import pursuit

MOST_PATHS = 32
_FAINT = 50.0
"""A path's price is the level that noise passes about once. It rises by the logarithm of the user's
total SNR over this, as the odds against so weak a path do. So few false paths are found in clean
pilots, and few true ones are missed in noisy pilots, where that costs more."""


class Fit(NamedTuple):
    paths: Numbers
    """`[R, 3, K]`: gains, arrivals and departures, strongest first, and then padding."""
    residual: Numbers
    """`[R, M, T]`."""

    @property
    def counts(self) -> Numbers:
        return (self.paths[:, 0] != 0).sum(-1)


def noise_floor(frame: Frame, peaks: float) -> float:
    """The level above which the matched filter of pure noise has this many peaks on average.

    In D dimensions of direction, a Gaussian field of volume V, in widths, has about
    V (x/π)^(D/2) exp(−x) peaks above the level x.
    """
    volume, axes = 1.0, 0
    for end in (frame.station, frame.probes):
        seen = [width for width in (end.width_x, end.width_y) if width]
        volume *= (1, 2, math.pi)[len(seen)] / math.prod(seen)
        axes += len(seen)

    def excess(level: float) -> float:
        return (1 + volume * (level / math.pi) ** (axes / 2) * bool(axes)) * math.exp(-level)

    return brentq(lambda level: excess(level) - peaks, 2, 100) if excess(2) > peaks else 2.0


def most_paths(frame: Frame) -> int:
    """A path has up to six real unknowns, and each pilot gives two numbers."""
    return min(MOST_PATHS, max(1, frame.size // 3))


def fit_paths(frame: Frame, count: int | None = None, revise: bool = True) -> Fit:
    """`count` paths for each user, or else those that stand out of the noise."""
    fits = np.zeros((len(frame.rows), 4, count or most_paths(frame)), complex)
    price = noise_floor(frame, 1) + np.log(np.maximum(frame.size * frame.power / _FAINT, 1))
    price = np.full_like(price, -1e300) if count else price
    ridge = (count or 1) / frame.power
    task = pursuit.PursuitTask(frame.rows, ridge, price, revise, fits, np.empty_like(frame.rows))
    pursuit.pursue(task, frame.station, frame.probes, torch.get_num_threads())
    order = np.argsort(-abs(fits[:, :1]), -1, kind="stable")
    fits = np.take_along_axis(fits, order, -1)
    kept = count or (fits[:, 0] != 0).sum(-1).max(initial=1)
    return Fit(frame.fold((fits * fits[:, 3:])[..., :kept]), task.residual)
