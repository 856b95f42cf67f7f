"""Draws from the posterior of the paths, given the pilots.

The prior is `random_paths`': angles uniform on [0, π], and Gaussian gains of equal variance. Their
total power is read from the pilots, so gains may be in any unit.
"""

import numpy as np
import torch

from fastorch import limits
from fastorch.estimation.frame import Frame, Numbers
from fastorch.estimation.probes import sidelobes
from fastorch.estimation.pursuit import Fit
from fastorch.kernels.lanes import LANES
from fastorch.kernels.pilots import sampler

_COOLING, _HOTTEST = 12, 4.0
"""Chains begin at the best fit. To let them leave it, the first sweeps see more noise."""
_BETWEEN = 12
"""The sweeps before each chain's next draw."""
_HIGHEST_MATCH = 7.0
"""A cell's match counts up to this, in noise powers, or one strong path would take every jump."""


def draw_paths(frame: Frame, fit: Fit, counts: Numbers, draws: int, seed: int) -> Numbers:
    """Gains, arrivals and departures `[R, S, 3, K]`, with `counts` `[R]` paths and then padding."""
    rows, slots = len(counts), int(counts.max(initial=1))
    limits.check_bytes("the draws", 48 * rows * draws * slots, "lower draws, or split the batch")
    found = np.zeros((rows, draws, 3, slots), complex)
    start = np.zeros((rows, 2, slots), complex)
    start[..., : fit.paths.shape[-1]] = fit.paths[:, 1:, :slots]
    for side, end in enumerate((frame.station, frame.probes)):
        # A fit on the rim sits on the prior's peak, which a chain is slow to leave.
        error = min(max(end.width_x, end.width_y), 1) / np.sqrt(1 + frame.size * frame.power)
        start[:, side] /= np.maximum(abs(start[:, side]) / (1 - error[:, None]), 1)
    rounds = -(-draws // LANES)
    heat = np.concatenate([np.geomspace(_HOTTEST, 1, _COOLING), np.ones(rounds * _BETWEEN)])
    record = np.full(len(heat), -1)
    record[_COOLING + _BETWEEN - 1 :: _BETWEEN] = LANES * np.arange(rounds)
    shifts = sidelobes(frame.pilots._points)[0] @ [1, 1j]
    hops = np.concatenate([shifts, -shifts]) if len(shifts) else np.zeros(1, complex)
    seeds = np.random.default_rng(seed).integers(1, sampler.MODULUS, (rows, LANES))
    for part in (slice(first, first + frame.chunk) for first in range(0, rows, frame.chunk)):
        ridge = counts[part] / frame.power[part]
        table = _jump_table(frame, frame.rows[part], fit.residual[part], ridge)
        task = sampler.SamplerTask(
            frame.rows[part], ridge, counts[part], start[part], table, hops, seeds[part],
            heat, record, found[part],
        )  # fmt: skip
        sampler.sample(task, frame.station, frame.probes, torch.get_num_threads())
    return found


def _jump_table(frame: Frame, pilots: Numbers, residual: Numbers, ridge: Numbers) -> Numbers:
    """`[R, cells]`, cumulative: a third each for the prior, and one path's posterior given the
    pilots, and given what the best fit leaves of them."""
    station, probes = (
        end.visible / np.sqrt(np.maximum(1 - abs(end.grid) ** 2, 1 / len(end.grid)))
        for end in (frame.station, frame.probes)
    )
    prior = np.outer(station, probes).ravel()
    total = prior / prior.sum()
    for rows in (pilots, residual):
        level = frame.matches(rows) / (frame.size + ridge[:, None])
        chances = prior * np.exp(np.minimum(level, _HIGHEST_MATCH))
        total = total + chances / chances.sum(-1, keepdims=True)
    return total.cumsum(-1) / 3
