"""The effort levels of `auto`, and how they adapt to a problem's geometry."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

from torch import Tensor

from fastorch import limits
from fastorch.geometry.arrays import Region, port_points
from fastorch.geometry.layout import Layout

_TWO_PLANES_RUNS, _TWO_PLANES_STEP = 8, 1 / 5
"""The number of runs and the grid step where both ends move and one is a plane. Each end then holds
the other in place, so more runs on a coarser grid do better than a few on a fine one."""
_FEW_PORTS, _FEW_IN_TABLE = (40, 10), (40, 4)
"""The port count up to which the runs are multiplied, and that factor, on paths and on a table.
A table's runs have more rounds each. Where both of its ends move, each lane gathers its vectors
separately, and the port count is halved."""
_FEW_ANTENNAS = 8
"""Above this many moving antennas there are more and costlier rounds, so two planes get fewer
runs."""


@dataclass(frozen=True)
class Effort:
    """The settings of a search and of its refinement."""

    step: float
    """The candidate grid's step, in wavelengths. The shortest fading period is half of one."""
    rounds: int
    """The rounds of perturbation and repair, for up to eight antennas."""
    runs: int
    """The independent searches, whose winners are all refined. One search's layouts soon agree."""
    tolerance: float
    """Refinement stops when a step's predicted gain is less than this share of the value."""
    finalists: int
    """The number of layouts that are refined, for objectives other than an uplink's capacity."""
    starts: int
    """The number of random starts of the search in torch."""
    tries: int
    """The number of places that a move of the linear search scores, if there are many antennas."""


EFFORTS = {
    "fast": Effort(1 / 7, rounds=0, runs=1, tolerance=1e-4, finalists=1, starts=4, tries=48),
    "balanced": Effort(1 / 7, rounds=2, runs=1, tolerance=1e-7, finalists=2, starts=16, tries=48),
    "thorough": Effort(0.1, rounds=5, runs=8, tolerance=1e-10, finalists=4, starts=96, tries=256),
}


@lru_cache(32)
def effort_for(name: str, layout: Layout, station_runs: int = 1, table: bool = False) -> Effort:
    """Adapt the named effort to a layout.

    More antennas and a spacing get more rounds, and harder geometries get more runs. With few
    ports, neighbouring places differ much and no refinement follows, so the search alone must find
    the optimum. A fluid base station multiplies the runs by `station_runs`.
    """
    base, regions = EFFORTS[name], [region for region, _ in layout.fluid()]
    moving = sum(region.antennas for region in regions)
    rounds = math.ceil(base.rounds * min(max(moving / _FEW_ANTENNAS, 1) ** 0.5, 4))
    rounds += rounds > 0 and any(region.spaced or region.ports for region in regions)
    max_ports, factor = _FEW_IN_TABLE if table else _FEW_PORTS
    max_ports //= 2 if table and layout.fluid_base_station and len(regions) > 1 else 1
    few_ports = any(region.ports and math.prod(region.ports) <= max_ports for region in regions)
    if not rounds or not (few_ports or layout.fluid_base_station):
        return replace(base, rounds=rounds)
    if few_ports:
        return replace(base, rounds=rounds, runs=factor * base.runs)
    runs, planar = station_runs * base.runs, any(region.axis is None for region in regions)
    if station_runs > 1 and planar and len(regions) > 1 and runs < _TWO_PLANES_RUNS:
        runs = max(runs, _TWO_PLANES_RUNS * _FEW_ANTENNAS // max(moving, _FEW_ANTENNAS))
        return replace(base, rounds=rounds, runs=runs, step=_TWO_PLANES_STEP)
    return replace(base, rounds=rounds, runs=runs)


def candidates(region: Region, step: float) -> Tensor:
    """The places `[G, 2]` that an exchange move tries: the ports, or a grid of at most `step`."""
    if region.places:
        return port_points(region)
    x, y = region.ports or (math.ceil(length / step - 1e-9) + 1 for length in region.extent)
    limits.check_bytes("the search grid", 1024 * x * y, "lower size, or use ports")
    return region.grid((x, y))
