"""A solution's layout: its apertures, ports and antennas, and the values of its variables."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from fastorch.geometry.arrays import Region, port_points, spread_points
from fastorch.model.descriptions import title_of
from fastorch.model.solution import Answer
from fastorch.plots.sample import Sample, array_names, outcome_text, sample_of
from fastorch.plots.style import Look, literal
from fastorch.plots.values import draw_values, values_of

_MOST_LINES, _MOST_PLANES, _MOST_VALUES = 32, 8, 6
_MOST_NUMBERED = 8
"""The most antennas in an array that each get a marker of their own."""
_MOST_PORTS = 400
"""The most ports that are marked. More would run together."""
_MOST_SKEW = 6
"""The largest ratio of a plane's sides at which it is still drawn to scale."""
_APERTURE, _PORT = "0.88", "0.45"


class _Placed(NamedTuple):
    """One array: its name, its aperture unless it is fixed, and its antennas' points `[N, 2]`."""

    name: str
    region: Region | None
    points: NDArray[Any]

    @property
    def on_first_axis(self) -> bool:
        return not (self.points[:, 1].any() or (self.region and self.region.extent[1]))

    @property
    def ports(self) -> NDArray[Any]:
        """The points `[P, 2]` of the ports that are marked."""
        region = self.region
        marked = region and region.ports and np.prod(region.ports) <= _MOST_PORTS
        return port_points(region).numpy() if region and marked else np.zeros((0, 2))


def layout_figure(solution: Answer, sample: int, names: list[str] | None, look: Look) -> Figure:
    """Draw the lines as rows of one panel, then a panel for each plane and for each variable."""
    shown = sample_of(solution, sample)
    arrays, variables = _arrays(shown, names), [*values_of(shown)]
    lines = [array for array in arrays if array.on_first_axis][:_MOST_LINES]
    planes = [array for array in arrays if not array.on_first_axis][:_MOST_PLANES]
    values = variables[:_MOST_VALUES]
    notes = [f"{len(lines + planes)} of {len(arrays)} arrays"] * (len(lines + planes) < len(arrays))
    notes += ["the first variables"] * (len(values) < len(variables))
    title = ", ".join([f"{title_of(shown.problem)}: layout", *notes])
    # Each row of panels has its height in inches in a column, and the number of its panels.
    rows = [(0.55 + 0.17 * len(lines), 1)] * bool(lines)
    rows += [(1.7, len(planes[k : k + 2])) for k in range(0, len(planes), 2)]
    across = 1 if look.column else 2
    rows += [(1.35, len(values[k : k + across])) for k in range(0, len(values), across)]
    heights = [height for height, _ in rows] or [1.0]
    title = literal(f"{title}\n{outcome_text(solution, sample)}")
    figure = look.figure((8, 1 + 1.7 * sum(heights)), 0.15 + sum(heights), title)
    # Each row is laid out alone, so that the names of the lines do not indent the other panels.
    bands = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    panels = (
        axes
        for band, (_, count) in zip(bands, rows, strict=False)
        for axes in band.subplots(1, count, squeeze=False)[0]
    )
    most = max((len(array.points) for array in lines + planes), default=0)
    styles = _antenna_styles(most, look)
    if lines:
        _lines(next(panels), lines, styles, look)
    for array in planes:
        _plane(next(panels), array, styles, look)
    for panel in values:
        draw_values(next(panels), panel, look)
    _legend(figure, lines + planes, styles, look)
    return figure


def _arrays(shown: Sample, names: list[str] | None) -> list[_Placed]:
    """The arrays of each end that moves. With nothing else to show, it is the fixed arrays."""
    problem, points = shown.problem, shown.points[0].numpy(force=True)
    layout, users = problem.layout, len(problem.users)
    parts = zip(array_names(problem, names), layout.regions, layout.slices, strict=True)
    arrays = [_Placed(name, region, points[part]) for name, region, part in parts]
    if any(layout.regions) or problem.variables:
        return arrays[:users] * any(layout.regions[:users]) + arrays[users:]
    station = _Placed("base station", None, spread_points(problem.base_station).numpy())
    return arrays * problem.has_users + [station] * problem.has_base_station


def _antenna_styles(count: int, look: Look) -> list[dict[str, Any]]:
    """A marker for each antenna's number, or one for all if they are many."""
    shared = {"linestyle": "none", "zorder": 3, "clip_on": False}
    if not 1 < count <= _MOST_NUMBERED:
        size = {"markersize": 2.5 if look.column else 4} if count > 1 else {}
        return [shared | size | {"color": "black", "marker": "o"}]
    curves = map(look.curve, range(count))
    return [shared | {"color": curve["color"], "marker": curve["marker"]} for curve in curves]


def _antennas(axes: Any, x: NDArray[Any], y: NDArray[Any], styles: list[dict[str, Any]]) -> None:
    for number, style in enumerate(styles[: len(x)]):
        axes.plot(x[number :: len(styles)], y[number :: len(styles)], **style)


def _lines(axes: Any, arrays: list[_Placed], styles: list[dict[str, Any]], look: Look) -> None:
    for row, array in enumerate(arrays):
        if region := array.region:
            axes.barh(row, region.extent[0], 0.5, region.origin[0], color=_APERTURE)
        if len(ports := array.ports):
            axes.vlines(ports[:, 0], row - 0.25, row + 0.25, _PORT, linewidth=0.5)
        _antennas(axes, array.points[:, 0], np.full(len(array.points), row), styles)
    names = [array.name for array in arrays]
    if all(name.startswith("base station, ") for name in names):
        names = [name.removeprefix("base station, ") for name in names]
    axes.set_yticks(range(len(arrays)), [*map(look.text, names)])
    axes.set(xlabel="position (wavelengths)", ylim=(len(arrays) - 0.5, -0.5))
    axes.use_sticky_edges = False
    axes.margins(x=0.03)
    axes.grid(axis="x", alpha=0.3)


def _plane(axes: Any, array: _Placed, styles: list[dict[str, Any]], look: Look) -> None:
    sides = np.ptp(array.points, axis=0)
    if region := array.region:
        axes.add_patch(Rectangle(region.origin, *region.extent, color=_APERTURE, zorder=0))
        sides = region.extent
    if len(array.ports):
        axes.plot(*array.ports.T, "+", color=_PORT, markersize=3, markeredgewidth=0.5)
    _antennas(axes, array.points[:, 0], array.points[:, 1], styles)
    axes.set_title(look.text(array.name), fontsize="medium")
    axes.set(xlabel="first axis (wavelengths)", ylabel="second axis (wavelengths)")
    axes.set_aspect("equal" if max(sides) <= _MOST_SKEW * min(sides) else "auto")


def _legend(
    figure: Figure, arrays: list[_Placed], styles: list[dict[str, Any]], look: Look
) -> None:
    keys: dict[str, Any] = {
        f"antenna {number}" if styles[1:] else "antenna": Line2D([], [], **style)
        for number, style in enumerate(styles if arrays else ())
    }
    if any(array.region for array in arrays):
        keys["aperture"] = Patch(color=_APERTURE)
    if any(len(array.ports) for array in arrays):
        keys["port"] = Line2D([], [], color=_PORT, marker="|", linestyle="none")
    look.legend(figure, [*keys.values()], [*keys])
