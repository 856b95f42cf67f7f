"""Running the compiled search for the sum capacity of an uplink."""

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.kernels.capacity import ensemble
from fastorch.kernels.capacity import search as kernel
from fastorch.model.members import outage_rank
from fastorch.model.scorer import Scorer
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.plan import as_points, by_array, check_members, make_plan, needs_double

_SINGLE_SNR = 1e5
"""Up to this received SNR, float32 resolves the noise beside the signal."""
_SEARCH_SNR = (3e-2, 1e11)
"""Beyond these the best layout hardly changes, so the search runs at the nearer one."""


def search(scorer: Scorer, firsts: Tensor, effort: Effort, seed: int, keep: int = 1) -> Tensor:
    """The best layouts `[B, W, A, 2]`, feasible to float32 rounding. W is `keep` for an ensemble of
    several members, and otherwise 1. `firsts` `[B, F, A, 2]` join the random starts.
    """
    batch, layout, members = scorer.evaluator.batch, scorer.layout, scorer.problem._members
    plan = make_plan(layout, effort.step, _rounds(effort.rounds), seed, mirrored=True)
    width = batch.directions.shape[-1]
    check_members(scorer.problem)
    limits.check_bytes(
        "the search's table of path pairs at every place",
        8 * members * plan.places.size * width**2,
        "lower size, or search with fewer paths (search_paths)",
    )
    parts = batch.receive.view(np.float64)
    snr = np.einsum("bulk,bulk->bu", parts, parts).reshape(len(firsts), -1).max(1)
    if layout.fluid_base_station:
        snr *= batch.antennas[-1]
    scales = np.sqrt(snr.clip(*_SEARCH_SNR) / np.maximum(snr, 1e-300))
    exact = (snr > _SINGLE_SNR) | needs_double(layout)
    starts, threads = by_array(layout, firsts, plan.centres), torch.get_num_threads()
    found = np.empty((len(snr), keep if members > 1 else 1, *starts.shape[2:]), np.complex128)
    for precision in (False, True):
        given = batch, plan, np.flatnonzero(exact == precision), scales, starts
        if members > 1:
            ensemble.search(*given, found, precision, threads, members, outage_rank(scorer.problem))
        else:
            kernel.search(*given, found.reshape(len(snr), *starts.shape[2:]), precision, threads)
    return as_points(layout, found, plan.centres)


def _rounds(trials: int) -> np.ndarray:
    """Rows of (disturb, passes, layouts replaced): a plain descent first, then the trials."""
    rounds = [(0, 1, 8), (0, 1, 0)] if trials == 0 else [(0, 2, 4), *[(1, 2, 4)] * trials]
    rounds[-1] = (*rounds[-1][:2], 0)
    return np.array(rounds, dtype=np.int64)
