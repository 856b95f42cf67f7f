"""How large the general search is for a problem and an effort.

Sizes follow from what the problem has (moving antennas, beams, discrete variables) and from the
work of one evaluation as `Profile.work` counts it. They never follow from a measured time, so a
seed gives the same answer on every machine.
"""

import math
from dataclasses import dataclass

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.general.moves import LONG_APERTURE, moving_antennas

_FEWEST_STARTS = 24
_HELD_STARTS = 12
"""Where only continuous variables are free, a few starts find their best values."""
_DISCRETE_STARTS = 40
"""The starts where the choice is mainly among discrete values or ports."""
_PLAIN, _TUNED, _BEAMS, _MIXED = (2.7e5, 72), (8e5, 96), (7e5, 384), (2.4e5, 384)
"""The work of one step of all the starts, and the most starts. Variables that are tuned to a layout
get more, since they make a moved antenna look poor and so leave the choice to the starts. Beams on
moving antennas have many local maxima of their own. Discrete variables beside continuous ones take
fewer steps from each start."""
_ROUND_WORK = 4e4
"""The work of one step of one candidate, summed over the rounds."""
_MANY_ANTENNAS, _HOPS = 32, 10
"""With more moving antennas and nothing else to choose, so many hops take the rounds' place."""


@dataclass(frozen=True)
class Plan:
    """The sizes of one sample's search."""

    starts: int
    """The random points that ascend at first."""
    steps: int
    """The Adam steps from the starts."""
    thinning: int
    """After half of the steps, one start in so many goes on."""
    rounds: int
    """The most rounds of changing the best candidates and ascending again."""
    round_steps: int
    """The Adam steps of a changed candidate."""
    patience: int
    """The rounds without a gain after which a sample's exploration ends."""
    children: int
    """The changed candidates in each round."""
    tries: int
    """The random changes of which each child is the best."""
    hops: int
    """The rounds that ascend by quasi-Newton steps, where a few Adam steps would get nowhere."""
    finalists: int
    """The candidates that are refined."""
    tolerance: float
    """The refinement's, as a share of the objective's changes."""


def plan_for(scorer: Scorer, effort: Effort) -> Plan:
    """Cheap functions get more starts, and more moving antennas get more rounds."""
    space, profile, joint = scorer.space, scorer.profile, scorer.problem.joint
    movers, scale = len(moving_antennas(space)), effort.starts / EFFORTS["balanced"].starts
    work = max(profile.work, 1) * (1 if profile.has_gradient else 1 + int(space.free.sum()))
    discrete, continuous = bool(space.levels.any()), bool(space.free.any())
    beams = movers > 0 and bool((space.weights & (space.owners >= 0) & (space.member < 0)).any())
    mixed = discrete and continuous and not beams
    tuned = bool(space.variables) and not beams and not (space.member >= 0).any()
    long = movers > 0 and bool(space.extent[: space.layout.count].max() > LONG_APERTURE)
    ported = movers > 0 and not space.free[: space.layout.count].any()

    if not movers and not (discrete and continuous):
        starts: float = _DISCRETE_STARTS if discrete else _HELD_STARTS
    elif ported and beams:  # an ascent cannot leave its ports, so the rounds do the work
        starts = _DISCRETE_STARTS
    elif not profile.has_gradient:  # work outside torch is not counted
        starts = _FEWEST_STARTS
    else:
        budget, most = _BEAMS if beams else _MIXED if mixed else _TUNED if tuned else _PLAIN
        starts = min(max(budget / work, _FEWEST_STARTS), most)
    rounds = max(movers, 1) * (5 if long or ported else 2 if tuned else 1)
    if joint:
        rounds = min(rounds, round(_ROUND_WORK * (3 if long or ported else 1) / work))
    elif movers > _MANY_ANTENNAS:
        rounds = 0
    if mixed:
        rounds = min(rounds, 3)
    patience = rounds // 2 if beams or long or not joint else min(rounds // 2, 4) * tuned
    hops = round(_HOPS * scale) if movers > _MANY_ANTENNAS and not joint and effort.rounds else 0
    brief = not effort.rounds or hops > 0
    return Plan(
        starts=max(round(starts * scale), 4),
        steps=20 if brief or mixed else 60 if continuous or movers else 40,
        thinning=5 if tuned else 3,
        rounds=round(rounds * math.sqrt(scale) * (0.5 if brief else 1)),
        round_steps=10 if mixed else 30 if beams and ported else 20,
        patience=max(2, patience) * round(math.sqrt(scale) + 0.1),
        children=8 if brief or not movers else 24 if beams else 16,
        tries=48 if long else 4 if beams and ported else 12 if joint else 24,
        hops=hops,
        finalists=effort.finalists,
        tolerance=min(effort.tolerance, 1e-7),
    )


CFG = {}
_pf = plan_for


def plan_for(s, e):
    import dataclasses
    import os

    p = dataclasses.replace(_pf(s, e), **CFG)
    if os.environ.get("V"):
        print(s.profile.work, p)
    return p
