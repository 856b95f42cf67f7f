"""How hard `auto` tries."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

from torch import Tensor

from fastorch import limits
from fastorch.geometry.arrays import Region, port_points
from fastorch.geometry.layout import Layout

_TWO_PLANES_RUNS, _TWO_PLANES_STEP = 8, 1 / 5
"""Where both ends move and one has a plane, each end holds the other in place. More searches on a
coarser grid then do better than a few on a fine one."""
_FEW_PORTS, _FEW_IN_TABLE = (40, 10), (40, 4)
"""Up to so many ports, so many times the searches. A table's have more rounds each. Where both of
its ends move, each lane gathers vectors of its own, and only half as many ports count as few."""
_FEW_ANTENNAS = 8
"""More get more rounds, each of which also costs more, so two planes then get fewer searches."""


@dataclass(frozen=True)
class Effort:
    step: float
    """The candidate grid, in wavelengths. The finest ripple has a period of half a wavelength."""
    rounds: int
    """Rounds of disturbing and mending, for up to eight antennas."""
    runs: int
    """Independent searches, whose winners are all refined. One search's layouts soon agree."""
    tolerance: float
    """Refinement stops when a step promises less than this share of the value."""
    finalists: int
    """For objectives but the uplink's capacity: the layouts that are refined."""
    starts: int
    """Random layouts of the search in torch."""
    tries: int
    """With many antennas, the places that a move of the linear search scores."""


EFFORTS = {
    "fast": Effort(1 / 7, rounds=0, runs=1, tolerance=1e-4, finalists=1, starts=4, tries=48),
    "balanced": Effort(1 / 7, rounds=2, runs=1, tolerance=1e-7, finalists=2, starts=16, tries=48),
    "thorough": Effort(0.1, rounds=5, runs=8, tolerance=1e-10, finalists=4, starts=96, tries=256),
}


@lru_cache(32)
def effort_for(name: str, layout: Layout, station_runs: int = 1, table: bool = False) -> Effort:
    """More antennas and spacing get more rounds, and harder geometries more runs.

    With few ports, neighbouring places differ much and no refinement follows, so the search
    alone must find the optimum. A fluid base station multiplies the runs by `station_runs`.
    """
    usual, regions = EFFORTS[name], [region for region, _ in layout.fluid()]
    moving = sum(region.antennas for region in regions)
    rounds = math.ceil(usual.rounds * min(max(moving / _FEW_ANTENNAS, 1) ** 0.5, 4))
    rounds += rounds > 0 and any(region.spaced or region.ports for region in regions)
    most, more = _FEW_IN_TABLE if table else _FEW_PORTS
    most //= 2 if table and layout.fluid_base_station and len(regions) > 1 else 1
    few_ports = any(region.ports and math.prod(region.ports) <= most for region in regions)
    if not rounds or not (few_ports or layout.fluid_base_station):
        return replace(usual, rounds=rounds)
    if few_ports:
        return replace(usual, rounds=rounds, runs=more * usual.runs)
    runs, planar = station_runs * usual.runs, any(region.axis is None for region in regions)
    if station_runs > 1 and planar and len(regions) > 1 and runs < _TWO_PLANES_RUNS:
        runs = max(runs, _TWO_PLANES_RUNS * _FEW_ANTENNAS // max(moving, _FEW_ANTENNAS))
        return replace(usual, rounds=rounds, runs=runs, step=_TWO_PLANES_STEP)
    return replace(usual, rounds=rounds, runs=runs)


def candidates(region: Region, step: float) -> Tensor:
    """The places `[G, 2]` that an exchange move tries: the ports, or a grid of at most `step`."""
    if region.places:
        return port_points(region)
    x, y = region.ports or (math.ceil(length / step - 1e-9) + 1 for length in region.extent)
    limits.check_bytes("the search grid", 1024 * x * y, "lower size, or use ports")
    return region.grid((x, y))
