"""How large the general search is for a problem and an effort."""

import math
from dataclasses import dataclass, replace
from typing import Any

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.general.moves import LONG_APERTURE, moving_antennas

CFG: dict[str, Any] = {}
_START_WORK, _BEAM_START_WORK = 2e5, 4.5e5
"""The work of one step of all the starts, as `Profile.work` counts it. Beams on moving antennas get
more, because each layout then has many local maxima in the beams."""
_MOST_STARTS, _MOST_BEAM_STARTS, _FEWEST_STARTS = 64, 192, 24
_HELD_STARTS = 12
"""Where only continuous variables are free, a few starts find their best values."""
_ROUND_WORK = 2e5
"""The work of one step of one candidate, summed over the rounds."""


@dataclass(frozen=True)
class Plan:
    """The sizes of one sample's search."""

    starts: int
    """The random points that ascend at first. A third of them go on after half of the steps."""
    steps: int
    """The Adam steps from the starts."""
    rounds: int
    """The most rounds of changing the best candidates and ascending again."""
    patience: int
    """The rounds without a gain after which a sample's exploration ends."""
    children: int
    """The changed candidates in each round."""
    tries: int
    """The random changes of which each child is the best."""
    finalists: int
    tolerance: float
    """The refinement's, as a share of the objective's changes."""


def plan_for(scorer: Scorer, effort: Effort) -> Plan:
    """Cheap functions get more starts, and more moving antennas get more rounds."""
    space, profile = scorer.space, scorer.profile
    movers, scale = len(moving_antennas(space)), effort.starts / EFFORTS["balanced"].starts
    work = max(profile.work, 1) * (1 if profile.has_gradient else 1 + int(space.free.sum()))
    beamed = bool((space.weights & (space.owners >= 0)).any()) and movers > 0
    budget, most = (_BEAM_START_WORK, _MOST_BEAM_STARTS) if beamed else (_START_WORK, _MOST_STARTS)
    starts = min(max(budget / work, _FEWEST_STARTS), most)
    if not movers and not space.levels.any():
        starts = _HELD_STARTS
    elif not profile.has_gradient:  # work outside torch is not counted
        starts = _FEWEST_STARTS
    long = movers > 0 and space.extent[: space.layout.count].max() > LONG_APERTURE
    ported = movers > 0 and not space.free[: space.layout.count].any()
    rounds = max(movers, 1) * (5 if long else 3 if ported else 1)
    if scorer.problem.joint or movers > 32:
        rounds = min(rounds, round(_ROUND_WORK * (3 if long else 1) / work / 5))
    plan = Plan(
        starts=max(round(starts * scale), 4),
        steps=60 if effort.rounds else 20,
        rounds=round(rounds * math.sqrt(scale) * (1 if effort.rounds else 0.5)),
        patience=max(2, rounds // 2 if beamed or long or not scorer.problem.joint else 0)
        * round(math.sqrt(scale) + 0.1),
        children=16 if movers and effort.rounds else 8,
        tries=48 if long else 12 if scorer.problem.joint else 24,
        finalists=effort.finalists,
        tolerance=effort.tolerance,
    )
    return replace(plan, **{k: v for k, v in CFG.items() if k in vars(plan)})
