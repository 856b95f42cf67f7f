"""`auto`: the default method. It proves what it can; the rest is searched, and then refined."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.channels.plane_waves import waves_of
from fastorch.errors import check_choice
from fastorch.geometry import regions
from fastorch.geometry.arrays import FixedArray
from fastorch.kernels.progress import counting_as, listening
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, effort_for
from fastorch.solvers.auto.engines import PROOFS, SEARCHES, any_torch, linear_compiled, tables
from fastorch.solvers.auto.engines.general import search as joint
from fastorch.solvers.auto.engines.plan import scans_waves
from fastorch.solvers.auto.finish import finish
from fastorch.solvers.auto.proofs import few_layouts
from fastorch.solvers.baselines.simple import yardstick
from fastorch.solvers.placement import Placement

_MANY_MEMBERS = 64
"""So many members smooth the landscape, and a search needs one round fewer."""


class _Manner(NamedTuple):
    effort: str
    search_paths: int | None
    compiled: bool
    seed: int


def auto(
    problem: Work,
    *,
    effort: str = "balanced",
    start: Tensor | None = None,
    search_paths: int | None = None,
    backend: str = "compiled",
    seed: int = 0,
) -> Placement:
    """Global exchange search, then continuous refinement; or an exact answer, if there is one.

    For an uplink's capacity, the efforts are these:

    - `fast`: one descent from 16 starts, whose best arrays are then combined. Refinement stops at
      1e-4 of the value.
    - `balanced`: two or more rounds of disturbing and mending as well. A round that follows an idle
      one may be left out, and harder problems go on until two gain nothing. Refinement stops at
      1e-7.
    - `thorough`: eight independent searches of at least six rounds, on a finer grid. Refinement
      stops at 1e-10.

    Past 16 free coordinates, that tolerance grows as their square; where torch gives the slopes, it
    is 100 times as large past 24.

    Above `fast`, rounds grow with the number of antennas, and spacing or ports add one. A fluid
    base station doubles the searches, or makes them up to eight where both ends move and one has a
    plane. An array of up to 40 ports multiplies them by ten. On a table that is four, or with both
    ends fluid up to 20 ports, and capacity takes twice the rounds. Other objectives take three
    times the rounds, or in torch 4, 16 or 96 starts, and refine 1, 2 or at least 4 layouts. An
    ensemble of over 64 members takes one round fewer. With over 24 antennas that move, those
    objectives anneal, score 48 or 256 places in a move, and refine one layout.

    Args:
        start: a layout to search from as well; the answer is never below it.
        search_paths: the search uses only the strongest paths; refinement uses all.
        backend: "torch" runs on the CPU what other devices always run. It is far slower.
    """
    compiled = check_choice("backend", backend, ("compiled", "torch")) == "compiled"
    if search_paths is not None:
        waves_of(problem.flat, "search_paths", "leave it out")
    return _place(problem, _Manner(effort, search_paths, compiled, seed), start)


def _place(problem: Work, manner: _Manner, start: Tensor | None = None) -> Placement:
    proofs = [few_layouts] if problem.joint else PROOFS
    proof = next((own for own in proofs if own.covers(problem)), None)
    if proof is None:
        return (_jointly if problem.joint else _search)(problem, manner, start)
    points, proven = proof.search(problem)
    converged, steps = torch.ones_like(proven), torch.zeros_like(proven, dtype=torch.int64)
    if len(rest := (~proven).nonzero()[:, 0]):
        found = _search(problem[rest], manner, start if start is None else start[rest])
        assert found.converged is not None and found.iterations is not None
        points[rest], converged[rest], steps[rest] = found.points, found.converged, found.iterations
    return Placement(points, converged=converged, iterations=steps, optimal=proven)


def _search(problem: Work, manner: _Manner, start: Tensor | None) -> Placement:
    scorer = searcher = Scorer(problem, manner.compiled)
    if manner.search_paths is not None:
        searcher = Scorer(problem.strongest(manner.search_paths), manner.compiled)
    layout, count = scorer.layout, len(problem)
    if not count or not layout._moves:
        done = torch.ones(count, dtype=torch.bool, device=layout.spread.device)
        return Placement(layout.start.repeat(count, 1, 1), None, done, (~done).long())
    engine = next(own for own in SEARCHES if own.covers(searcher))
    papers = problem.plain and scans_waves(problem)
    # A fluid base station couples every antenna to every other, so one search often settles low.
    effort = effort_for(manner.effort, layout, 2 if papers else 1, engine is tables)
    if problem.members > _MANY_MEMBERS and effort.rounds > 1:
        effort = replace(effort, rounds=effort.rounds - 1)
    given = [] if start is None else [start]
    with listening(None):
        floors = [_held(problem, manner), *given] if papers else [*given, *_half_waves(problem)]
        beamed = engine is linear_compiled and problem.antennas > 1
        # A search that anneals makes a guide of its own, at far less cost.
        wanting = engine is any_torch or (beamed and not linear_compiled.anneals(problem))
        if wanting and any_torch.is_guided(problem):
            floors += _guides(searcher.problem, manner)
    with counting_as(1 if engine is any_torch else 1 / effort.runs):
        found = engine.search(searcher, torch.stack(floors, 1), effort, manner.seed)
    return finish(scorer, found, floors, given, effort.tolerance)


def _jointly(problem: Work, manner: _Manner, start: Tensor | None) -> Placement:
    """`fixed`'s answer, with its variables, is among the starts."""
    with listening(None):
        floors = [Placement(own) for own in (*_half_waves(problem), start) if own is not None]
        firsts = [
            joint.completed(problem, own, manner.effort, manner.seed).points for own in floors
        ]
    return joint.search(
        problem, torch.stack(firsts, 1), manner.effort, manner.seed, compiled=manner.compiled
    )


def _half_waves(problem: Work) -> list[Tensor]:
    """The layouts of `fixed` and `fixed-planar`, where they fit."""
    line, grid = (problem.layout.where_feasible(yardstick(problem, own)) for own in (False, True))
    return [own.expand(len(problem), -1, -1) for own in (line, grid)][: 2 - torch.equal(line, grid)]


def _held(problem: Work, manner: _Manner) -> Tensor:
    """Half-wave lines, with the users' answer to the base station's: freeing it can never lose."""
    layout = problem.layout
    lines, station = layout._start.expand(len(problem), -1, -1), layout.slices[-1]
    region = layout.regions[-1] if layout.fluid_base_station else None
    if not (region and regions.fits(region, layout.fixed[station], 1e-11)):
        return lines
    held = problem.with_arrays(problem.users, FixedArray(region.antennas))
    return torch.cat([_place(held, manner).points, lines[:, station]], 1)


def _guides(problem: Work, manner: _Manner) -> list[Tensor]:
    """Good starts for a sum rate: what suits the capacity at equal powers."""
    share = len(problem.users) if problem.downlink else 1
    even = problem.as_capacity(downlink=False, snr_db=problem.snr_db - 10 * math.log10(share))
    more = (derive_seed(manner.seed, run) for run in range(1, EFFORTS[manner.effort].finalists))
    manners = (manner._replace(search_paths=None, seed=seed) for seed in (manner.seed, *more))
    return [_place(even, own).points for own in manners]
