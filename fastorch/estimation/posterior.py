"""Draws from the posterior of the paths, given the pilots.

The prior is `random_paths`': angles uniform on [0, π], and Gaussian gains of equal variance. Their
total power is read from the pilots, so gains may be in any unit.
"""

import numpy as np
import torch

from fastorch import limits
from fastorch.estimation.frame import NormalisedPilots, Numbers
from fastorch.estimation.probes import sidelobes
from fastorch.estimation.pursuit import Fit
from fastorch.kernels.lanes import LANES
from fastorch.kernels.pilots import sampler

_ANNEALING_SWEEPS, _START_TEMPERATURE = 12, 4.0
"""The annealing schedule. Chains begin at the best fit, and to let them leave it, the first sweeps
assume more noise."""
_THINNING = 12
"""The number of sweeps between two draws of a chain."""
_MAX_MATCH = 7.0
"""The cap on a cell's match, in noise powers. Without it one strong path would take every jump."""


def draw_paths(
    frame: NormalisedPilots, fit: Fit, counts: Numbers, draws: int, seed: int
) -> Numbers:
    """Draw gains, arrivals and departures `[R, S, 3, K]`: `counts` `[R]` paths, then padding."""
    rows, slots = len(counts), int(counts.max(initial=1))
    limits.check_bytes("the draws", 48 * rows * draws * slots, "lower draws, or split the batch")
    found = np.zeros((rows, draws, 3, slots), complex)
    start = np.zeros((rows, 2, slots), complex)
    start[..., : fit.paths.shape[-1]] = fit.paths[:, 1:, :slots]
    for side, end in enumerate((frame.station, frame.probes)):
        # The prior is densest on the unit circle, so a chain that starts there is slow to leave.
        error = min(max(end.width_x, end.width_y), 1) / np.sqrt(1 + frame.size * frame.power)
        start[:, side] /= np.maximum(abs(start[:, side]) / (1 - error[:, None]), 1)
    rounds = -(-draws // LANES)
    temperature = np.concatenate(
        [np.geomspace(_START_TEMPERATURE, 1, _ANNEALING_SWEEPS), np.ones(rounds * _THINNING)]
    )
    record = np.full(len(temperature), -1)
    record[_ANNEALING_SWEEPS + _THINNING - 1 :: _THINNING] = LANES * np.arange(rounds)
    shifts = sidelobes(frame.pilots._points)[0] @ [1, 1j]
    hops = np.concatenate([shifts, -shifts]) if len(shifts) else np.zeros(1, complex)
    seeds = np.random.default_rng(seed).integers(1, sampler.MODULUS, (rows, LANES))
    for part in (slice(first, first + frame.chunk) for first in range(0, rows, frame.chunk)):
        ridge = counts[part] / frame.power[part]
        table = _jump_table(frame, frame.rows[part], fit.residual[part], ridge)
        task = sampler.SamplerTask(
            frame.rows[part], ridge, counts[part], start[part], table, hops, seeds[part],
            temperature, record, found[part],
        )  # fmt: skip
        sampler.sample(task, frame.station, frame.probes, torch.get_num_threads())
    return found


def _jump_table(
    frame: NormalisedPilots, pilots: Numbers, residual: Numbers, ridge: Numbers
) -> Numbers:
    """Return the cumulative distribution `[R, cells]` from which jumps are proposed.

    It mixes three equal parts: the prior, one path's posterior given the pilots, and one path's
    posterior given the best fit's residual.
    """
    station, probes = (
        end.visible / np.sqrt(np.maximum(1 - abs(end.grid) ** 2, 1 / len(end.grid)))
        for end in (frame.station, frame.probes)
    )
    prior = np.outer(station, probes).ravel()
    total = prior / prior.sum()
    for rows in (pilots, residual):
        level = frame.matches(rows) / (frame.size + ridge[:, None])
        posterior = prior * np.exp(np.minimum(level, _MAX_MATCH))
        total = total + posterior / posterior.sum(-1, keepdims=True)
    return total.cumsum(-1) / 3
