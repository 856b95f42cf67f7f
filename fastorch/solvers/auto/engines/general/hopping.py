"""Basin hopping, for a non-smooth objective of many antennas.

Many antennas must move far and together, which Adam does not achieve in an affordable number of
steps. So several starts ascend a smoothed objective by quasi-Newton steps. Then copies of the best
each move one antenna elsewhere and ascend again, with the Hessians that they have learnt.
"""

from functools import partial

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.kernels.progress import advance
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.engines.general.ascent import ascend, units_near
from fastorch.solvers.auto.engines.general.lagrangian import (
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.moves import exchanged
from fastorch.solvers.auto.engines.general.plan import Plan
from fastorch.solvers.auto.engines.general.quasi_newton import ascender_for
from fastorch.tensors import generator_for

STARTS = 8
"""How many of a sample's candidates ascend at first."""
_COPIES, _TRIES = 4, 4
"""The copies in each hop, and the random places of which a moved antenna takes the best."""
_SOFTNESSES = (0.3, 0.08)
"""The starts ascend with each in turn, and the hops with the last."""
_FIRST_STEPS, _HOP_STEPS, _TOLERANCE = 250, 80, 1e-3


def hopped(
    scorer: Scorer, starts: Population, plan: Plan, incumbent: Incumbent, seed: int
) -> Population:
    """Each sample's finalists, from the same number of `starts` for each."""
    count, generator = len(incumbent.points), generator_for(derive_seed(seed, 1))
    ascender, units = ascender_for(scorer.space, starts.points), units_near(scorer, starts)
    size = len(units) // count
    units = units.view(count, size).median(1).values.repeat_interleave(size)
    lanes = torch.arange(len(units), device=units.device)

    def ascended(points: Tensor, lanes: Tensor, softness: float, steps: int) -> Population:
        make = partial(Lagrangian, scorer.softened(softness), weight=1.0)
        population = assessed(scorer, points, starts.samples[lanes], None)
        found = ascend(make, population, ascender, lanes, units[lanes], _TOLERANCE, steps)
        population = assessed(scorer, found.points, population.samples, incumbent)
        smooth = make(population).gradient(found.points, population.factor, None)[0]
        return population._replace(estimate=smooth.nan_to_num(-torch.inf, torch.inf, -torch.inf))

    best = starts
    for softness in _SOFTNESSES:
        best = ascended(best.points, lanes, softness, _FIRST_STEPS)
    best = best.best_of(count, min(plan.finalists, size))
    lanes = lanes.view(count, size)[:, :_COPIES].flatten()
    for _ in range(plan.hops):
        copies = best.best_of(count, 1).at(starts.samples[lanes])
        moved, _ = exchanged(
            Lagrangian(scorer, copies, 1.0), len(lanes) // count, _TRIES, generator
        )
        children = ascended(moved, lanes, _SOFTNESSES[-1], _HOP_STEPS)
        best = best.beside(children, count).best_of(count, len(best.points) // count)
        advance(count / plan.hops)
    return best
