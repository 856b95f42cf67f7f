"""The paper's exact cases: users with a single path, and one antenna with two."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.plane_waves import steering_gram
from fastorch.geometry.arrays import Region
from fastorch.geometry.layout import Layout
from fastorch.model.work import Work
from fastorch.solvers.scope import start_points


def covers(problem: Work) -> bool:
    """Whether a closed form solves at least one sample."""
    simple = problem.plain and problem.offers.plane_waves and not problem.layout.composite
    return simple and any(_is_exact(problem).tolist())


def search(problem: Work) -> tuple[Tensor, Tensor]:
    """Return the points `[B, A, 2]`, and whether each sample's are proven optimal."""
    return exact_points(problem), has_exact_answer(problem)


def has_exact_answer(problem: Work) -> Tensor:
    """Whether `exact_points` are known to be optimal, `[B]`. Padded paths are ignored."""
    return torch.from_numpy(_is_exact(problem)).to(problem.paths.device)


def _is_exact(problem: Work) -> NDArray[np.bool_]:
    layout, gain = problem.layout, problem.waves.gain
    # A single-path user aligns their beam with the path, and gains nothing by moving.
    max_paths = [1 if region else limits.PATHS for region in layout.regions]
    max_paths = [0] if layout.fluid_base_station else [2] if _single_line(layout) else max_paths
    return ((gain.numpy(force=True) != 0).sum(-1) <= max_paths).all(-1)


def exact_points(problem: Work) -> Tensor:
    """The layouts `[B, A, 2]` that are optimal wherever `has_exact_answer`."""
    points, gain = start_points(problem, None), problem.waves.gain
    if region := _single_line(problem.layout):
        two = (gain[:, 0].count_nonzero(-1) == 2).nonzero()[:, 0]
        if len(two):
            part = problem[two]
            path_gain = part.waves.gain[:, 0]
            gram = path_gain.conj()[:, :, None] * steering_gram(part) * path_gain[:, None]
            cosines = part.waves.departure[:, 0, :, 0]
            points[two, 0, 0] = two_path_position(gram, path_gain != 0, cosines, region.extent[0])
    return points


def _single_line(layout: Layout) -> Region | None:
    """The line of the problem's antenna, if it has only one and no ports; otherwise None."""
    region = layout.regions[0] if layout.count == 1 else None
    return region if region and region.axis == 0 and not region.ports else None


def two_path_position(gram: Tensor, live: Tensor, cosines: Tensor, size: float) -> Tensor:
    """The w `[B]` in [0, size] that maximises e(w)^H Ψ e(w) over the two `live` paths `[B, L]`.

    The part that varies is |ψ2| cos(ρw − arg ψ2). Its first maximum at w ≥ 0 covers all of the
    paper's cases at once. The two cases for ρ < 0 are swapped in print.
    """
    first, second = live.to(torch.int8).argsort(dim=-1, descending=True, stable=True)[:, :2].T
    rows = torch.arange(len(gram), device=gram.device)
    rho = 2 * math.pi * (cosines[rows, first] - cosines[rows, second])
    phase = gram[rows, first, second].angle()
    maximiser = (phase * rho.sign()).remainder(2 * math.pi) / rho.abs().clamp_min(1e-300)
    end = (torch.cos(rho * size - phase) > phase.cos()).to(maximiser) * size
    return torch.where(maximiser <= size, maximiser, end)
