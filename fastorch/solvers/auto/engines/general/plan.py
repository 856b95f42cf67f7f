"""How large the general search is for a problem and an effort.

Sizes follow from what the problem has (moving antennas, beams, discrete variables) and from the
work of one evaluation as `Profile.work` counts it. They never follow from a measured time, so an
answer does not depend on the machine's load.
"""

import math
from dataclasses import dataclass, replace

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.general.moves import LONG_APERTURE, moving_antennas

_FEWEST_STARTS = 24
_ROUND_WORK = 4e4
"""The work of one step of one candidate, summed over the rounds."""
_MANY_COORDINATES, _MANY_ANTENNAS = 100, 32


@dataclass(frozen=True)
class Plan:
    """The sizes of one sample's search."""

    starts: int
    """The random points that ascend at first."""
    rounds: int
    """The most rounds of changing the best candidates and ascending again."""
    steps: int = 60
    """The Adam steps from the starts."""
    thinning: int = 3
    """After half of the steps, one start in so many goes on."""
    round_steps: int = 20
    """The Adam steps of a changed candidate."""
    patience: int = 2
    """The rounds without a gain after which a sample's exploration ends."""
    children: int = 16
    """The changed candidates in each round."""
    tries: int = 12
    """The random changes of which each child is the best."""
    hops: int = 0
    """The rounds that ascend by quasi-Newton steps, where a few Adam steps would get nowhere."""
    finalists: int = 1
    """The candidates that are refined."""
    tolerance: float = 1e-7
    """The refinement's, as a share of the objective's changes."""


def plan_for(scorer: Scorer, effort: Effort) -> Plan:
    """The plan for the kind of problem, scaled to the effort."""
    plan, scale = _balanced(scorer), effort.starts / EFFORTS["balanced"].starts
    plan = replace(
        plan,
        starts=max(round(plan.starts * scale), 4),
        rounds=round(plan.rounds * math.sqrt(scale) * (1 if effort.rounds else 0.5)),
        patience=max(plan.patience, 2) * round(math.sqrt(scale) + 0.1),
        hops=round(plan.hops * scale),
        finalists=effort.finalists,
        tolerance=min(effort.tolerance, plan.tolerance),
    )
    return plan if effort.rounds else replace(plan, steps=20, children=8, hops=0)


def _balanced(scorer: Scorer) -> Plan:
    """The plan at the default effort. Cheap functions get more starts and rounds."""
    space, profile, joint = scorer.space, scorer.profile, scorer.problem.joint
    movers, coordinates = len(moving_antennas(space)), int(space.free.sum())
    work = max(profile.work, 1) * (1 if profile.has_gradient else 1 + coordinates)
    long = movers > 0 and bool(space.extent[: space.layout.count].max() > LONG_APERTURE)
    ported = movers > 0 and not space.free[: space.layout.count].any()
    discrete, by_member = bool(space.levels.any()), bool((space.member >= 0).any())

    def starts(budget: float, most: int) -> int:
        """As many as a `budget` of work for one step allows. Work outside torch is not counted."""
        affordable = round(budget / work) if profile.has_gradient else 0
        return min(max(affordable, _FEWEST_STARTS), most)

    def rounds(per_antenna: int) -> int:
        """Ports and long apertures need more, because an ascent does not get far on them."""
        per_antenna, budget = (5, 3 * _ROUND_WORK) if long or ported else (per_antenna, _ROUND_WORK)
        wanted = max(movers, 1) * per_antenna
        return min(wanted, round(budget / work)) if joint else wanted

    plan = Plan(starts(2.7e5, 72), rounds(1), tries=48 if long else 12 if joint else 24)
    if not joint and movers > _MANY_ANTENNAS:
        return replace(plan, steps=20, rounds=0, hops=10)
    if movers and (space.weights & (space.owners >= 0) & (space.member < 0)).any():
        # Each layout has many local maxima in its beams.
        plan = replace(plan, starts=starts(7e5, 384), children=24, patience=plan.rounds // 2)
        # An ascent cannot leave its ports, so there the rounds do the work.
        return replace(plan, starts=32, round_steps=30, tries=4) if ported else plan
    if discrete and coordinates:  # sweeps over the discrete values take the place of many steps
        plan = replace(plan, starts=starts(1.5e5, 192), rounds=min(rounds(2 if movers else 1), 5))
        return replace(plan, steps=20, thinning=5, round_steps=10, children=16 if movers else 8)
    if not movers:  # a few starts find the best values of continuous variables
        plan = replace(plan, starts=12, thinning=3 if by_member else 5, children=8)
        return replace(plan, starts=32, steps=40) if discrete else plan
    if not space.variables or by_member:
        return replace(plan, patience=plan.rounds // 2 if long or not joint else 2)
    # Variables that are tuned to a layout make a moved antenna look poor, so starts matter more.
    plan = replace(plan, starts=starts(9e5, 96), rounds=rounds(2), thinning=5)
    if coordinates > _MANY_COORDINATES:  # a round would be too short to tune them again
        return replace(plan, steps=40, rounds=0)
    return replace(plan, patience=plan.rounds // 2 if long else min(plan.rounds // 2, 4))
