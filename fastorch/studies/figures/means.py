"""Figures of a study's means: against the sweep, and against time."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from fastorch.plots.style import DOLLAR, PLAIN, Look
from fastorch.studies.analysis.findings import Findings, Row
from fastorch.studies.figures import labels

_INCHES_PER_NAME, _LETTERS_PER_LINE = 0.8, 10
"""The least width of a tick's label in a sweep over names, in inches and in letters."""
_MOST_TICKS, _LETTERS_PER_COLUMN, _LETTERS_PER_PAGE = 12, 50, 60
_MOST_DECADES = 5
"""The most decades labelled on the axis of time, where more would run into each other."""


def method_style(results: Findings, method: str, look: Look) -> dict[str, Any]:
    """Return Matplotlib's keywords for a method's curve. Bounds are dotted."""
    dotted = {"linestyle": ":"} if method in results.bounds else {}
    return look.curve(results.methods.index(method)) | dotted


def _label(method: str, rows: list[Row], look: Look = PLAIN) -> str:
    text = look.text(labels.method_name(method, rows))
    return f" {text}" if text.startswith("_") else text  # or the legend would drop it


def add_legend(
    figure: Figure, handles: dict[str, Any], rows: list[Row], look: Look, beside: bool = False
) -> None:
    """Add a legend of the methods, from each one's label and handle."""
    look.legend(figure, [*handles.values()], [_label(m, rows, look) for m in handles], beside)


def _wrapped(text: str, letters: int, look: Look) -> str:
    whole = look.math and DOLLAR.search(text)  # a formula cannot be broken
    return look.text(text if whole else textwrap.fill(text, letters, break_long_words=False))


def add_note(figure: Figure, note: str, look: Look) -> None:
    """Add a note under the title, or in its place: the figure may be seen without its caption."""
    letters = int(figure.get_figwidth() * (19 if look.column else 13))
    text = "\n".join(_wrapped(line, letters, look) for line in note.split("\n"))
    figure.set_figheight(figure.get_figheight() + 0.15 * (1 + text.count("\n")))
    figure.suptitle(f"{figure.get_suptitle()}\n{text}".lstrip("\n"), fontsize="medium")


def panel_grid(count: int, title: str, look: Look, width: float = 3.4) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` panels, each `width` inches wide in the default style."""
    columns = (1 if count <= 3 else 2) if look.column else 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = 2 + width * columns, 1.2 + 3.2 * rows
    figure = look.figure(size, 2.4 if count == 1 else 1.7 * rows, look.text(title))
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels


def name_panel(axes: Any, title: str, x: str, y: str, look: Look) -> None:
    """Set a panel's title and axis labels, and wrap long ones."""
    grid = axes.get_subplotspec().get_gridspec()
    across = (60 if grid.ncols == 1 else 28) if look.column else 48
    along = (44 if grid.nrows == 1 else 26) if look.column else 48
    axes.set_title(_wrapped(title, across, look), fontsize="medium")
    axes.set(xlabel=_wrapped(x, across, look), ylabel=_wrapped(y, along, look))


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis plainly: typesetting powers of ten takes longer than all else."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def means(
    results: Findings,
    rows: list[Row],
    paired: bool = False,
    look: Look = PLAIN,
    xlabel: str | None = None,
) -> Figure:
    """Draw the means, or with `paired` their differences from the baseline."""

    def name(group: list[Row]) -> str:
        if paired:
            return labels.gain_name(results, group)
        return f"mean {labels.measure_name(results, group)}"

    if paired:
        rows = [row._replace(capacity=row.difference) for row in rows]
    if results.parameters:
        figure, handles = against_sweep(
            results, results.parameters, rows, name, look, xlabel, _error_bars
        )
        add_legend(figure, handles, rows, look)
        return figure
    size = 6, 1.3 + 0.3 * len(rows)
    figure = look.figure(size, 0.6 + 0.2 * len(rows), look.text(results.title))
    axes = figure.add_subplot()
    for index, row in enumerate(rows):
        style = method_style(results, row.method, look)
        axes.errorbar(row.capacity.mean, index, xerr=row.capacity.margin, capsize=2, **style)
    axes.set_yticks(range(len(rows)), [_label(row.method, rows, look) for row in rows])
    axes.set(xlabel=look.text(xlabel or name(rows)), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    return figure


def _error_bars(axes: Any, x: Any, numbers: Any, style: dict[str, Any]) -> Any:
    return axes.errorbar(x, *numbers, elinewidth=0.6, capsize=2, **style)[0]


def against_sweep(
    results: Findings,
    parameters: list[str],
    rows: list[Row],
    name: Callable[[list[Row]], str],
    look: Look,
    xlabel: str | None,
    draw: Callable[..., Any],
) -> tuple[Figure, dict[str, Any]]:
    """Draw the rows against the first parameter, with a panel per unit and value of the others.

    The `parameters`, like the rows' points, may go on past the sweep's. `draw` gets a method's
    `capacity` entries, and returns its handle. Returns the figure and each method's handle.
    """
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        unit = results.unit_at(row.point[: len(results.parameters)])
        unit += results.own_quantity(row.point[: len(results.parameters)])
        groups.setdefault((str(row.point[1:]), unit), []).append(row)
    alike = len({name(group) for group in groups.values()}) == 1
    width = max(
        3.4, _INCHES_PER_NAME * len({r.point[0] for r in rows if isinstance(r.point[0], str)})
    )
    figure, panels = panel_grid(len(groups), results.title, look, width)
    first, *others = parameters
    handles = {}
    for axes, group in zip(panels, groups.values(), strict=True):
        values = [row.point[0] for row in group if row.method == results.baseline]
        x, numeric = _place_ticks(axes, first, values, look)
        order = x.argsort()
        for method in results.methods:
            numbers = np.array([row.capacity for row in group if row.method == method])[order].T
            style = method_style(results, method, look) | ({} if numeric else {"linestyle": "none"})
            handles[method] = draw(axes, x[order], numbers, style)
        named = axes.get_subplotspec().is_first_col() or not alike
        title = labels.point_name(others, group[0].point[1:])
        name_panel(axes, title, xlabel or labels.axis_name(first), name(group) * named, look)
    return figure, handles


def _place_ticks(axes: Any, parameter: str, values: list[Any], look: Look) -> tuple[Any, bool]:
    """Set the x axis's ticks. Return the values' coordinates, and whether they are numbers."""
    numeric = all(type(value) in (int, float) for value in values)
    x = np.array([labels.scaled(parameter, v) for v in values] if numeric else range(len(values)))
    if numeric and _spans_octaves(x):
        axes.set_xscale("log", base=2)
        plain_log(axes.xaxis)
    if len(x) <= _MOST_TICKS or not numeric:
        room = _LETTERS_PER_COLUMN if look.column else _LETTERS_PER_PAGE
        room //= axes.get_subplotspec().get_gridspec().ncols
        letters = max(_LETTERS_PER_LINE, room // len(x) - 2)
        names = [_wrapped(labels.value_name(parameter, value), letters, look) for value in values]
        widest = max(len(line) for name in names for line in name.split("\n"))
        upright = look.column and not numeric and widest * len(x) > room
        if numeric:
            names = _thinned(axes.xaxis.get_transform().transform(x), names, room)
        axes.set_xticks(x, names, minor=False, rotation=90 * upright)
    axes.margins(x=0.05 if numeric else 0.5 / len(x))
    return x.astype(float), numeric


def _spans_octaves(x: Any) -> bool:
    """Whether the values lie more evenly on a logarithmic axis, as 1, 2, 5, 10, 20 do."""
    x = np.sort(x)
    if len(x) < 3 or x[0] <= 0 or x[-1] < 8 * x[0]:
        return False
    linear, logarithmic = (np.diff(scaled).min() / np.ptp(scaled) for scaled in (x, np.log(x)))
    return bool(logarithmic > 1.2 * linear)


def _thinned(places: Any, names: list[str], room: int) -> list[str]:
    """Blank each name that would run into the one before, on an axis `room` letters long."""
    along, kept, edge = room * (places - places.min()) / (np.ptp(places) or 1), set(), -math.inf
    for index in places.argsort():
        if along[index] - (half := len(names[index]) / 2 + 0.5) >= edge:
            kept.add(index)
            edge = along[index] + half
    return [name * (index in kept) for index, name in enumerate(names)]


def against_time(results: Findings, rows: list[Row], look: Look) -> Figure:
    """Draw each solver's paired gain against its time, both averaged over points in one unit."""
    units = list(dict.fromkeys(results.unit_at(row.point) for row in rows))
    size = 8, 0.8 + 2.8 * len(units)
    figure, handles = look.figure(size, 2.3 * len(units), "Gain against time"), {}
    for index, unit in enumerate(units):
        axes = figure.add_subplot(len(units), 1, index + 1, xscale="log")
        group = [row for row in rows if results.unit_at(row.point) == unit]
        for method in (method for method in results.methods if method not in results.bounds):
            pairs = [
                (r.seconds_per_channel, r.difference.mean) for r in group if r.method == method
            ]
            seconds, gain = np.mean(pairs, 0)
            style: dict[str, Any] = method_style(results, method, look) | {"linestyle": "none"}
            style |= {} if look.column else {"markersize": 8, "markeredgewidth": 1.5}
            (handles[method],) = axes.plot(seconds * 1e3, gain, **style)
        plain_log(axes.xaxis)
        axes.xaxis.set_major_locator(LogLocator(numticks=_MOST_DECADES))
        low, high = axes.get_xlim()
        axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
        axes.grid(alpha=0.3)
        points = len(group) // len(results.methods)
        title = f"mean over {points} points of the sweep"
        title = title if points > 1 else labels.point_name(results.parameters, group[0].point)
        name_panel(
            axes, title, "time for each channel (ms)", labels.gain_name(results, group), look
        )
    add_legend(figure, handles, rows, look, beside=True)
    return figure
