"""The predictor as a method of `solve`."""

import copy

import torch

from fastorch import limits
from fastorch.geometry.arrays import on_line
from fastorch.geometry.layout import Layout
from fastorch.io.files import PathLike
from fastorch.learning.board import place_count
from fastorch.learning.checkpoint import model_for
from fastorch.learning.compiled import predict
from fastorch.learning.network import Predictor, measure_ranges
from fastorch.learning.ranges import warn_outside
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement
from fastorch.solvers.scope import line_regions


def predictor(problem: Work, *, model: Predictor | PathLike | None = None) -> Placement:
    """One run of a trained network, with no search after it.

    Args:
        model: a `Predictor`, or what `load_predictor` takes.
    """
    lines, layout = line_regions(problem, "predictor"), Layout(problem)
    places = place_count(max(line.extent[0] for line in lines))
    network = model_for(Predictor, model)
    each = 16 * places * max(problem.paths.shape[-1] ** 2, 2 * network.architecture.width, 64)
    limits.check_bytes(
        "the predictor's input", each * len(problem.users), "lower size, or set search_paths"
    )
    if not len(problem):
        return Placement(layout.spread.expand(0, -1, -1))
    warn_outside(network.ranges, measure_ranges(problem), "method='auto'")
    if problem.paths.device.type == "cpu":
        positions = predict(network, problem, lines, layout.ends(layout.spread)[0][..., 0])
        return Placement(layout.project(layout.join(on_line(positions), None)))
    # In float32, rounding would let the order of paths decide between near-equal places.
    network = copy.deepcopy(network).to(problem.paths.device, torch.float64)
    step = limits.chunk_size(each)
    parts = [network(problem[first : first + step])[0] for first in range(0, len(problem), step)]
    return Placement(torch.cat(parts)[:, 0])
