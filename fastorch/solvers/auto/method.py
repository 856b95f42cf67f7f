"""The default method `auto`, which solves exactly what it can, and searches for the rest."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fastorch.channels.plane_waves import waves_of
from fastorch.errors import check_choice
from fastorch.model.scoring.scorer import Scorer, as_history
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.base import Request
from fastorch.solvers.auto.engines.registry import engine_for
from fastorch.solvers.auto.proofs import PROOFS
from fastorch.solvers.placement import Placement, replaced


def auto(
    problem: Work,
    *,
    effort: str = "balanced",
    start: Tensor | None = None,
    search_paths: int | None = None,
    backend: str = "compiled",
    history: bool = False,
    seed: int = 0,
) -> Placement:
    """Global exchange search, then continuous refinement; or an exact answer, if there is one.

    For an uplink's capacity, the efforts are these:

    - `fast`: one descent from 16 starts, whose best arrays are then combined. Refinement stops at
      1e-4 of the value.
    - `balanced`: two or more rounds of perturbation and repair as well. A round that follows one
      without a gain may be left out, and harder problems go on until two gain nothing. Refinement
      stops at 1e-7.
    - `thorough`: eight independent searches of at least six rounds, on a finer grid. Refinement
      stops at 1e-10.

    Past 16 free coordinates, that tolerance grows as their square. Where torch gives the gradients,
    it is 100 times as large past 24.

    Above `fast`, rounds grow with the number of antennas, and spacing or ports add one. A fluid
    base station doubles the searches, or makes them up to eight where both ends move and one has a
    plane. An array of up to 40 ports multiplies them by ten. On a table that is four, or with both
    ends fluid up to 20 ports, and capacity takes twice the rounds. Other objectives take three
    times the rounds, or in torch 4, 16 or 96 starts, and refine 1, 2 or at least 4 layouts. An
    ensemble of over 64 members takes one round fewer. With over 24 antennas that move, those
    objectives anneal, score 48 or 256 places in a move, and refine one layout. With up
    to 32 antennas, `balanced` zero forcing anneals longer and refines less.

    Args:
        start: a layout to search from as well; the answer is never below it.
        search_paths: the search uses only the strongest paths; refinement uses all.
        backend: "torch" runs on the CPU what other devices always run. It is far slower.
        history: keep the best value so far, stage by stage. With variables or constraints a stage
            is a few steps. Otherwise the stages are the starts, the search and the refinement.
    """
    compiled = check_choice("backend", backend, ("compiled", "torch")) == "compiled"
    if search_paths is not None:
        waves_of(problem.flat, "search_paths", "leave it out")
    if not isinstance(history, bool | np.bool_):
        raise ValueError(f"history must be True or False, not {history!r}")
    answer = _place(problem, Request(effort, search_paths, compiled, seed, _place), start, history)
    return replace(answer, history=_history_of(problem, answer) if history else None)


def _history_of(problem: Work, answer: Placement) -> Tensor:
    """The values `[B, T]`, from the merits of the engine's stages and of the answer itself."""
    final = Scorer(problem).best_merit(answer.points[:, None])[:, None]
    stages = final[:, :0] if answer.history is None else answer.history.minimum(final)
    return problem.goal.sign * as_history(torch.cat([stages, final], 1).cummax(1).values)


def _place(
    problem: Work, request: Request, start: Tensor | None = None, history: bool = False
) -> Placement:
    """Prove what can be proved, and search the other samples."""
    proof = next((module for module in PROOFS if module.covers(problem)), None)
    if proof is None:
        return _search(problem, request, start, history)
    points, proven = proof.search(problem)
    steps = torch.zeros_like(proven, dtype=torch.int64)
    answer = Placement(points, converged=torch.ones_like(proven), iterations=steps, optimal=proven)
    if getattr(proof, "COMPLETE", False) or not len(rest := (~proven).nonzero()[:, 0]):
        return answer
    found = _search(problem[rest], request, start if start is None else start[rest])
    return replaced(answer, rest, found)


def _search(
    problem: Work, request: Request, start: Tensor | None, history: bool = False
) -> Placement:
    """Run the first engine that covers the problem."""
    scorer, count = Scorer(problem, request.compiled), len(problem)
    if not count or not (scorer.layout.moves or problem.variables):
        done = torch.ones(count, dtype=torch.bool, device=problem.paths.device)
        return Placement(scorer.space.start.repeat(count, 1, 1), None, done, (~done).long())
    engine = engine_for(request.searcher(scorer))
    return engine.run(scorer, request, [] if start is None else [start], history)
