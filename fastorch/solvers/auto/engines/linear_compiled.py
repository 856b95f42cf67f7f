"""The compiled search for single-antenna users and an objective with a `Rule`."""

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.kernels.lanes import LANES
from fastorch.kernels.linear import search as kernel
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.linear.search import Round
from fastorch.kernels.plan import Batch
from fastorch.model.compiled import compiled_waves
from fastorch.model.scorer import Scorer
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.engines.plan import (
    Rounds,
    as_points,
    by_array,
    check_members,
    make_plan,
    needs_double,
    scans_waves,
)
from fastorch.tensors import squared

_SINGLE_STRAIN = 3e3
"""Magnified more than this, float32's rounding shows in the scores."""
_SINGLE_SNR = (1e-1, 1e8)
"""Outside these received SNRs, float32 loses the signal beside the noise, or the reverse."""
_SHARP = 8
"""No refinement follows on ports, so there a last search takes the 256-norm for a maximum."""
_COARSER = 1.4
"""Than capacity's grid. Each move is polished off the grid, so a finer one gains nothing."""


def _rule(scorer: Scorer) -> Rule | None:
    return scorer.goal.rule(len(scorer.problem.users), scorer.problem.downlink)


def covers(scorer: Scorer) -> bool:
    return (
        scorer.problem.antennas == 1
        and scorer.compiled
        and scans_waves(scorer.problem)
        and bool(_rule(scorer))
    )


def search(scorer: Scorer, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, finalists, A, 2]`. `firsts` `[B, F, A, 2]` join the random starts."""
    problem, layout, samples = scorer.flat, scorer.layout, len(scorer.problem)
    members, rank = scorer.problem.members, scorer.problem.outage_rank
    rule = _rule(scorer)
    assert rule
    if scorer.goal.budgeted:
        batch = scorer.kernel.batch
    else:  # any common power will do, and this one suits float32
        gain = squared(problem.waves.gain).sum(-1).reshape(samples, -1).mean(-1, keepdim=True)
        gain = gain.repeat_interleave(members, 0)
        batch = compiled_waves(problem.changed(snr_db=-10 * gain.clamp_min(1e-300).log10())).batch
    snr = (np.abs(batch.receive) ** 2).sum((2, 3)) * (
        batch.antennas[-1] if layout.fluid_base_station else 1
    )
    snr = snr.reshape(samples, -1)
    doubtful = (snr.min(1) < _SINGLE_SNR[0]) | (snr.max(1) > _SINGLE_SNR[1]) | needs_double(layout)
    doubtful |= rule.nulling and len(problem.users) == problem.base_station.antennas

    check_members(scorer.problem)

    def run(rule: Rule, starts: Tensor, number: int) -> Tensor:
        step = _COARSER * effort.step
        plan = make_plan(layout, step, _rounds(effort), derive_seed(seed, number), mirrored=False)
        width = members * batch.directions[0].size + LANES * max(batch.receive.shape[1:3])
        limits.check_bytes(
            "the search's table",
            16 * plan.places.shape[1] * width,
            "lower size, or set search_paths",
        )
        given = by_array(layout, starts, plan.centres)
        best = np.empty((samples, -(-effort.finalists // effort.runs), *given.shape[2:]), complex)
        centred, strain = _centred(batch, plan.centres), np.full(samples, np.inf)
        for exact in (False, True):
            rows = np.flatnonzero(~(strain < _SINGLE_STRAIN) if exact else ~doubtful)
            kernel.search(
                centred,
                plan,
                rule,
                rows,
                given,
                best,
                strain,
                exact,
                torch.get_num_threads(),
                members,
                rank,
            )
        return as_points(layout, best, plan.centres)

    found = [run(rule, firsts[:, :0] if n else firsts, n) for n in range(effort.runs)]
    if rule.squarings and any(region.ports for region, _ in layout.fluid()):
        sharp = rule._replace(squarings=_SHARP)
        found.append(run(sharp, torch.cat(found, 1)[:, :LANES], effort.runs))
    return torch.cat(found, 1)


def _centred(batch: Batch, centres: np.ndarray) -> Batch:
    """The same channels, with their phases referred to the apertures' centres."""
    users, paths = batch.receive.shape[1:3]
    cycles = (batch.directions * centres[:, None].conj()).real
    phase = cycles[:, :users, :paths]
    if len(centres) > users:
        phase = phase - cycles[:, users].reshape(phase.shape)
    return batch._replace(receive=batch.receive * np.exp(2j * np.pi * phase)[..., None])


def _rounds(effort: Effort) -> Rounds:
    """A descent, the trials, and a last settling."""
    trials = [Round(kicks=2, sweeps=1, replaced=3)] * max(3 * effort.rounds, 1)
    return Round(kicks=0, sweeps=2, replaced=4), *trials, Round(kicks=0, sweeps=1)
