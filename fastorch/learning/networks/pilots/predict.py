"""Predicts antenna positions from pilots with a `PilotPredictor`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.paths import Paths
from fastorch.estimation.checks import warn_if_unreliable
from fastorch.estimation.frame import NormalisedPilots
from fastorch.estimation.pilots import Pilots, check_pilots
from fastorch.geometry.arrays import FluidArray, Region, on_line
from fastorch.geometry.search_layout import SearchLayout
from fastorch.io.files import PathLike
from fastorch.learning.checkpoint import model_for
from fastorch.learning.modules import evaluating
from fastorch.learning.networks.lines.features import place_count
from fastorch.learning.networks.pilots.features import (
    CELLS_PER_WAVELENGTH,
    PilotFeatures,
    pilot_features,
)
from fastorch.learning.networks.pilots.network import PilotPredictor
from fastorch.learning.networks.pilots.placing import build_layouts, refine_best
from fastorch.learning.networks.pilots.scope import (
    INSTEAD,
    measure_pilots,
    pilot_lines,
    users_by_line,
)
from fastorch.learning.ranges import warn_outside
from fastorch.learning.threads import map_chunks
from fastorch.model.precision import resolvable
from fastorch.model.problem import Problem
from fastorch.model.work import Work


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
        >>> fluid = ft.FluidArray(2, size=4, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(8))
        >>> ft.predict_positions(ft.sound(problem), problem.users).shape
        torch.Size([3, 2, 2])
    """
    check_pilots(pilots)
    network = model_for(PilotPredictor, model)
    # Paths without gain let `Problem` check the other arguments, and `Layout` place the answer.
    zeros = torch.zeros(*pilots.measured.shape[:-2], 1, dtype=pilots.measured.real.dtype)
    problem = Problem(Paths(zeros, zeros, zeros), users, pilots.base_station, snr_db)
    work = resolvable(Work.of(problem), zeros.dtype)
    lines, layout, frame = pilot_lines(work, pilots), SearchLayout(work), NormalisedPilots(pilots)
    if len(work):
        warn_if_unreliable(frame, "their positions are feasible, but a guess")
        warn_outside(network.ranges, measure_pilots(work, frame), INSTEAD)
    size = max(line.extent[0] for line in lines)
    cells = CELLS_PER_WAVELENGTH * max(size, np.ptp(pilots._points[:, 0]), 2)
    slots, probes = network.architecture.slots, len(pilots.probes)
    sample_bytes = 32 * len(lines) * max(place_count(size) ** 2, slots * cells, slots * probes**2)
    limits.check_bytes("the predictor's input", max(sample_bytes, 16 * cells * probes**2), INSTEAD)

    def place(rows: slice) -> Tensor:
        features = pilot_features(NormalisedPilots(pilots[rows]), work.power[rows], slots, size)
        positions = torch.zeros(len(work[rows]), len(lines), work.antennas, dtype=torch.float64)
        for line, chosen in users_by_line(lines).items():
            found = _place(network, features.of_users(chosen, len(lines)), line).cpu().double()
            positions[:, chosen, : line.antennas] = found.view(-1, len(chosen), line.antennas)
        return positions

    with evaluating(network):
        parts = map_chunks(place, len(work), limits.chunk_size(sample_bytes))
    placed = torch.cat(parts) if parts else torch.zeros(0, *work.mask.shape, dtype=torch.float64)
    points = layout.project(layout.join(on_line(placed), None))
    points = points.take_along_dim(layout.order(points)[..., None], -2)
    positions = layout.split(points)[0].to(pilots.measured.real)
    return positions if pilots.batched else positions[0]


def predict_for(problem: Work, pilots: Pilots, model: Any) -> Tensor:
    """Call `predict_positions` with a problem's arrays and power, if the predictor covers it.

    The problem's paths are not read.
    """
    pilot_lines(problem, pilots)
    users: Any = problem.users
    return predict_positions(pilots, users, problem.snr_db, model=model)


def _place(network: PilotPredictor, features: PilotFeatures, line: Region) -> Tensor:
    """Return the positions `[R, n]` on `line`, in wavelengths."""
    outlook, architecture = network(features, line), network.architecture
    outlook = outlook.spaced(line)
    return outlook.step(line) * refine_best(
        outlook,
        build_layouts(outlook, line.antennas, architecture.layouts, architecture.passes, None),
    )
