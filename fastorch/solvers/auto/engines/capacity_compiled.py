"""The compiled search for the sum capacity of an uplink."""

import itertools
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.kernels.capacity import ensemble
from fastorch.kernels.capacity import search as kernel
from fastorch.kernels.capacity.improve import CapacityRound
from fastorch.model.scoring.compiled import efficiencies
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.base import CompiledEngine
from fastorch.solvers.auto.engines.derived_starts import CapacityEngine
from fastorch.solvers.auto.engines.path_reduction import reduce_paths
from fastorch.solvers.auto.engines.plan import (
    SINGLE_EFFICIENCY,
    Rounds,
    Waves,
    check_members,
    has_plain_apertures,
)

_SINGLE_SNR = 1e5
"""Up to this received SNR, float32 resolves the noise beside the signal."""
_SEARCH_SNR = (3e-2, 1e11)
"""The range that the search clips the received SNR to. Beyond it the best layout hardly changes."""
_MANY_USERS = 8
"""Above this many users, whitening costs more than moving, so each gets fewer and longer turns."""
_FEW_USERS = 4
"""Up to this many users on lines, `_short_contests` finds as much as the longer schedule."""
_FEW_MODES = 4
"""If a user has more modes than this, water-filling costs as much as a pass of moves."""
_MANY_PATHS = 8
"""Above this many paths, so many layouts are nearly best that combining them is not enough."""


class CompiledCapacity(CapacityEngine, CompiledEngine):
    """The capacity of an uplink on plane waves, also with coupling."""

    def covers(self, scorer: Scorer) -> bool:
        problem = scorer.problem
        compiled = scorer.may_compile if not problem.members.is_ensemble else scorer.compiled
        return problem.uplink_capacity and compiled and has_plain_apertures(problem)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        coupled = scorer.kernel.efficiencies
        batch = reduce_paths(scorer.kernel.batch, scorer.layout, 1 - max(coupled, default=0))
        # Coupling adds maxima as narrow as the spacing, and its scores lack the mirror symmetry.
        if coupled:
            effort = replace(effort, step=effort.step / 2, rounds=max(effort.rounds, 1))
        return run(Waves(scorer.problem, batch, effort.step, not coupled), starts, effort, seed)


def run(view: Any, starts: Tensor, effort: Effort, seed: int) -> Tensor:
    """Each run's best layout `[B, runs, A, 2]`, for `Waves` or a table. Float32 may round it.

    `starts` `[B, F, A, 2]` join the first run's random starts. The kernels rank their layouts off
    the grid, so a runner-up seldom overtakes in refinement, and none is returned.
    """
    problem, members, rounds = (
        view.problem,
        view.problem.members.count,
        _schedule(view, effort.rounds),
    )
    plans = [view.plan(rounds, seed, number) for number in range(effort.runs)]
    check_members(problem)
    snr = view.snr.reshape(len(starts), -1).max(1)
    scales = np.sqrt(snr.clip(*_SEARCH_SNR) / (snr + 1e-300))
    coupled = efficiencies(problem)
    exact = (snr > _SINGLE_SNR) | (view.wide or max(coupled, default=0) > SINGLE_EFFICIENCY)
    encoded, threads = view.encode(starts), torch.get_num_threads()
    found = np.empty((effort.runs, len(snr), *encoded.shape[2:]), np.complex128)
    for (number, plan), precision in itertools.product(enumerate(plans), set(exact.tolist())):
        run_starts = encoded[:, :0].copy() if number else encoded
        given = (
            view.batch,
            plan,
            (exact == precision).nonzero()[0],
            scales,
            run_starts,
            found[number],
        )
        if members > 1:
            ensemble.search(*given, precision, threads, members, problem.members.outage_rank)
        else:
            kernel.search(*given, precision, threads, coupled)
    return view.decode(found.swapaxes(0, 1))


def _schedule(view: Any, trials: int) -> Rounds:
    problem = view.problem
    if problem.members.count > 1:
        return _rounds(trials)
    if isinstance(view, Waves):
        if _has_few_large_users(problem) and trials - EFFORTS["balanced"].rounds in (1, 2):
            return _short_contests(trials)
        return _with_contests(trials, len(problem.users), problem.offers.paths)
    # Antennas on ports cannot slide, so on a table more rounds gain more than further contests.
    return *_rounds(2 * trials), CapacityRound(2 * (trials > 0), 2 * (trials > 0), contest=True)


@cache
def _rounds(trials: int) -> tuple[CapacityRound, ...]:
    """The rounds of a search: a plain descent, and then `trials` rounds of perturbation."""
    if not trials:
        return CapacityRound(0, 1, replaced=8), CapacityRound(0, 1)
    return (
        CapacityRound(0, 2, replaced=4),
        *[CapacityRound(1, 2, replaced=4)] * (trials - 1),
        CapacityRound(1, 2),
    )


def _has_few_large_users(problem: Work) -> bool:
    """Whether a few users with many modes slide on lines, uncoupled and to a fixed station."""
    layout = problem.layout
    lines = all(region.axis is not None and not region.ports for region, _ in layout.fluid())
    plain = not (layout.fluid_base_station or layout.coupled)
    large = min(problem.antennas, problem.offers.paths) > _FEW_MODES
    return lines and plain and large and 1 < len(problem.users) <= _FEW_USERS


@cache
def _short_contests(trials: int) -> Rounds:
    """Rounds that replace few layouts, and stop once they gain nothing.

    The lanes then stay diverse, so the contests have more to combine and can be shorter.
    """
    trial = CapacityRound(1, 2, replaced=2, patience=2, holds=True)
    contest = CapacityRound(1, 2, contest=True, holds=True)
    return (
        CapacityRound(0, 2, replaced=2, rough=1),
        *[trial] * trials,
        trial._replace(replaced=0),
        contest,
        *[contest._replace(patience=1)] * 2,
    )


@cache
def _with_contests(trials: int, users: int, paths: int) -> Rounds:
    """The rounds of `_rounds`, followed by contests in which the lanes combine their best arrays.

    On harder problems the contests go on while they gain.
    """
    if trials <= EFFORTS["balanced"].rounds:
        tries = int(trials > 0 and paths > _MANY_PATHS)
        rounds = [*_rounds(trials), CapacityRound(tries, 2 * tries, contest=True)]
        if trials > 1 and users > 1 and not tries:  # the contest makes up for what these save
            rounds[0], rounds[-2] = rounds[0]._replace(rough=1), rounds[-2]._replace(patience=1)
        return tuple(rounds)
    if users > _MANY_USERS:
        long_turns = [CapacityRound(3, 2, replaced=4)] * max((trials - 1) // 4, 1)
        return (
            CapacityRound(0, 1, replaced=8),
            *long_turns,
            CapacityRound(3, 2),
            CapacityRound(3, 2, contest=True),
        )
    contest = CapacityRound(2, 2, contest=True)
    return *_rounds(trials), contest, *[contest._replace(patience=2)] * (trials - 2)
