"""The compiled search for single-antenna users and an objective with a `Rule`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import fastorch.kernels.linear.beams  # noqa: F401
from fastorch.kernels.lanes import LANES
from fastorch.kernels.linear import search as kernel
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.linear.search import Round
from fastorch.kernels.plan import Batch
from fastorch.model.compiled import compiled_waves
from fastorch.model.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.engines.plan import (
    Rounds,
    Waves,
    centres_of,
    check_members,
    scans_waves,
)

_SINGLE_STRAIN = 3e3
"""Magnified more than this, float32's rounding shows in the scores."""
_SINGLE_SNR = (1e-1, 1e8)
"""Outside these received SNRs, float32 loses the signal beside the noise, or the reverse."""
_SHARP = 8
"""No refinement follows on ports, so there a last search takes the 256-norm for a maximum."""
_COARSER = 1.4
"""Than capacity's grid. Each move is polished off the grid, so a finer one gains nothing."""


def rule_of(problem: Work) -> Rule | None:
    return problem.goal.rule(len(problem.users), problem.downlink)


def covers(scorer: Scorer) -> bool:
    return scorer.compiled and scans_waves(scorer.problem) and bool(rule_of(scorer.problem))


def budgeted(problem: Work) -> Work:
    """Without a budget any common power will do, and this one suits float32."""
    if problem.goal.budgeted:
        return problem
    energy = torch.from_numpy(problem.flat.paths._energy(problem)).reshape(len(problem), -1)
    return problem.changed(snr_db=-10 * energy.mean(-1, keepdim=True).clamp_min(1e-300).log10())


def search(scorer: Scorer, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    problem = budgeted(scorer.problem)
    own = scorer.kernel if problem is scorer.problem else compiled_waves(problem.flat)
    batch = _centred(own.batch, centres_of(scorer.layout))
    return run(Waves(problem, batch, _COARSER * effort.step, False), firsts, effort, seed)


def run(view: Any, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, finalists, A, 2]`, for `Waves` or a table."""
    problem, rule, samples = view.problem, rule_of(view.problem), len(firsts)
    assert rule
    snr = view.snr.reshape(samples, -1)
    doubtful = (snr.min(1) < _SINGLE_SNR[0]) | (snr.max(1) > _SINGLE_SNR[1]) | view.wide
    doubtful |= rule.nulling and len(problem.users) == problem.base_station.antennas
    check_members(problem)
    others = torch.get_num_threads(), problem.members, problem.outage_rank

    def once(rule: Rule, starts: Tensor, number: int) -> Tensor:
        plan, given = view.plan(_rounds(problem, effort), seed, number), view.encode(starts)
        best = np.empty((samples, -(-effort.finalists // effort.runs), *given.shape[2:]), complex)
        strain = np.full(samples, np.inf)
        for exact in (False, True):
            rows = np.flatnonzero(~(strain < _SINGLE_STRAIN) if exact else ~doubtful)
            kernel.search(view.batch, plan, rule, rows, given, best, strain, exact, *others)
        return view.decode(best)

    found = [once(rule, firsts[:, :0] if n else firsts, n) for n in range(effort.runs)]
    if rule.squarings and any(region.ports for region, _ in problem.layout.fluid()):
        sharp = rule._replace(squarings=_SHARP)
        found.append(once(sharp, torch.cat(found, 1)[:, :LANES], effort.runs))
    return torch.cat(found, 1)


def _centred(batch: Batch, centres: np.ndarray) -> Batch:
    """The same channels, with their phases referred to the apertures' centres."""
    users, paths = batch.receive.shape[1:3]
    cycles = (batch.directions * centres[:, None].conj()).real
    phase = cycles[:, :users, :paths]
    if len(centres) > users:
        phase = phase - cycles[:, users].reshape(phase.shape)
    return batch._replace(receive=batch.receive * np.exp(2j * np.pi * phase)[..., None])


K = dict(tries=10**6, held=1, patience=999, kicks=2, replaced=3, more=3)


def _rounds(problem: Work, effort: Effort) -> Rounds:
    """A descent, the trials, and a last settling."""
    t, h = K["tries"], K["held"]
    trials = [Round(K["kicks"], 1, K["replaced"], t, h, K["patience"])] * max(int(K["more"] * effort.rounds), 1)
    return Round(0, 2, 4, t, h, 999), *trials, Round(0, 1, 0, t, h, 999)
