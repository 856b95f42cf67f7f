"""Baselines that place antennas without looking at the channel."""

from torch import Tensor

from fastorch.errors import warn
from fastorch.geometry import packing, regions
from fastorch.geometry.arrays import FluidArray
from fastorch.geometry.compact import first_ports
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement
from fastorch.tensors import generator_for


def fixed(problem: Work) -> Placement:
    """The paper's benchmark: half a wavelength apart from 0, even if that exceeds the aperture.

    On listed places, and on a table's ports that do not hold such a line, the antennas take the
    first places that keep the spacing.
    """
    return _half_wave(problem, "fixed", half_wave_points(problem, False))


def fixed_planar(problem: Work) -> Placement:
    """As `fixed`, but each plane holds the squarest half-wave grid and not a line."""
    return _half_wave(problem, "fixed-planar", half_wave_points(problem, True))


def half_wave_points(problem: Work, planar: bool) -> Tensor:
    """The layout `[A, 2]` of `fixed`, or with `planar` that of `fixed-planar`."""
    layout = problem.layout
    points = layout.fixed_planar if planar else layout.fixed
    if not problem.offers.ports_only:
        return points
    points = points.clone()
    for array, region, part in zip(layout.arrays, layout.regions, layout.slices, strict=True):
        if region and not regions.fits(region, points[part]):
            assert isinstance(array, FluidArray)
            points[part] = first_ports(array)
    return points


def _half_wave(problem: Work, method: str, points: Tensor) -> Placement:
    for region, part in problem.layout.fluid():
        line = points[part]
        off_ports = region.ports and not regions.snap(region, line).allclose(line)
        if off_ports or regions.least_distance(line) < region.gap - packing.ROUNDING:
            warn(
                f"method {method!r} is the half-wave array, which does not keep to this problem's "
                f"{'ports' if off_ports else 'min_spacing'}; 'spread' is a baseline that does"
            )
            break
    return Placement(points.expand(len(problem), -1, -1))


def spread(problem: Work) -> Placement:
    """Spread the antennas evenly from edge to edge."""
    return Placement(problem.layout.spread.expand(len(problem), -1, -1))


def random(problem: Work, *, seed: int = 0) -> Placement:
    """One random feasible layout for each sample."""
    return Placement(problem.layout.draw((len(problem),), generator_for(seed)))
