"""Figures of how a study's draws are spread: CDFs, and the probability of an outage."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastorch.plots.style import Look
from fastorch.studies.analysis.findings import Findings, Row
from fastorch.studies.analysis.means import pieces
from fastorch.studies.analysis.outages import clopper_pearson, count_below
from fastorch.studies.figures import labels
from fastorch.studies.figures.means import (
    add_legend,
    method_style,
    name_panel,
    panel_grid,
    plain_log,
)

_MOST_PANELS, _MARKS = 12, 6
_MOST_STEPS = 2000
"""The most steps in a curve. Spread evenly across a panel, more could not be told apart."""


def spread(items: list[Any]) -> list[Any]:
    """Pick evenly spaced items from the first to the last, up to the limit on panels."""
    picks = np.linspace(0, len(items) - 1, min(len(items), _MOST_PANELS))
    return [items[pick] for pick in picks.round().astype(int)]


def _steps(values: Any, sign: int) -> tuple[Any, Any]:
    """Levels from the worst value to the best, and how many values are no better than each.

    The worst comes twice, so that the curve rises from a count of 0.
    """
    if sum(np.count_nonzero(~np.isnan(part)) for part in pieces(values)) <= _MOST_STEPS:
        known = np.concatenate([part[~np.isnan(part)] for part in pieces(values)])
        levels, counts = sign * np.sort(sign * known), np.arange(len(known)) + 1
    else:
        levels = np.linspace(np.fmin.reduce(values), np.fmax.reduce(values), _MOST_STEPS)[::sign]
        counts = count_below(values, levels, sign, "right")
    return np.concatenate([levels[:1], levels]), np.concatenate([0 * counts[:1], counts])


def distribution(
    results: Findings, rows: list[Row], look: Look, outage: bool, threshold: float | None = None
) -> Figure:
    """Draw CDFs or outages, with a panel for each point, or for twelve spread over the sweep.

    The CDF leaves failed draws out, as the means do. For an outage they miss every target,
    and a band shows the interval at each.
    """
    points = spread([row.point for row in rows if row.method == results.baseline])
    figure, panels = panel_grid(len(points), results.title, look)
    handles = {}
    for axes, point in zip(panels, points, strict=True):
        point_rows, p = [row for row in rows if row.point == point], results.points.index(point)
        sign = results.signs[p] if outage else 1
        for index, row in enumerate(point_rows):
            values = results.capacity[p, results.methods.index(row.method)]
            x, counts = _steps(values, sign)
            known, missed = counts.max(initial=0), row.failed * outage
            shares, low, high = clopper_pearson(missed + counts, missed + known)
            # Markers are spread along the curve and staggered, so that none hides another.
            places = (np.arange(_MARKS) + (index + 0.5) / len(point_rows)) / _MARKS
            marks = counts.searchsorted((known**places if outage else 1 + places * known) // 1)
            style = method_style(results, row.method, look)
            marked = np.unique(marks).tolist() if known else None
            (handles[row.method],) = axes.plot(
                x, shares, drawstyle="steps-post", markevery=marked, **style
            )
            if outage:
                band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
                if threshold is not None and known and sign * threshold < sign * x[0]:
                    x = np.append(threshold, x[1:])  # no value missed it, but a limit remains
                axes.fill_between(x, low, high, step="post", **band)
        if outage:
            log_probability(axes, 1 / max(row.draws for row in point_rows))
        else:
            axes.set_ylim(0, 1)
        if threshold is not None:
            axes.axvline(threshold, color="grey", linewidth=0.6)
        name_panel(
            axes,
            labels.point_name(results.parameters, point),
            "target " * outage + labels.measure_name(results, point_rows),
            "outage probability" if outage else "cumulative probability",
            look,
        )
    add_legend(figure, handles, rows, look)
    return figure


def log_probability(axes: Any, lowest: float) -> None:
    """Give the axes a logarithmic scale of probability that reaches below `lowest`."""
    axes.set_ylim(min(0.7 * lowest, 0.08), 1.25)
    axes.set_yscale("log")
    plain_log(axes.yaxis)
