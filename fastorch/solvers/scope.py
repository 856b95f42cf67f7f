"""The checks and the start that the methods for linear arrays share."""

from torch import Tensor

from fastorch.channels.plane_waves import waves_of
from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import FluidArray, Region
from fastorch.model.descriptions import require_plain
from fastorch.model.work import Work


def refuse(method: str, need: str, instead: str = "auto") -> NotApplicableError:
    """Return the error which says that `method` needs `need`, and suggests the method `instead`."""
    return NotApplicableError(
        f"method {method!r} needs {need}; use method={instead!r} for this problem"
    )


def require_capacity(problem: Work, method: str) -> None:
    """Refuse all but an uplink's sum capacity on plane waves, with simple apertures."""
    subject, remedy = f"method {method!r}", "use method='auto' for this problem"
    waves_of(problem.flat, subject, remedy)
    require_plain(problem, subject, remedy)
    if problem.layout.composite:
        raise refuse(method, "apertures that begin at 0, and one array at the base station")


def line_regions(problem: Work, method: str) -> list[Region]:
    """Return each user's line. Refuse all but the paper's setting: fluid lines, a fixed station."""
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
    """A copy `[B, A, 2]` of `start`, or else the fixed array, spread where that does not fit."""
    default = problem.layout.start.expand(len(problem), -1, -1)
    return (default if start is None else start).clone()
