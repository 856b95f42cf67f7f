"""The predictor as a method of `solve`."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from fastorch import limits
from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import on_line
from fastorch.geometry.layout import Layout
from fastorch.io.files import PathLike
from fastorch.learning.checkpoint import model_for
from fastorch.learning.modules import evaluating, is_unchanged
from fastorch.learning.networks.lines.compiled import predict
from fastorch.learning.networks.lines.features import place_count
from fastorch.learning.networks.lines.network import Predictor, measure_ranges
from fastorch.learning.ranges import warn_outside
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement, read_placement
from fastorch.solvers.scope import line_regions


def predictor(problem: Work, *, model: nn.Module | PathLike | None = None) -> Placement:
    """One run of a trained network, with no search after it.

    Args:
        model: what `train` returns, or what `load_predictor` takes. It runs in evaluation mode.
    """
    network = model_for(Predictor, model)
    if is_unchanged(network, Predictor):
        return _predict_on_lines(problem, network)
    if not len(problem):
        return Placement(problem.layout.spread.expand(0, -1, -1))
    if isinstance(network, Predictor) and on_lines(problem):
        warn_outside(network.ranges, measure_ranges(problem), "method='auto'")
    with evaluating(network):
        answer = network(problem.for_user())
    if isinstance(network, Predictor) and isinstance(answer, tuple) and _is_rollouts(*answer):
        return Placement(answer[0][:, 0])
    return read_placement(problem, answer)


def _is_rollouts(points: Any, log_probability: Any = None, *others: Any) -> bool:
    """Whether a subclass returns what `Predictor.forward` does, and not a solver's answer."""
    return isinstance(log_probability, Tensor) and (points.ndim, log_probability.ndim, others) == (
        4,
        3,
        (),
    )


def on_lines(problem: Work) -> bool:
    """Whether the problem is one that a `Predictor` covers."""
    try:
        return bool(line_regions(problem, "predictor"))
    except NotApplicableError:
        return False


def _predict_on_lines(problem: Work, network: Predictor) -> Placement:
    """Run an unmodified `Predictor`: compiled on the CPU, and in torch on any other device."""
    try:
        lines, layout = line_regions(problem, "predictor"), Layout(problem)
    except NotApplicableError as error:
        raise NotApplicableError(f"{error}, or give a model that `train` made for it") from error
    places = place_count(max(line.extent[0] for line in lines))
    sample_bytes = 16 * places * max(problem.offers.paths**2, 2 * network.architecture.width, 64)
    limits.check_bytes(
        "the predictor's input",
        sample_bytes * len(problem.users),
        "lower size, or set search_paths",
    )
    if not len(problem):
        return Placement(layout.spread.expand(0, -1, -1))
    warn_outside(network.ranges, measure_ranges(problem), "method='auto'")
    if problem.paths.device.type == "cpu":
        positions = predict(network, problem, lines, layout.ends(layout.spread)[0][..., 0])
        return Placement(layout.project(layout.join(on_line(positions), None)))
    # In float32, rounding would let the order of paths decide between near-equal positions.
    weights = {
        id(weight): nn.Parameter(weight.detach().to(problem.paths.device, torch.float64), False)
        for weight in network.parameters()
    }
    network = copy.deepcopy(network, weights)  # which takes these in place of copies
    step = limits.chunk_size(sample_bytes)
    parts = [network(problem[first : first + step])[0] for first in range(0, len(problem), step)]
    return Placement(torch.cat(parts)[:, 0])
