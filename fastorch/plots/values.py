"""Panels that show the values of a solution's variables."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from fastorch.geometry.discrete import Choice, Subset
from fastorch.geometry.variables import Box, Phases, Variable
from fastorch.plots.sample import Sample
from fastorch.plots.style import Look, literal

_MOST_LEVELS, _MOST_LARGE_DOTS = 8, 64
_MOST_ROWS, _MOST_COLUMNS = 8, 6
"""The size of the largest table whose numbers are written in its cells."""
_PHASE = "phase (degrees)"


class Values(NamedTuple):
    """The real numbers of one panel: `[n]` are drawn as dots, and `[rows, n]` as a table."""

    name: str
    quantity: str
    numbers: NDArray[Any]
    variable: Variable
    by_member: bool
    """Whether the first axis runs over an ensemble's members."""


def values_of(sample: Sample) -> Iterator[Values]:
    """Yield a panel for each real variable, and two for each complex one."""
    for name, variable in sample.problem.variables.items():
        value = sample.variables[name][0].numpy(force=True)
        by_member = value.ndim > len(variable.shape)
        value = value.reshape(len(value), -1) if value.ndim > 1 else value.reshape(-1)
        value = value[:, 0] if value.shape[1:] == (1,) else value
        if np.iscomplexobj(value):
            parts = {"magnitude": abs(value), _PHASE: np.angle(value, deg=True) % 360}
        elif isinstance(variable, Phases):
            parts = {_PHASE: np.rad2deg(value).round(6) % 360}
        else:
            parts = {"index" if isinstance(variable, Subset) else "value": value}
        for quantity, numbers in parts.items():
            yield Values(name, quantity, numbers, variable, by_member)


def draw_values(axes: Any, values: Values, look: Look) -> None:
    """Draw one panel."""
    axes.set_title(literal(values.name), fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    first = "antenna" if values.variable.of == "base_station" else "entry"
    first = "member" if values.by_member else "user" if values.variable.of == "users" else first
    if values.numbers.ndim > 1:
        _table(axes, values, first)
    elif isinstance(values.variable, Subset) and not values.by_member:
        _subset(axes, values.numbers, values.variable)
    else:
        _dots(axes, values, first, look)


def _dots(axes: Any, values: Values, along: str, look: Look) -> None:
    variable, numbers = values.variable, values.numbers
    small = {"markersize": 2} if len(numbers) > _MOST_LARGE_DOTS else {}
    colour = look.curve(1)["color"]
    axes.plot(numbers, "o", color=colour, clip_on=False, zorder=3, **small)
    axes.set(xlabel=along, ylabel=values.quantity, xlim=(-0.5, len(numbers) - 0.5))
    if values.quantity == _PHASE:
        levels = variable.levels if isinstance(variable, Phases) else None
        step = 360 / levels if levels and levels <= _MOST_LEVELS else 90
        axes.set(ylim=(-20, 380), yticks=np.arange(0, 361, step))
    elif values.quantity == "magnitude":
        axes.set_ylim(0, 1.1 * numbers.max() or 1)
    elif isinstance(variable, Choice) and len(variable.values) <= _MOST_LEVELS:
        axes.set_yticks(variable.values)
        axes.margins(y=0.15)
    elif isinstance(variable, Box):
        edges = np.arange(len(numbers) + 1) - 0.5
        low, high = (np.resize(limit, len(numbers)) for limit in (variable.low, variable.high))
        axes.stairs(high, edges, baseline=low, fill=True, color="0.9")
    axes.grid(alpha=0.3)


def _subset(axes: Any, chosen: NDArray[Any], variable: Subset) -> None:
    dots = {"color": "black", "linestyle": "none", "marker": "o"}
    if variable.among <= _MOST_LARGE_DOTS:
        axes.plot(np.zeros(variable.among), markerfacecolor="none", **dots)
    axes.plot(chosen, np.zeros(len(chosen)), **dots)
    for rank, index in enumerate(chosen if variable.ordered else ()):
        axes.annotate(str(rank), (index, 0), (0, 6), textcoords="offset points", ha="center")
    order = ", and numbered in order" * variable.ordered
    axes.set(xlabel=f"index (filled if chosen{order})", yticks=[])
    axes.set_xlim(-0.5, variable.among - 0.5)


def _table(axes: Any, values: Values, rows: str) -> None:
    numbers, phases = values.numbers, values.quantity == _PHASE
    scale = {"cmap": "twilight", "vmin": 0, "vmax": 360} if phases else {}
    image = axes.imshow(numbers, aspect="auto", interpolation="nearest", **scale)
    ticks = range(0, 361, 90) if phases else None
    axes.figure.colorbar(image, ax=axes, label=values.quantity, ticks=ticks)
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    plain = len(values.variable.shape) + values.by_member == 2
    axes.set(xlabel="entry" if values.by_member else "column", ylabel=rows.replace("entry", "row"))
    axes.set_xlabel(axes.get_xlabel() + " (flattened)" * (not plain))
    if len(numbers) <= _MOST_ROWS and numbers.shape[1] <= _MOST_COLUMNS:
        for (row, column), number in np.ndenumerate(numbers):
            dark = math.fsum(image.to_rgba(number)[:3]) < 1.45
            text = f"{number:.0f}" if phases else f"{number:.3g}"
            style = {"ha": "center", "va": "center", "fontsize": "small"}
            axes.text(column, row, text, color="white" if dark else "black", **style)
