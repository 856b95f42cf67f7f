"""The compiled search for the sum capacity of an uplink."""

import itertools

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.kernels.capacity import ensemble
from fastorch.kernels.capacity import search as kernel
from fastorch.kernels.capacity.improve import Round
from fastorch.model.scorer import Scorer
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.plan import (
    Rounds,
    as_points,
    by_array,
    check_members,
    make_plan,
    needs_double,
    scans_waves,
)
from fastorch.solvers.auto.engines.skeleton import skeleton

_SINGLE_SNR = 1e5
"""Up to this received SNR, float32 resolves the noise beside the signal."""
_SEARCH_SNR = (3e-2, 1e11)
"""Beyond these the best layout hardly changes, so the search runs at the nearer one."""
_MANY_USERS = 8
"""With more, whitening a user costs more than moving them, so they get fewer and longer turns."""
_MANY_PATHS = 8
"""With more, a layout has so many near rivals that pooling them is not enough."""


def covers(scorer: Scorer) -> bool:
    return scorer.problem.uplink_capacity and scorer.compiled and scans_waves(scorer.problem)


def search(scorer: Scorer, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """Each run's best layout `[B, runs, A, 2]`, feasible to float32 rounding.

    `firsts` `[B, F, A, 2]` join the first run's random starts. The kernels rank their layouts off
    the grid, so a runner-up seldom overtakes, and none is returned.
    """
    layout, members, users = scorer.layout, scorer.problem.members, len(scorer.problem.users)
    batch = skeleton(scorer.kernel.batch, layout)
    trials, paths = effort.rounds, scorer.problem.paths.shape[-1]
    rounds = _rounds(trials) if members > 1 else _with_contests(trials, users, paths)
    plans = [
        make_plan(layout, effort.step, rounds, derive_seed(seed, run), mirrored=True)
        for run in range(effort.runs)
    ]
    width, centres = batch.directions.shape[-1], plans[0].centres
    check_members(scorer.problem)
    limits.check_bytes(
        "the search's table of path pairs at every place",
        8 * members * plans[0].places.size * width**2,
        "lower size, or search with fewer paths (search_paths)",
    )
    parts = batch.receive.view(np.float64).reshape(len(firsts), members * users, -1)
    snr = np.vecdot(parts, parts).max(1)
    if layout.fluid_base_station:
        snr *= batch.antennas[-1]
    scales = np.sqrt(snr.clip(*_SEARCH_SNR) / (snr + 1e-300))
    exact = (snr > _SINGLE_SNR) | needs_double(layout)
    starts, threads = by_array(layout, firsts, centres), torch.get_num_threads()
    found = np.empty((effort.runs, len(snr), *starts.shape[2:]), np.complex128)
    for (run, plan), precision in itertools.product(enumerate(plans), set(exact.tolist())):
        own = starts[:, :0].copy() if run else starts
        given = batch, plan, (exact == precision).nonzero()[0], scales, own
        if members > 1:
            rank = scorer.problem.outage_rank
            ensemble.search(*given, found[run], precision, threads, members, rank)
        else:
            kernel.search(*given, found[run], precision, threads)
    return as_points(layout, found.swapaxes(0, 1), centres)


def _rounds(trials: int) -> Rounds:
    """A plain descent first, then the trials."""
    if not trials:
        return Round(0, 1, replaced=8), Round(0, 1)
    return Round(0, 2, replaced=4), *[Round(1, 2, replaced=4)] * (trials - 1), Round(1, 2)


def _with_contests(trials: int, users: int, paths: int) -> Rounds:
    """Then the lanes pool their best arrays, and on harder problems go on while that gains."""
    if trials <= EFFORTS["balanced"].rounds:
        tries = int(trials > 0 and paths > _MANY_PATHS)
        return *_rounds(trials), Round(tries, 2 * tries, contest=True)
    if users > _MANY_USERS:
        long_turns = [Round(3, 2, replaced=4)] * max((trials - 1) // 4, 1)
        return Round(0, 1, replaced=8), *long_turns, Round(3, 2), Round(3, 2, contest=True)
    contest = Round(2, 2, contest=True)
    return *_rounds(trials), contest, *[contest._replace(patience=2)] * (trials - 2)
