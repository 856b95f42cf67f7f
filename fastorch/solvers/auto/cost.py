"""About how long `auto` takes, from a problem's sizes alone."""

import math

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, effort_for
from fastorch.solvers.auto.engines import SEARCHES, any_torch, capacity_torch, tables

_CAPACITY, _LINEAR, _IN_TORCH = 3e-9, 5e-8, 8e-6
"""Seconds on one core for each entry of a candidate's vector, in each round."""
_JOINT = 5e-3
"""Seconds for each pair of coordinates, and each of the effort's rounds."""
_REFINING = 1e-6
"""Seconds for each pair of moving antennas and each stream, unless a kernel refines."""


def seconds_each(problem: Work, effort: str = "balanced", backend: str = "compiled") -> float:
    """For one channel on one core, to an order of magnitude."""
    if problem.joint:
        return _JOINT * problem.members * problem.space().count * (1 + EFFORTS[effort].rounds)
    scorer, layout = Scorer(problem, backend == "compiled"), problem.layout
    engine = next(own for own in SEARCHES if own.covers(scorer))
    plan = effort_for(effort, layout, 2 if problem.plain else 1, engine is tables)
    regions = [region for region, _ in layout.fluid()]
    places = sum(
        own.antennas * math.prod(own.ports or [length / plan.step + 1 for length in own.extent])
        for own in regions
    )
    streams = len(problem.users) * problem.antennas
    width = streams + (problem.paths.shape[-1] if problem.has_paths else 0)
    compiled = _CAPACITY if problem.uplink_capacity else _LINEAR
    each = _IN_TORCH if engine in (any_torch, capacity_torch) else compiled
    seconds = each * plan.runs * (1 + plan.rounds) * places * width
    if not problem.plain:
        seconds += _REFINING * plan.finalists * sum(own.antennas for own in regions) ** 2 * streams
    return problem.members * seconds
