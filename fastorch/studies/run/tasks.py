"""One chunk of one method: draw, solve under the clock, and score outside it."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel
from fastorch.channels.capabilities import capabilities
from fastorch.channels.draws import derive_seed
from fastorch.config.setting import Setting
from fastorch.config.user_classes import is_fama
from fastorch.errors import ConvergenceWarning, CrowdingWarning, FastorchWarning
from fastorch.estimation.pilots import Pilots
from fastorch.estimation.setting import pilots_of, problem_from
from fastorch.geometry.layout import Layout
from fastorch.interrupts import raise_if_interrupted
from fastorch.kernels.progress import listening
from fastorch.kernels.runtime import clock
from fastorch.learning.networks.pilots.predict import predict_for
from fastorch.model.evaluation.channel import read_positions
from fastorch.model.scoring.answers import ScoredAnswer, score_answer
from fastorch.model.work import Work
from fastorch.objectives.delivery import Sent
from fastorch.solvers import placement as placements
from fastorch.solvers.auto.engines.general.search import best_variables, completed
from fastorch.solvers.checks import feasible
from fastorch.solvers.placement import Placement
from fastorch.solvers.registry import FIXED_ARRAYS, options_of
from fastorch.solvers.rescore import deliver, with_receivers
from fastorch.solvers.solve import call_user_solver, solve
from fastorch.studies.plan.methods import BLOCK, FORMULAS, PILOT_PREDICTOR, StudyMethod
from fastorch.studies.plan.sweep import merged
from fastorch.studies.run.outcomes import (
    ERROR,
    INFEASIBLE,
    OK,
    UNCONVERGED,
    Outcome,
    first_messages,
)
from fastorch.studies.run.port_tables import check_same_ports, draw_tables, entries_of, part_size
from fastorch.studies.run.warning_log import collected

_WHOLE_VECTORS = 16
"""Torch rounds the last few products of an array otherwise than those that fill a register. A
chunk that ends early draws on to a multiple of this, so its channels are a whole chunk's."""


class Draws(NamedTuple):
    truth: Work
    known: Work | Pilots
    """The estimate or the pilots that the method starts from."""
    sender: Work | None = None
    """What a held transmission is made for, unless that follows from pilots."""


@dataclass(frozen=True)
class Task:
    """Its outcome depends on its fields alone, so not on the worker or on a resume."""

    entrant: StudyMethod
    drawn: Setting
    """The sweep's point, which decides the channels."""
    setting: Setting
    """The same with the entrant's own changes."""
    by_port: bool
    """Whether the channels are tables."""
    seed: int
    first: int
    count: int
    detailed: bool = False
    """Whether to return all that `keep` may ask for."""
    paths: Channel | None = None
    """The `span` of a file's channels."""
    piece: int = BLOCK
    """The most draws to solve between two saves."""

    @property
    def span(self) -> slice:
        """The draws that it needs. Paths' errors and fading are drawn from the block's start."""
        if self.by_port and not self.setting.pooled:
            return slice(self.first, self.first + self.count)
        start = self.first - self.first % BLOCK
        return slice(start, start + BLOCK)

    @property
    def separable(self) -> bool:
        """Whether each draw's result is the same whatever others are solved with it.

        It is not where one stream of random numbers serves a batch (`auto` gives every channel the
        same ones), nor in the pilots' network, whose rounding depends on the batch.
        """
        method, setting = self.entrant.method, self.setting
        if (setting.sounds and setting.aware) or method == PILOT_PREDICTOR:
            return False
        if self.entrant.is_formula:
            return True
        seeded = method != "auto" and "seed" in options_of(method)
        return not seeded and self.entrant.options.get("start") is None

    @property
    def _chunk_start(self) -> int:
        """Before `first`, if the task completes a chunk that a smaller study began."""
        return self.first - self.first % BLOCK % self.entrant.chunk

    @property
    def csi(self) -> str:
        """What its transmissions are made from; empty if it is told the truth anyway."""
        return self.setting.csi * (self.setting.misinforms and not self.entrant.is_formula)

    def supplied(self, paths: Channel | None) -> "Task":
        """With a copy of its channels, since a view would take the whole file to a worker."""
        return self if paths is None else replace(self, paths=paths[self.span].detach())

    def problems(self) -> Draws:
        block, offset = self.first // BLOCK, self.first - self.span.start
        seed, rows = derive_seed(self.seed, block), slice(offset, offset + self.count)
        pooled = self.setting.pooled  # then the whole block is the site, whatever the chunk
        chunk_end = min(self._chunk_start % BLOCK + self.entrant.chunk, BLOCK)
        padded = min(rows.stop + -rows.stop % _WHOLE_VECTORS, max(chunk_end, rows.stop))
        count = BLOCK if pooled else padded
        # A caller's function may draw otherwise for another batch, so it always draws a block.
        drawn, data = replace(self.drawn, constants=self.setting.constants), {}
        if self.paths is not None:
            paths = self.paths[:count]
        elif self.by_port:
            paths = draw_tables(drawn, self.seed, self.span)
        else:
            paths = drawn.draw(BLOCK, seed)[:count] if drawn.channel else drawn.draw(count, seed)
        if not drawn.channel_holds_data:
            block_data = drawn.draw_data(BLOCK, seed, paths.shape[1])
            data = {n: t[self.span.start % BLOCK :][: len(paths)] for n, t in block_data.items()}
        truth = self.setting.problem(paths, seed, data=data)
        if self.setting.sounds:
            return Draws(Work.of(truth[rows]), pilots_of(self.setting, Work.of(truth), seed)[rows])
        known, sender = self.setting.as_known(paths, seed, data), None
        if self.setting.holds:
            sender = Work.of(self.setting.as_sent(paths, seed, data)[rows])
        return Draws(Work.of(truth[rows]), Work.of(known if pooled else known[rows]), sender)

    def answer(self, truth: Work, known: Work | Pilots, seed: int) -> tuple[Work, Any]:
        """The problem that the method solved, and its answer. Estimating is part of the work."""
        method, options = self.entrant.method, self.entrant.options
        if method == PILOT_PREDICTOR:
            if not isinstance(known, Pilots):
                raise ValueError(f"{method} needs pilots; set probes or pilot_snr_db")
            return truth, predict_for(truth, known, **options)
        if isinstance(known, Pilots):
            known = Work.of(problem_from(self.setting, known, seed))
        if callable(method):
            given = call_user_solver(known, method, {"seed": seed} | options)
            if known.variables:  # as for a baseline, choosing those that it left is on its clock
                with torch.no_grad():
                    given = completed(known, placements.read_placement(known, given), seed=seed)
            return known, given
        return known, solve(known, method, seed, **options)

    def run(self) -> Outcome:
        draws = self.problems()
        with collected() as caught:
            self.setting.warn_of_lines()
            with listening(None):
                _warm_up(self.entrant.method == "auto" and draws.truth.plain)
            if not self.entrant.is_formula and self.entrant.method != PILOT_PREDICTOR:
                options_of(self.entrant.method)  # a worker imports the method off the clock
            outcome = self._isolate(draws)
        raise_if_interrupted()
        # Convergence is counted, sample by sample. Whoever ignores coupling pays in the score.
        idle = (ConvergenceWarning, CrowdingWarning) if draws.truth.coupled else ConvergenceWarning
        notes = [
            str(w) for w in caught if isinstance(w, FastorchWarning) and not isinstance(w, idle)
        ]
        return replace(outcome, messages=first_messages(outcome.messages + notes))

    def _isolate(self, draws: Draws) -> Outcome:
        """If the method raises, halve the chunk until only the samples at fault are lost."""
        began, (truth, known, sender) = clock(), draws
        try:
            return self._attempt(draws)
        except Exception as error:  # a user's solver may raise anything
            if limits.is_out_of_memory(error):  # which passes, and says nothing of the draws
                raise
            raise_if_interrupted()
            if len(truth) == 1:
                message = f"{type(error).__name__}: {error}"
                failed = np.full(1, np.nan), np.full(1, ERROR, np.int8)
                return Outcome(*failed, clock() - began, [message], {})
        middle, pooled = len(truth) // 2, self.setting.pooled
        a, b = (
            self._isolate(Draws(truth[r], known if pooled else known[r], sender and sender[r]))
            for r in (slice(middle), slice(middle, None))
        )
        return a.then(b)

    def _attempt(self, draws: Draws) -> Outcome:
        entrant, seed = self.entrant, derive_seed(self.seed, self._chunk_start, 1)
        (truth, known, sender), began = draws, clock()
        if entrant.is_formula:
            values = FORMULAS[str(entrant.method)](truth, **entrant.options).numpy(force=True)
            return Outcome(values, np.zeros(len(values), np.int8), clock() - began, [], {})
        estimate, answer = self.answer(truth, known, seed)
        seconds = clock() - began

        if self.setting.holds and isinstance(known, Pilots):
            sender = estimate
            if self.setting.aware or entrant.method == PILOT_PREDICTOR:  # they made no one estimate
                sender = Work.of(problem_from(replace(self.setting, aware=None), known, seed))
        placement, variables, scored = self._score(truth, estimate, sender, answer, seed)
        capacity, settled = scored.value, scored.converged
        if placement.converged is not None:
            settled = settled & placement.converged
        placed = feasible(truth, placement) | (entrant.method in FIXED_ARRAYS)
        strict = sender is not None or truth.subject_to
        allowed = capacity.isfinite() & placed & (scored.feasible if strict else True)
        status = torch.where(allowed, torch.where(settled, OK, UNCONVERGED), INFEASIBLE)
        found = {"capacity": capacity}
        if self.detailed:
            positions, bs_positions = Layout(truth).split(scored.points)
            found |= {"rates": scored.rates, "positions": positions}
            found |= {} if bs_positions is None else {"bs_positions": bs_positions}
            found |= {f"variables.{name}": own for name, own in variables.items()}
        arrays = {name: values.numpy(force=True).copy() for name, values in found.items()}
        for values in arrays.values():
            values[~allowed.numpy(force=True)] = np.nan
        if self.detailed:  # also of a failed draw, where it says by how much
            arrays |= {f"slack.{n}": t.numpy(force=True) for n, t in (scored.slack or {}).items()}
        statuses = status.numpy(force=True).astype(np.int8)
        return Outcome(arrays.pop("capacity"), statuses, seconds, [], arrays)

    def _score(
        self, truth: Work, estimate: Work, sender: Work | None, answer: Any, seed: int
    ) -> tuple[Placement, dict[str, Tensor], ScoredAnswer]:
        """The answer to the `estimate`, with its variables, and what it achieves on the `truth`."""
        exact = truth.plain and not (self.setting.errors or self.setting.sounds)
        if exact and sender is None and not (self.setting.pooled or callable(self.entrant.method)):
            # `solve` has scored it on these very channels.
            points = truth.layout.join(
                *read_positions(truth, answer.positions, answer.bs_positions)
            )
            fields = (getattr(answer, name) for name in ScoredAnswer._fields[1:])
            return Placement(points), {}, ScoredAnswer(points, *fields)
        placement = placements.read_placement(estimate, answer)
        if self.setting.pooled or not (exact if sender is None else sender.plain):
            # Powers and precoders adapt to the true channel, or to the sender's.
            points = placement.points.expand(len(truth), -1, -1)
            placement = Placement(points, converged=placement.converged)
        with torch.no_grad():
            points = placement.points
            if truth.variables and self.csi == "perfect":
                points = best_variables(truth, points, "balanced", seed).points
            points, variables = placements.split(truth, points)
            bound = (truth if sender is None else sender).bound(variables)
            scored = score_answer(bound, points, placement.covariance, self.detailed)
            scored = scored if sender is None else _delivered(truth.bound(variables), bound, scored)
        return placement, variables, scored


def task_of(
    setting: dict[str, Any], entrant: StudyMethod, paths: Channel | None, seed: int, keeps: bool
) -> Task:
    """For a point's `setting` and any file's `paths`. It only lacks its draws."""
    drawn = Setting.read(setting, paths)
    # A method that is compared with FAMA keeps its arrays and its link.
    shared = ("antennas", "bs_antennas", "downlink") * is_fama(drawn.objective)
    given = merged({key: getattr(drawn, key) for key in shared}, setting, entrant.setting)
    if "data" in entrant.setting:
        raise ValueError("a method's setting cannot change data: all see the same draws")
    own, entries = Setting.read(given, paths), 0
    if paths is not None and capabilities(paths).ports_only:
        entries = math.prod(paths.shape[1:])
    elif drawn.correlation is not None:
        entries = entries_of(drawn)
        check_same_ports(drawn, own)
    if entries and not own.pooled:
        entrant = replace(entrant, chunk=min(entrant.chunk, part_size(entries)))
    return Task(entrant, drawn, own, bool(entries), seed, 0, 0, keeps and not entrant.is_formula)


Run = Callable[[Iterator[tuple[Any, Task]]], Iterator[tuple[Any, Outcome]]]
"""Gives each key with its task's outcome, as they finish."""


def _delivered(truth: Work, sender: Work, made: ScoredAnswer) -> ScoredAnswer:
    """What the transmission that was `made` for the sender's channel achieves on the true one."""
    lone = not sender.members.is_ensemble
    held = (t[:, None] if t is not None and lone else t for t in (made.covariance, made.precoder))
    sent = with_receivers(sender, made.points, Sent._make([*held, None]))
    return deliver(truth, made.points, sent)._replace(converged=made.converged)


@functools.cache
def _warm_up(search: bool) -> None:
    """Run once in each process, so that no method is charged for what is loaded on first use."""
    setting = Setting(min_spacing=0.5)
    solve(setting.problem(setting.draw(1, 0)), "auto" if search else "fixed")
