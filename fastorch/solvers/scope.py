"""What the methods for lines share: their setting, their start, and how they refuse another."""

from torch import Tensor

from fastorch.channels.plane_waves import waves_of
from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import FluidArray, Region
from fastorch.model.descriptions import require_plain
from fastorch.model.work import Work


def refuse(method: str, need: str, instead: str = "auto") -> NotApplicableError:
    return NotApplicableError(
        f"method {method!r} needs {need}; use method={instead!r} for this problem"
    )


def require_capacity(problem: Work, method: str) -> None:
    subject, mend = f"method {method!r}", "use method='auto' for this problem"
    waves_of(problem.flat, subject, mend)
    require_plain(problem, subject, mend)
    if problem.layout.composite:
        raise refuse(method, "apertures that begin at 0, and one array at the base station")


def line_regions(problem: Work, method: str) -> list[Region]:
    """Each user's line, if this is the paper's setting: fluid lines and a fixed base station."""
    require_capacity(problem, method)
    if isinstance(problem.base_station, FluidArray):
        raise refuse(method, "a fixed base station")
    found = problem.layout.regions
    if any(region and region.places for region in found):
        raise refuse(method, "a size and evenly spaced ports, and not places")
    lines = [region for region in found if region and region.axis == 0]
    if len(lines) < len(found):
        raise refuse(method, "a FluidArray on a line for every user")
    return lines


def start_points(problem: Work, start: Tensor | None) -> Tensor:
    """`[B, A, 2]`: the caller's start, or else the fixed array, spread where that does not fit."""
    usual = problem.layout.start.expand(len(problem), -1, -1)
    return (usual if start is None else start).clone()
