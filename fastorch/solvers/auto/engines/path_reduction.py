"""Reducing the number of paths that the search works with, while keeping the same channel.

An aperture of W wavelengths resolves only about 2W directions. Over it, any further path's phases
are a linear combination of the others', so that path can be folded into their signatures.
"""

import math

import numpy as np
import torch

from fastorch.geometry.layout import Layout
from fastorch.kernels.plan import Batch

_FEW = 16
"""With up to this many paths, folding costs more than it saves."""
_LEFT_OUT = 1e-6
"""The energy that may be lost, as a share of the weakest path that the antennas could use."""
_MARGIN = 1.05
"""The size of the fitted region, relative to the aperture. The error is largest at the edges."""


def reduce_paths(batch: Batch, layout: Layout, loss: float = 1.0) -> Batch:
    """Fold each user's paths into as few as are needed, and pad them with zero gains.

    Coupled antennas can raise an error's energy by 1 / `loss`, where `loss` is 1 − efficiency.
    """
    samples, users, paths, rows = batch.receive.shape
    if paths <= _FEW or layout.fluid_base_station:
        return batch
    low, high = (np.tile(corner, (samples, 1)) for corner in _corners(layout))
    receive = batch.receive.reshape(-1, paths, rows)
    cosines = batch.directions.reshape(-1, paths, 1).view(np.float64)
    antennas = np.tile(batch.antennas, samples)
    energy = np.vecdot(receive, receive).real
    chosen, factor = _pivot(
        cosines * (_MARGIN * (high - low))[:, None], energy, antennas, _LEFT_OUT * loss
    )

    each, live = np.arange(len(receive))[:, None], np.abs(factor).max(-1) > 0
    triangle = np.triu(factor[each, :, chosen].mT) + np.eye(live.shape[1]) * ~live[..., None]
    # With phases referred to the aperture's centre, the combinations' coefficients are real.
    phase = np.exp(1j * math.pi * (cosines * (low + high)[:, None]).sum(-1))
    coefficients = (
        np.linalg.solve(triangle, factor) * phase[:, None] * phase[each, chosen, None].conj()
    )
    folded = (torch.from_numpy(coefficients) @ torch.from_numpy(receive)).numpy()  # on all threads
    directions = batch.directions.reshape(-1, paths)[each, chosen]
    return batch._replace(
        receive=folded.reshape(samples, users, -1, rows),
        directions=directions.reshape(samples, users, -1),
    )


def _corners(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners, each `[U, 2]`, of the box that holds each user's antennas."""
    held = [layout.spread[part].numpy() for part in layout.slices]
    boxes = [
        (np.zeros(2), np.array(region.extent)) if region else (points.min(0), points.max(0))
        for region, points in zip(layout.regions, held, strict=True)
    ]
    low, high = np.array(boxes).swapaxes(0, 1)
    return low, high


def _pivot(
    cycles: np.ndarray, energy: np.ndarray, antennas: np.ndarray, left_out: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pivoted Cholesky on the paths' correlations, given their `cycles` `[R, L, 2]` across a box.

    Returns the pivots `[R, K]` and the factor `[R, K, L]`, which is zero past each one's own rank.
    """
    count, paths = energy.shape
    each, left = np.arange(count), np.ones_like(energy)
    chosen, factor = np.zeros((count, paths), np.int64), np.zeros((count, _FEW, paths))
    enough, cycles = np.zeros(count), cycles[..., cycles.any((0, 1))]
    for k in range(paths):
        missing = energy * left * (left > 1e-12)
        chosen[:, k] = pivot = missing.argmax(-1)
        enough = np.where(k < antennas, left_out * missing[each, pivot], enough)
        running = missing.sum(-1) > enough
        if k and not running.any():
            return chosen[:, :k], factor[:, :k]
        if k == factor.shape[1]:
            factor = np.concatenate([factor, np.zeros_like(factor)], 1)
        row = np.sinc(cycles - cycles[each, pivot, None]).prod(-1)
        row -= (factor[each, None, :k, pivot] @ factor[:, :k])[:, 0]
        factor[:, k] = row * (running / np.sqrt(left[each, pivot].clip(1e-12)))[:, None]
        left = (left - np.square(factor[:, k])) * running[:, None]
    return chosen, factor[:, :paths]
