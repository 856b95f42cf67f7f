"""One chunk of one method: drawing its channels, solving them, and scoring the answers.

Only the solving is timed.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator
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
from fastorch.model.baselines import BASELINE_METHODS
from fastorch.model.evaluation.channel import read_positions
from fastorch.model.scoring.answers import ScoredAnswer, score_answer
from fastorch.model.work import Work
from fastorch.objectives.delivery import Sent
from fastorch.solvers import placement as placements
from fastorch.solvers.auto.engines.general.search import completed
from fastorch.solvers.checks import feasible
from fastorch.solvers.placement import Placement
from fastorch.solvers.registry import FIXED_ARRAYS, options_of
from fastorch.solvers.rescore import deliver, with_receivers
from fastorch.solvers.solve import call_user_solver, solve
from fastorch.studies.plan.methods import BLOCK, FORMULAS, PILOT_PREDICTOR, StudyMethod
from fastorch.studies.plan.sweep import merged
from fastorch.studies.run.outcomes import (
    ERROR,
    HISTORY,
    INFEASIBLE,
    OK,
    UNCONVERGED,
    Outcome,
    first_messages,
)
from fastorch.studies.run.port_tables import check_same_ports, draw_tables, entries_of, part_size
from fastorch.studies.run.variables import chosen_again, values_for
from fastorch.studies.run.warning_log import collected

_VECTOR_WIDTH = 16
"""A chunk that ends early draws up to a multiple of this, so that its channels equal a whole
chunk's. Torch rounds an array's last few products differently from those that fill a register."""


class Problems(NamedTuple):
    """A task's problems: the true one that is scored, and what the method knows of it."""

    truth: Work
    known: Work | Pilots
    """The estimate or the pilots that the method starts from."""
    assumed: Work | None = None
    """With estimated CSI, the problem that the transmission is designed for. With pilots it is
    None here, and is estimated when the task runs."""

    def to(self, device: torch.device) -> "Problems":
        """Return the same problems, and any pilots, on `device`."""
        truth, known, assumed = self
        if isinstance(known, Pilots):
            known = Pilots(
                known.measured.to(device), known.probes, known.base_station, known.snr_db
            )
        else:
            known = known.to(device)
        return Problems(truth.to(device), known, None if assumed is None else assumed.to(device))


@dataclass(frozen=True)
class Task:
    """One method on a range of draws at one point.

    The outcome depends on the fields alone, and so not on the worker or on a resume.
    """

    study_method: StudyMethod
    drawn: Setting
    """The setting of the sweep's point, which decides the channels."""
    setting: Setting
    """The point's setting with the method's changes."""
    by_port: bool
    """Whether the channels are tables."""
    seed: int
    first: int
    count: int
    detailed: bool = False
    """Whether to return all that `keep` may ask for."""
    paths: Channel | None = None
    """The draws in `span`, if the channels come from a file."""
    piece: int = BLOCK
    """The most draws to solve between two saves."""
    with_history: bool = False
    """Whether to ask the method for its history, and to return that too."""
    device: torch.device | None = None
    """Where the method runs and is scored. The draws are made on the CPU, whatever this is."""

    @property
    def span(self) -> slice:
        """The draws that the task needs. Errors and fading are drawn from the block's start."""
        if self.by_port and not self.setting.pooled:
            return slice(self.first, self.first + self.count)
        start = self.first - self.first % BLOCK
        return slice(start, start + BLOCK)

    @property
    def separable(self) -> bool:
        """Whether each draw's result is the same whatever others are solved with it.

        That fails where one stream of random numbers serves a batch (`auto` gives every channel the
        same ones), and in the pilot predictor, whose rounding depends on the batch.
        """
        method, setting = self.study_method.method, self.setting
        if (setting.uses_pilots and setting.aware) or method == PILOT_PREDICTOR:
            return False
        if self.study_method.is_formula:
            return True
        seeded = method != "auto" and "seed" in options_of(method)
        return not seeded and self.study_method.options.get("start") is None

    @property
    def _chunk_start(self) -> int:
        """The chunk's first draw, which is before `first` if the task completes a begun chunk."""
        return self.first - self.first % BLOCK % self.study_method.chunk

    @property
    def csi(self) -> str:
        """The CSI that transmissions use; empty for a bound or a method that is told the truth."""
        return self.setting.csi * (
            self.setting.has_imperfect_csi and not self.study_method.is_formula
        )

    def supplied(self, paths: Channel | None) -> "Task":
        """Return the task with a copy of its channels: a view would send a worker the file."""
        return self if paths is None else replace(self, paths=paths[self.span].detach())

    def problems(self) -> Problems:
        """Draw the task's channels and data, and build its problems from them."""
        block, offset = self.first // BLOCK, self.first - self.span.start
        seed, rows = derive_seed(self.seed, block), slice(offset, offset + self.count)
        pooled = self.setting.pooled  # then one layout serves the whole block, whatever the chunk
        chunk_end = min(self._chunk_start % BLOCK + self.study_method.chunk, BLOCK)
        padded = min(rows.stop + -rows.stop % _VECTOR_WIDTH, max(chunk_end, rows.stop))
        count = BLOCK if pooled else padded
        # The user's function may draw differently for another batch size, so it draws a block.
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
        if self.setting.uses_pilots:
            return Problems(
                Work.of(truth[rows]), pilots_of(self.setting, Work.of(truth), seed)[rows]
            )
        known, assumed = self.setting.as_known(paths, seed, data), None
        if self.setting.transmits_from_estimate:
            assumed = Work.of(self.setting.as_sent(paths, seed, data)[rows])
        return Problems(Work.of(truth[rows]), Work.of(known if pooled else known[rows]), assumed)

    def answer(self, truth: Work, known: Work | Pilots, seed: int) -> tuple[Work, Any]:
        """Return the problem that the method solved, and its answer. Estimation is included."""
        method, options = self.study_method.method, self.study_method.options
        if method == PILOT_PREDICTOR:
            if not isinstance(known, Pilots):
                raise ValueError(f"{method} needs pilots; set probes or pilot_snr_db")
            return truth, predict_for(truth, known, **options)
        if isinstance(known, Pilots):
            known = Work.of(problem_from(self.setting, known, seed))
        if self.with_history and (not callable(method) or HISTORY in options_of(method)):
            options = {HISTORY: True} | options
        if callable(method):
            given = call_user_solver(known, method, {"seed": seed} | options)
            if known.variables:  # as for a baseline, choosing the variables it left out is timed
                with torch.no_grad():
                    given = completed(known, placements.read_placement(known, given), seed=seed)
            return known, given
        return known, solve(known, method, seed, **options)

    def run(self) -> Outcome:
        """Draw, solve and score. Warnings are returned among the messages, and not shown."""
        draws = self.problems() if self.device is None else self.problems().to(self.device)
        with collected() as caught:
            self.setting.warn_of_lines()
            with listening(None):
                _warm_up(self.study_method.method == "auto" and draws.truth.plain)
            if not self.study_method.is_formula and self.study_method.method != PILOT_PREDICTOR:
                options_of(self.study_method.method)  # so that a worker's import of it is not timed
            outcome = self._solve_isolating_errors(draws)
        raise_if_interrupted()
        # The statuses already count convergence, and with coupling the score reflects crowding.
        ignored = (
            (ConvergenceWarning, CrowdingWarning) if draws.truth.coupled else ConvergenceWarning
        )
        notes = [
            str(w) for w in caught if isinstance(w, FastorchWarning) and not isinstance(w, ignored)
        ]
        return replace(outcome, messages=first_messages(outcome.messages + notes))

    def _solve_isolating_errors(self, draws: Problems) -> Outcome:
        """If the method raises, halve the chunk until only the samples at fault are lost."""
        began, (truth, known, assumed) = clock(), draws
        try:
            return self._attempt(draws)
        except Exception as error:  # a user's solver may raise anything
            if limits.is_out_of_memory(error):  # which is transient, and no fault of the draws
                raise
            raise_if_interrupted()
            if len(truth) == 1:
                message = f"{type(error).__name__}: {error}"
                failed = np.full(1, np.nan), np.full(1, ERROR, np.int8)
                return Outcome(*failed, clock() - began, [message], {})
        middle, pooled = len(truth) // 2, self.setting.pooled
        a, b = (
            self._solve_isolating_errors(
                Problems(truth[r], known if pooled else known[r], assumed and assumed[r])
            )
            for r in (slice(middle), slice(middle, None))
        )
        return a.then(b)

    def _attempt(self, draws: Problems) -> Outcome:
        study_method, seed = self.study_method, derive_seed(self.seed, self._chunk_start, 1)
        (truth, known, assumed), began = draws, clock()
        if study_method.is_formula:
            values = FORMULAS[str(study_method.method)](truth, **study_method.options).numpy(
                force=True
            )
            return Outcome(values, np.zeros(len(values), np.int8), clock() - began, [], {})
        estimate, answer = self.answer(truth, known, seed)
        if truth.paths.device.type == "cuda":  # so that its queued work is timed too
            torch.cuda.synchronize(truth.paths.device)
        seconds = clock() - began

        if self.setting.transmits_from_estimate and isinstance(known, Pilots):
            assumed = estimate
            # Neither a robust design nor the pilot predictor has made a point estimate.
            if self.setting.aware or study_method.method == PILOT_PREDICTOR:
                assumed = Work.of(problem_from(replace(self.setting, aware=None), known, seed))
        placement, variables, scored = self._score(truth, estimate, assumed, answer, seed)
        capacity, converged = scored.value, scored.converged
        if placement.converged is not None:
            converged = converged & placement.converged
        placed = feasible(truth, placement) | (study_method.method in FIXED_ARRAYS)
        strict = assumed is not None or truth.subject_to
        allowed = capacity.isfinite() & placed & (scored.feasible if strict else True)
        status = torch.where(allowed, torch.where(converged, OK, UNCONVERGED), INFEASIBLE)
        found = {"capacity": capacity}
        if self.detailed:
            positions, bs_positions = Layout(truth).split(scored.points)
            details = {"rates": scored.rates, "bs_positions": bs_positions}
            details["positions"] = positions if truth.has_users else None
            found |= {name: tensor for name, tensor in details.items() if tensor is not None}
            # Indices become floats, so that a failed draw can hold NaN.
            found |= {
                f"variables.{n}": t if t.is_complex() else t.double() for n, t in variables.items()
            }
        if self.with_history and placement.history is not None:
            found[HISTORY] = placement.history.expand(len(truth), -1)  # a pooled layout has one
        arrays = {name: values.numpy(force=True).copy() for name, values in found.items()}
        for values in arrays.values():
            values[~allowed.numpy(force=True)] = np.nan
        if self.detailed:  # a failed draw keeps its slack, which shows the size of the violation
            arrays |= {f"slack.{n}": t.numpy(force=True) for n, t in (scored.slack or {}).items()}
        statuses = status.numpy(force=True).astype(np.int8)
        return Outcome(arrays.pop("capacity"), statuses, seconds, [], arrays)

    def _score(
        self, truth: Work, estimate: Work, assumed: Work | None, answer: Any, seed: int
    ) -> tuple[Placement, dict[str, Tensor], ScoredAnswer]:
        """Return the answer's placement and variables, and its score on the `truth`."""
        exact = truth.plain and not (self.setting.errors or self.setting.uses_pilots)
        if (
            exact
            and assumed is None
            and not (self.setting.pooled or callable(self.study_method.method))
        ):
            # `solve` has scored it on these very channels.
            points = truth.layout.join(
                *read_positions(truth, answer.positions, answer.bs_positions)
            )
            fields = (getattr(answer, name) for name in ScoredAnswer._fields[1:])
            return Placement(points, history=answer.history), {}, ScoredAnswer(points, *fields)
        placement = placements.read_placement(estimate, answer)
        points, variables = placements.split(estimate, placement.points)
        points = points.expand(len(truth), -1, -1)
        if self.setting.pooled or not (exact if assumed is None else assumed.plain):
            # Powers and precoders adapt to the true channel, or to the assumed one.
            placement = Placement(points, converged=placement.converged, history=placement.history)
        with torch.no_grad():
            sender = truth if assumed is None else assumed
            variables = chosen_again(sender, points, variables, self._adapting(truth), seed)
            bound = sender.bound(variables)
            scored = score_answer(bound, points, placement.covariance, self.detailed)
            if assumed is not None:
                variables = values_for(truth, variables)
                scored = _delivered(truth.bound(variables), bound, scored)
        return placement, variables, scored

    def _adapting(self, truth: Work) -> list[str]:
        """The variables that are chosen again, once the method has placed the antennas.

        With perfect CSI all follow the true channel. Those of each member also do so wherever the
        method saw other members. What a baseline holds at a variable's `baseline` stays held.
        """
        other_members = self.csi or self.setting.fading or self.setting.pooled
        holds = self.study_method.method in BASELINE_METHODS
        return [
            name
            for name, variable in truth.variables.items()
            if self.csi == "perfect" or (variable.per == "member" and other_members)
            if not (holds and variable.baseline is not None)
        ]


def task_of(
    setting: dict[str, Any],
    study_method: StudyMethod,
    paths: Channel | None,
    seed: int,
    keep: Collection[str],
) -> Task:
    """Return a method's task, with no draws yet, for a point's `setting` and any file's `paths`."""
    drawn = Setting.read(setting, paths)
    # A method that is compared with FAMA keeps its arrays and its link.
    shared = ("antennas", "bs_antennas", "downlink") * is_fama(drawn.objective)
    given = merged({key: getattr(drawn, key) for key in shared}, setting, study_method.setting)
    if "data" in study_method.setting:
        raise ValueError("a method's setting cannot change data: all see the same draws")
    changed, entries = Setting.read(given, paths), 0
    if paths is not None and capabilities(paths).ports_only:
        entries = math.prod(paths.shape[1:])
    elif drawn.correlation is not None:
        entries = entries_of(drawn)
        check_same_ports(drawn, changed)
    if entries and not changed.pooled:
        study_method = replace(study_method, chunk=min(study_method.chunk, part_size(entries)))
    return Task(
        study_method,
        drawn,
        changed,
        bool(entries),
        seed,
        0,
        0,
        bool(keep) and not study_method.is_formula,
        with_history=HISTORY in keep and not study_method.is_formula,
    )


RunTasks = Callable[[Iterator[tuple[Any, Task]]], Iterator[tuple[Any, Outcome]]]
"""A function that runs keyed tasks, and yields each key with its outcome as they finish."""


def _delivered(truth: Work, assumed: Work, made: ScoredAnswer) -> ScoredAnswer:
    """Score on the true channel the transmission that was `made` for the assumed one."""
    single = not assumed.members.is_ensemble
    held = (t[:, None] if t is not None and single else t for t in (made.covariance, made.precoder))
    sent = with_receivers(assumed, made.points, Sent._make([*held, None]))
    return deliver(truth, made.points, sent)._replace(converged=made.converged)


@functools.cache
def _warm_up(search: bool) -> None:
    """Solve once in each process, so that no method's time includes what loads on first use."""
    setting = Setting(min_spacing=0.5)
    solve(setting.problem(setting.draw(1, 0)), "auto" if search else "fixed")
