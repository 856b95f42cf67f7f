"""The cases with an exact answer: single-path users, one antenna with two paths, and ports that
face a single antenna."""

import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import steering_gram
from fastorch.geometry.arrays import Region
from fastorch.geometry.layout import Layout, layout_of
from fastorch.geometry.slots import region_slots
from fastorch.model.movers import has_movers, movers_of
from fastorch.model.problem import Problem, as_uplink_capacity
from fastorch.solvers.scope import start_points


def has_exact_answer(problem: Problem) -> Tensor:
    """`[B]`: whether `exact_points` are known to be optimal. Padding is ignored."""
    layout, gain = layout_of(problem), problem.paths.gain
    # A single-path user aligns their beam with the path, and gains nothing by moving.
    most = [1 if region else limits.PATHS for region in layout.regions]
    most = [0] if layout.fluid_base_station else [2] if _lone_line(layout) else most
    return torch.from_numpy(((gain.numpy(force=True) != 0).sum(-1) <= most).all(-1)).to(gain.device)


def exact_points(problem: Problem) -> Tensor:
    """`[B, A, 2]`."""
    points, gain = start_points(problem, None), problem.paths.gain
    if region := _lone_line(layout_of(problem)):
        two = (gain[:, 0].count_nonzero(-1) == 2).nonzero()[:, 0]
        if len(two):
            part = problem[two]
            own = part.paths.gain[:, 0]
            gram = own.conj()[:, :, None] * steering_gram(part) * own[:, None]
            cosines = part.paths.departure[:, 0, :, 0]
            points[two, 0, 0] = two_path_position(gram, own != 0, cosines, region.extent[0])
    return points


def _lone_line(layout: Layout) -> Region | None:
    """The line of a problem's one and only antenna."""
    region = layout.regions[0] if layout.count == 1 else None
    return region if region and region.axis == 0 and not region.ports else None


def best_ports(problem: Problem) -> Tensor | None:
    """The best points `[B, A, 2]` for one user's link with ports at one end, if either end has a
    single antenna; otherwise None.

    The channel then has rank one, so every objective but a caller's own rises with its energy
    alone. That is a sum over the antennas that move, which dynamic programming maximises.
    """
    if len(problem.users) > 1 or min(problem.antennas, problem.base_station.antennas) > 1:
        return None
    if problem._goal.raw or problem._ensemble is not None or not has_movers(problem):
        return None
    region, part = next(layout_of(problem).fluid(), (None, None))
    if not region or not region.ports or not (slots := region_slots(region, 0)).exact:
        return None
    points, places = start_points(problem, None), slots.places.flatten(0, 1)
    unit = as_uplink_capacity(problem, problem.snr_db.new_zeros(()))
    step = limits.chunk_size(8 * len(places) * (region.antennas + 2))
    for first in range(0, len(problem), step):
        rows = slice(first, first + step)
        points[rows, part] = slots.best(movers_of(unit[rows]).strengths(places)[:, 0])
    return points


def two_path_position(gram: Tensor, live: Tensor, cosines: Tensor, size: float) -> Tensor:
    """The w `[B]` in [0, size] that maximises e(w)^H Ψ e(w) over the two `live` paths `[B, L]`.

    The part that varies is |ψ2| cos(ρw − arg ψ2). Its first peak at w ≥ 0 covers all of the paper's
    cases at once, of which the two for ρ < 0 are swapped in print.
    """
    first, second = live.to(torch.int8).argsort(dim=-1, descending=True, stable=True)[:, :2].T
    rows = torch.arange(len(gram), device=gram.device)
    rho = 2 * math.pi * (cosines[rows, first] - cosines[rows, second])
    phase = gram[rows, first, second].angle()
    peak = (phase * rho.sign()).remainder(2 * math.pi) / rho.abs().clamp_min(1e-300)
    end = (torch.cos(rho * size - phase) > phase.cos()).to(peak) * size
    return torch.where(peak <= size, peak, end)
