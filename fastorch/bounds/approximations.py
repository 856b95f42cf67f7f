"""The paper's two limits. They are not bounds: a good placement can beat either."""

import math

from torch import Tensor

from fastorch.bounds.relaxed import each_sample, narrowed, path_channels
from fastorch.channels.plane_waves import waves_of
from fastorch.errors import NotApplicableError, check_choice
from fastorch.geometry.arrays import FixedArray
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.objectives import waterfill
from fastorch.tensors import squared

KINDS = ("many-antennas", "large-array")


def approximation(problem: Problem, kind: str = "many-antennas") -> Tensor:
    """What the best capacity tends to, in bit/s/Hz, `[B]`. Not differentiable.

    Args:
        kind: "many-antennas" as every N grows (Theorem 2); or "large-array" as M grows, for one
            user with one antenna: C0 = log2(1 + P M Σ|γ|²) (Theorem 3).
    """
    work = Work.of(problem)
    check_choice("kind", kind, KINDS)
    work.require_plain("approximation", "there is none for it")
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
