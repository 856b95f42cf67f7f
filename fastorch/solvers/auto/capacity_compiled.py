"""Running the compiled search for the sum capacity of an uplink."""

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.kernels.capacity import search as kernel
from fastorch.model.evaluator import Evaluator
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.plan import as_points, by_array, make_plan, needs_double

_SINGLE_SNR = 1e5
"""Up to this received SNR, float32 resolves the noise beside the signal."""
_SEARCH_SNR = (3e-2, 1e11)
"""Beyond these the best layout hardly changes, so the search runs at the nearer one."""


def search(evaluator: Evaluator, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, A, 2]`, feasible to float32 rounding.

    `firsts` `[B, F, A, 2]` join the random starts.
    """
    batch, layout = evaluator.batch, evaluator.layout
    plan = make_plan(layout, effort.step, _rounds(effort.rounds), seed, mirrored=True)
    width = batch.directions.shape[-1]
    limits.check_bytes(
        "the search's table of path pairs at every place",
        8 * plan.places.size * width**2,
        "lower size, or search with fewer paths (search_paths)",
    )
    parts = batch.receive.view(np.float64)
    snr = np.einsum("bulk,bulk->bu", parts, parts).max(1)
    if layout.fluid_base_station:
        snr *= batch.antennas[-1]
    scales = np.sqrt(snr.clip(*_SEARCH_SNR) / np.maximum(snr, 1e-300))
    exact = (snr > _SINGLE_SNR) | needs_double(layout)
    starts = by_array(layout, firsts, plan.centres)
    found = np.empty((len(snr), *starts.shape[2:]), np.complex128)
    for precision in (False, True):
        samples = np.flatnonzero(exact == precision)
        kernel.search(
            batch, plan, samples, scales, starts, found, precision, torch.get_num_threads()
        )
    return as_points(layout, found, plan.centres)


def _rounds(trials: int) -> np.ndarray:
    """Rows of (disturb, passes, layouts replaced): a plain descent first, then the trials."""
    rounds = [(0, 1, 8), (0, 1, 0)] if trials == 0 else [(0, 2, 4), *[(1, 2, 4)] * trials]
    rounds[-1] = (*rounds[-1][:2], 0)
    return np.array(rounds, dtype=np.int64)
