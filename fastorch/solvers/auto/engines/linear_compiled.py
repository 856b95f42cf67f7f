"""The compiled search for an objective with a `Rule`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fastorch.kernels.linear.beams
import fastorch.kernels.linear.coupled  # noqa: F401
from fastorch.channels.link import typical_energy
from fastorch.kernels.lanes import LANES
from fastorch.kernels.linear import search as kernel
from fastorch.kernels.linear.rule import DETERMINANT, FULL, RATES, SHARES, WMMSE, Rule
from fastorch.kernels.linear.search import LinearRound
from fastorch.kernels.plan import Batch
from fastorch.model.scoring.compiled import compiled_waves, efficiencies
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import Effort
from fastorch.solvers.auto.engines.base import CompiledEngine, Request
from fastorch.solvers.auto.engines.derived_starts import capacity_starts
from fastorch.solvers.auto.engines.plan import (
    SINGLE_EFFICIENCY,
    Rounds,
    Waves,
    centres_of,
    check_members,
    has_plain_apertures,
)

_SINGLE_CONDITION = 3e3
"""Above this condition number, float32's rounding shows in the scores."""
_SINGLE_SNR = (1e-1, 1e8)
"""Outside these received SNRs, float32 loses the signal beside the noise, or the reverse."""
_PORT_SQUARINGS = 8
"""The squarings in the last search on ports. No refinement follows there, so that search takes the
256-norm for a maximum."""
_COARSER = 1.4
"""How many times coarser this grid is than the capacity search's. Each move is polished off the
grid, so a finer one gains nothing."""
_ALL_PLACES = 2**24
"""A number of tries that exceeds the places of any array."""
_MANY = 24
"""Above this many moving antennas the search anneals, since one forced move changes too little."""
_TRIES_ANTENNAS = 32
"""Above this many moving antennas, the places that a move tries grow in proportion."""
_MAX_STREAMS = 16
"""The most streams that the kernel takes for users with several antennas, or twice as many for a
downlink's precoder. With more, torch is as quick or finds more, since it need not give every
antenna a stream."""
_TEMPERATURE, _GUIDE_TEMPERATURE = (50, 10), (100, 30)
"""The annealing temperatures of the first and the last round, in percent: for the objective, and
for the guiding search on the capacity."""
_LONG_ANNEALING = 13, 10
"""The rounds for zero forcing with just over `_MANY` antennas, and the factor on its tolerance."""
_GUIDE_ROUNDS = 3
"""The rounds of the guiding search for each round of the effort."""


def rule_of(problem: Work) -> Rule | None:
    """The objective's `Rule`, or None if the kernel does not cover it on this problem.

    For users with several antennas, the kernel covers weighted rates with one stream per antenna.
    """
    goal, most = problem.goal, problem.antennas
    if not goal.rule_covers(most):
        return None
    rule = goal.rule(len(problem.users), problem.downlink)
    precoded = rule is not None and rule.powers == WMMSE
    too_many = most > 1 and len(problem.users) * most > _MAX_STREAMS * (1 + precoded)
    return None if too_many else rule


def anneals(problem: Work) -> bool:
    """Whether so many antennas move that the search uses simulated annealing."""
    return _moving(problem) > _MANY


def _moving(problem: Work) -> int:
    return sum(region.antennas for region, _ in problem.layout.fluid())


class CompiledLinear(CompiledEngine):
    """An objective that declares a `Rule`, on plane waves.

    A fluid base station may have coupling, if the users have one antenna and there is no squint.
    """

    def covers(self, scorer: Scorer) -> bool:
        problem = scorer.problem
        couplable = problem.antennas == 1 and scorer.flat.stretch is None
        compiled = scorer.may_compile if couplable else scorer.compiled
        return compiled and has_plain_apertures(problem) and bool(rule_of(problem))

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Tensor:
        problem = budgeted(scorer.problem)
        waves = scorer.kernel if problem is scorer.problem else compiled_waves(problem.flat)
        batch = _centred(waves.batch, centres_of(scorer.layout))
        # Coupling adds maxima that are as narrow as the spacing.
        step = _COARSER * effort.step / (2 if scorer.layout.coupled else 1)
        return run(Waves(problem, batch, step, False), starts, effort, seed)

    def effort(self, problem: Work, name: str) -> Effort:
        effort, rule = super().effort(problem, name), rule_of(problem)
        small = _MANY < _moving(problem) <= _TRIES_ANTENNAS and not problem.members.is_ensemble
        if not (name == "balanced" and small and rule and rule.nulling and rule.score == RATES):
            return effort
        # At this size, further annealing gains more than the last steps of refinement would.
        rounds, slack = _LONG_ANNEALING
        return replace(effort, rounds=rounds, tolerance=slack * effort.tolerance)

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        # A search that anneals finds the capacity's layouts itself, at far less cost.
        guided = problem.antennas > 1 and not anneals(problem)
        more = capacity_starts(problem, request) if guided else []
        return super().starts(problem, request, given) + more


def budgeted(problem: Work) -> Work:
    """Give a problem without a power budget a common power that suits float32. Any would do."""
    if problem.goal.budgeted:
        return problem
    energy = torch.from_numpy(typical_energy(problem.flat)).reshape(len(problem), -1)
    return problem.changed(snr_db=-10 * energy.mean(-1, keepdim=True).clamp_min(1e-300).log10())


def run(view: Any, starts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, finalists, A, 2]`, for `Waves` or a table."""
    problem, rule, samples = view.problem, rule_of(view.problem), len(starts)
    assert rule
    snr = view.snr.reshape(samples, -1)
    needs_double = (snr.min(1) < _SINGLE_SNR[0]) | (snr.max(1) > _SINGLE_SNR[1]) | view.wide
    needs_double |= rule.nulling and len(problem.users) == problem.base_station.antennas
    efficiency = max(efficiencies(problem), default=0.0)
    needs_double |= efficiency > SINGLE_EFFICIENCY
    check_members(problem)
    others = torch.get_num_threads(), problem.members.count, problem.members.outage_rank, efficiency

    def once(rule: Rule, run_starts: Tensor, number: int, rounds: Rounds, kept: int) -> Tensor:
        plan, given = view.plan(rounds, seed, number), view.encode(run_starts)
        best = np.empty((samples, kept, *given.shape[2:]), complex)
        condition = np.full(samples, np.inf)
        for exact in (False, True):
            rows = np.flatnonzero(~(condition < _SINGLE_CONDITION) if exact else ~needs_double)
            kernel.search(view.batch, plan, rule, rows, given, best, condition, exact, *others)
        return view.decode(best)

    kept = 1 if anneals(problem) else -(-effort.finalists // effort.runs)
    guide, rounds = _schedules(problem, effort)
    found = []
    for run in range(effort.runs):
        run_starts = starts[:, :0] if run else starts
        if guide and rule.score == RATES:
            # Held beams favour the places that they were made for. The capacity has far less of
            # that bias, so a search on it supplies the starts.
            soft = rule._replace(score=DETERMINANT, powers=SHARES if problem.downlink else FULL)
            run_starts = once(
                soft, run_starts, run, guide, LANES if anneals(problem) else LANES // 4
            )
        run_rounds = guide if guide and rule.score == DETERMINANT else rounds
        found.append(once(rule, run_starts, run, run_rounds, kept))
    if rule.squarings and any(region.ports for region, _ in problem.layout.fluid()):
        sharp = rule._replace(squarings=_PORT_SQUARINGS)
        found.append(once(sharp, torch.cat(found, 1)[:, :LANES], effort.runs, rounds, kept))
    return torch.cat(found, 1)


def _centred(batch: Batch, centres: np.ndarray) -> Batch:
    """The same channels, with their phases referred to the apertures' centres."""
    users, paths = batch.receive.shape[1:3]
    cycles = (batch.directions * centres[:, None].conj()).real
    phase = cycles[:, :users, :paths]
    if len(centres) > users:
        phase = phase - cycles[:, users].reshape(phase.shape)
    return batch._replace(receive=batch.receive * np.exp(2j * np.pi * phase)[..., None])


def _schedules(problem: Work, effort: Effort) -> tuple[Rounds, Rounds]:
    """The rounds of the guiding search on the capacity, and those for the objective itself.

    Only users with several antennas get a guiding search.
    """
    many = anneals(problem)
    tries = (
        effort.tries * max(_moving(problem), _TRIES_ANTENNAS) // _TRIES_ANTENNAS
        if many
        else _ALL_PLACES
    )
    if problem.antennas > 1:
        guide = _annealed(
            _GUIDE_ROUNDS * effort.rounds, _GUIDE_TEMPERATURE, tries, max(_moving(problem), 1)
        )
        if many:
            return guide, _perturbed(effort.rounds // 2, 2 * tries, 4, 1)
        return guide, _perturbed(5 * effort.rounds, tries, 2, 2)
    if many:
        return (), _annealed(effort.rounds, _TEMPERATURE, tries, 16)
    return (), _perturbed(max(3 * effort.rounds, 1), tries, 1, 2)


def _perturbed(trials: int, tries: int, held: int, sweeps: int) -> Rounds:
    """The rounds of an iterated local search: a descent, the perturbed trials, a last descent."""
    plain = LinearRound(tries, held)
    trial = plain._replace(kicks=2, replaced=3)
    return plain._replace(sweeps=sweeps, replaced=4), *[trial] * trials, plain


def _annealed(count: int, temperature: tuple[int, int], tries: int, held: int) -> Rounds:
    """The rounds of simulated annealing: a descent, `count` cooling rounds, a last descent."""
    plain = LinearRound(tries, held)
    cooling = [
        plain._replace(temperature=int(value), replaced=7)
        for value in np.linspace(*temperature, count)
    ]
    return (
        plain._replace(sweeps=2, replaced=4, temperature=temperature[0] * bool(count)),
        *cooling,
        plain,
    )
