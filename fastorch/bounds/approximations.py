"""The paper's two asymptotic capacities. They are not bounds: a good layout can beat either."""

import math

from torch import Tensor

from fastorch.bounds.relaxed import each_sample, narrowed, path_channels
from fastorch.channels.plane_waves import waves_of
from fastorch.errors import NotApplicableError, check_choice
from fastorch.geometry.arrays import FixedArray
from fastorch.model.descriptions import require_plain
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.tensors import squared

KINDS = ("many-antennas", "large-array")


def approximation(problem: Problem, kind: str = "many-antennas") -> Tensor:
    """The limit that the best capacity tends to. It is not a bound, and is not differentiable.

    For one user with one antenna, as M grows, the limit is

    $$C_0 = log_2(1 + P M Σ_l |γ_l|^2)$$

    Args:
        problem: the capacity of an uplink, on paths and with a fixed base station.
        kind: "many-antennas" as every N grows (the paper's Theorem 2); or "large-array" for C₀
            (Theorem 3).

    Returns:
        `[B]`, in bit/s/Hz.

    Raises:
        NotApplicableError: for any other problem, or "large-array" with several users or antennas.

    Examples:
        >>> paths = ft.Paths(gain=[[1, 2j]], aoa=[[0.5, 1.5]], aod=[[1.0, 2.0]])
        >>> problem = ft.Problem(paths, ft.FluidArray(1, size=4), ft.FixedArray(51), snr_db=0)
        >>> round(ft.approximation(problem, "large-array").item(), 6)  # log2(1 + 51 · 5)
        8.0
    """
    work = Work.of(problem)
    check_choice("kind", kind, KINDS)
    require_plain(work, "approximation", "there is none for it")
    waves_of(work, "approximation", "use upper_bound(kind='sharp')")
    if not isinstance(problem.base_station, FixedArray):
        raise NotApplicableError(
            "approximation needs a fixed base station; with base_station=FixedArray(positions=...) "
            "it holds for that one layout"
        )
    if kind == "many-antennas":
        return each_sample(problem, _many_antennas)
    if len(problem.users) > 1 or problem.antennas > 1:
        raise NotApplicableError(
            "kind='large-array' needs one user with one antenna; use kind='many-antennas'"
        )
    return each_sample(problem, _large_array)


def _many_antennas(problem: Work) -> Tensor:
    filling = waterfill.fill(narrowed(path_channels(problem)), problem.power.new_ones(()))
    filling.warn_if_unconverged()
    return filling.capacity


def _large_array(problem: Work) -> Tensor:
    received = problem.base_station.antennas * problem.power * squared(problem.waves.gain).sum(-1)
    return received[:, 0].log1p() / math.log(2)
