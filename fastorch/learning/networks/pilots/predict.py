"""From pilots to positions."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.estimation.checks import warn_of_doubts
from fastorch.estimation.frame import Frame
from fastorch.estimation.pilots import Pilots, check_pilots
from fastorch.geometry.arrays import FluidArray, Region, on_line
from fastorch.geometry.search_layout import SearchLayout
from fastorch.io.files import PathLike
from fastorch.learning.checkpoint import model_for
from fastorch.learning.modules import evaluating
from fastorch.learning.networks.lines.features import place_count
from fastorch.learning.networks.pilots.features import CELLS_PER_WAVELENGTH, Evidence, gather
from fastorch.learning.networks.pilots.network import PilotPredictor
from fastorch.learning.networks.pilots.placing import build, settle
from fastorch.learning.networks.pilots.scope import INSTEAD, measure_pilots, pilot_lines
from fastorch.learning.ranges import warn_outside
from fastorch.learning.threads import map_chunks
from fastorch.model.precision import resolvable
from fastorch.model.problem import Problem
from fastorch.model.work import Work

METHOD = "pilot-predictor"
"""Its name in studies and on the command line."""


def predict_positions(
    pilots: Pilots,
    users: FluidArray | Sequence[FluidArray],
    snr_db: Any = 10.0,
    *,
    model: PilotPredictor | PathLike | None = None,
) -> Tensor:
    """Feasible positions `[B, U, N]` for the uplink's capacity, from one run of a network.

    Args:
        pilots: what was measured.
        users: one line for all users, or a list with one for each.
        snr_db: transmit power over noise when data is sent, as `Problem` takes it.
        model: a `PilotPredictor`, or what `load_predictor` takes; by default the shipped one.

    Warns:
        FastorchWarning: outside the model's `ranges`.

    Examples:
        >>> problem = ft.Problem(ft.random_paths(3), ft.FluidArray(2, 4, 0.5), ft.FixedArray(8))
        >>> ft.predict_positions(ft.sound(problem), problem.users).shape
        torch.Size([3, 2, 2])
    """
    check_pilots(pilots)
    network = model_for(PilotPredictor, model)
    # Paths without gain let `Problem` check the other arguments, and `Layout` place the answer.
    nothing = torch.zeros(*pilots.measured.shape[:-2], 1, dtype=pilots.measured.real.dtype)
    problem = Problem(Paths(nothing, nothing, nothing), users, pilots.base_station, snr_db)
    work = resolvable(Work.of(problem), nothing.dtype)
    lines, layout, frame = pilot_lines(work, pilots), SearchLayout(work), Frame(pilots)
    if len(work):
        warn_of_doubts(frame, "their positions are feasible, but a guess")
        warn_outside(network.ranges, measure_pilots(work, frame), INSTEAD)
    size = max(line.extent[0] for line in lines)
    cells = CELLS_PER_WAVELENGTH * max(size, np.ptp(pilots._points[:, 0]), 2)
    slots, probes = network.architecture.slots, len(pilots.probes)
    each = 32 * len(lines) * max(place_count(size) ** 2, slots * cells, slots * probes**2)
    limits.check_bytes("the predictor's input", max(each, 16 * cells * probes**2), INSTEAD)

    def place(rows: slice) -> Tensor:
        seen = gather(Frame(pilots[rows]), work.power[rows], slots, size)
        positions = torch.zeros(len(work[rows]), len(lines), work.antennas, dtype=torch.float64)
        for line in dict.fromkeys(lines):
            own = [user for user, other in enumerate(lines) if other == line]
            found = _place(network, seen if len(own) == len(lines) else _of(seen, own, lines), line)
            positions[:, own, : line.antennas] = found.view(-1, len(own), line.antennas).double()
        return positions

    with evaluating(network):
        parts = map_chunks(place, len(work), limits.chunk_size(each))
    placed = torch.cat(parts) if parts else torch.zeros(0, *work.mask.shape, dtype=torch.float64)
    points = layout.project(layout.join(on_line(placed), None))
    points = points.take_along_dim(layout.order(points)[..., None], -2)
    positions = layout.split(points)[0].to(pilots.measured.real)
    return positions if pilots.batched else positions[0]


def predict_for(problem: Work, pilots: Pilots, model: Any) -> Tensor:
    """For a problem's arrays and power, if the predictor covers it. Its paths are not read."""
    pilot_lines(problem, pilots)
    users: Any = problem.users
    return predict_positions(pilots, users, problem.snr_db, model=model)


def _of(seen: Evidence, own: list[int], lines: list[Region]) -> Evidence:
    """The rows of some users."""
    rows = torch.arange(len(seen.snr)).view(-1, len(lines))[:, own].flatten()
    shared = ("cells", "centre")
    return dataclasses.replace(
        seen, **{k: v[rows] for k, v in vars(seen).items() if k not in shared}
    )


def _place(network: PilotPredictor, seen: Evidence, line: Region) -> Tensor:
    outlook, shape = network(seen, line), network.architecture
    step = line.extent[0] / (outlook.pairs.shape[-1] - 1)
    outlook = outlook.spaced(line.gap / max(step, 1e-12))
    return step * settle(outlook, build(outlook, line.antennas, shape.layouts, shape.passes, None))
