"""What the driver of `auto` asks of a search engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fastorch.kernels.progress import counting_as, listening
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import Effort, effort_for
from fastorch.solvers.auto.engines.starts import half_wave_starts
from fastorch.solvers.auto.finish import finish
from fastorch.solvers.placement import Placement

_MANY_MEMBERS = 64
"""More members than this smooth the objective so much that a search needs one round fewer."""
_REFINING_SECONDS = 1e-6
"""The seconds that refinement in torch takes, per pair of moving antennas and per stream."""


@dataclass(frozen=True)
class Request:
    """A call of `auto`, apart from its problem."""

    effort: str
    search_paths: int | None
    compiled: bool
    seed: int
    place: Callable[..., Placement]
    """The driver itself, so that an engine can start from the answer to a simpler problem. It takes
    a problem, a request and optionally a start."""

    def searcher(self, scorer: Scorer) -> Scorer:
        """The scorer that a search uses, which may see only the strongest paths."""
        if self.search_paths is None or scorer.problem.joint:
            return scorer
        return Scorer(scorer.problem.strongest(self.search_paths), self.compiled)


class Engine(ABC):
    """One way to search. A subclass writes `covers` and `search`, and may replace the rest."""

    repeats_runs = False
    """Whether `search` repeats itself `Effort.runs` times, and reports progress in each run."""

    @abstractmethod
    def covers(self, scorer: Scorer) -> bool:
        """Whether it can search the scorer's problem."""

    @abstractmethod
    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> Any:
        """What `refine` takes, which by default is a few good layouts `[B, W, A, 2]`.

        The search must not overlook `starts` `[B, F, A, 2]`.
        """

    def run(
        self, scorer: Scorer, request: Request, given: list[Tensor], history: bool
    ) -> Placement:
        """Choose the starts, search, and refine. With `history`, keep the merit of each stage."""
        problem = scorer.problem
        effort = self.effort(problem, request.effort)
        with listening(None):
            starts = self.starts(problem, request, given)
        stacked = torch.stack(starts, 1)
        with counting_as(1 / effort.runs if self.repeats_runs else 1):
            found = self.search(request.searcher(scorer), stacked, effort, request.seed)
        answer = self.refine(scorer, found, starts, given, effort)
        if not history or answer.history is not None:
            return answer
        stages = stacked, scorer.layout.project(found)
        return replace(answer, history=torch.stack([*map(scorer.best_merit, stages)], 1))

    def refine(
        self, scorer: Scorer, found: Any, starts: list[Tensor], given: list[Tensor], effort: Effort
    ) -> Placement:
        """The answer, by local ascent from what was found. It is never below any of `starts`."""
        return finish(scorer, found, starts, given, effort.tolerance)

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        """The layouts `[B, A, 2]` to start from, which include those that the user has `given`."""
        return [*given, *half_wave_starts(problem)]

    def effort(self, problem: Work, name: str) -> Effort:
        """The effort of this name, adapted to the problem's size and geometry."""
        return eased_for_members(problem, effort_for(name, problem.layout))

    def seconds(self, problem: Work, name: str) -> float:
        """The time for one channel on one core, to an order of magnitude."""
        effort, regions = self.effort(problem, name), [r for r, _ in problem.layout.fluid()]
        places = sum(
            r.antennas * math.prod(r.ports or [length / effort.step + 1 for length in r.extent])
            for r in regions
        )
        streams = len(problem.users) * problem.antennas
        entries = places * (streams + problem.offers.paths)
        seconds = self.seconds_per_entry(problem) * effort.runs * (1 + effort.rounds) * entries
        if not problem.plain:
            pairs = sum(region.antennas for region in regions) ** 2
            seconds += _REFINING_SECONDS * effort.finalists * pairs * streams
        return problem.members.count * seconds

    def seconds_per_entry(self, problem: Work) -> float:
        """The time on one core for each entry of a candidate's vector, in each round."""
        return 8e-6


class CompiledEngine(Engine):
    """An engine that runs in a kernel, once for each of the effort's runs."""

    repeats_runs = True

    def seconds_per_entry(self, problem: Work) -> float:
        return 3e-9 if problem.uplink_capacity else 5e-8


def eased_for_members(problem: Work, effort: Effort) -> Effort:
    """The effort with one round fewer, if the ensemble is large."""
    eased = problem.members.count > _MANY_MEMBERS and effort.rounds > 1
    return replace(effort, rounds=effort.rounds - 1) if eased else effort
