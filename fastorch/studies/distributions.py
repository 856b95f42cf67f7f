"""Figures of how a study's draws are spread: CDFs, and the probability of an outage."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastorch.plots.style import Look
from fastorch.studies import labels
from fastorch.studies.figures import (
    add_legend,
    against_sweep,
    method_style,
    name_panel,
    panel_grid,
    plain_log,
)
from fastorch.studies.findings import Estimate, Findings, Row
from fastorch.studies.outcomes import NOT_RUN

_MOST_PANELS, _MARKS = 12, 6


def _draws(results: Findings, row: Row) -> tuple[Any, int]:
    """The values that were reached, best last; and 1 if more is better, or else −1."""
    point, method = results.points.index(row.point), results.methods.index(row.method)
    values, sign = results.capacity[point, method], results.signs[point]
    values = values[(results.status[point, method] != NOT_RUN) & ~np.isnan(values)]
    return sign * np.sort(sign * values), sign


def distribution(
    results: Findings, rows: list[Row], look: Look, outage: bool, threshold: float | None = None
) -> Figure:
    """A panel for each point, or for twelve spread over the sweep.

    The CDF leaves failed draws out, as the means do. For an outage they miss every target.
    """
    points = [row.point for row in rows if row.method == results.baseline]
    picks = np.linspace(0, len(points) - 1, min(len(points), _MOST_PANELS)).round().astype(int)
    figure, panels = panel_grid(len(picks), results.title, look)
    handles = {}
    for axes, pick in zip(panels, picks, strict=True):
        own = [row for row in rows if row.point == points[pick]]
        for index, row in enumerate(own):
            values, _ = _draws(results, row)
            values, missed = (values, row.failed) if outage else (np.sort(values), 0)
            shares = (missed + np.arange(len(values) + 1)) / max(missed + len(values), 1)
            x = np.concatenate([values[:1], values])
            # Markers are spread along the curve and staggered, so that none hides another.
            places = (np.arange(_MARKS) + (index + 0.5) / len(own)) / _MARKS
            marks = (len(values) ** places if outage else 1 + places * len(values)).astype(int)
            (handles[row.method],) = axes.plot(
                x,
                shares[: len(x)],
                drawstyle="steps-post",
                markevery=np.unique(marks).tolist() if len(values) else None,
                **method_style(results, row.method, look),
            )
        if outage:
            _log_probability(axes, own)
        else:
            axes.set_ylim(0, 1)
        if threshold is not None:
            axes.axvline(threshold, color="grey", linewidth=0.6)
        name_panel(
            axes,
            labels.point_name(results.parameters, points[pick]),
            "target " * outage + labels.measure_name(results, own),
            "outage probability" if outage else "cumulative probability",
            look,
        )
    add_legend(figure, handles, rows, look)
    return figure


def outage_against_sweep(
    results: Findings, rows: list[Row], look: Look, threshold: float, xlabel: str | None
) -> Figure:
    """The share of draws that fail or miss the threshold. A share of 0 is off the scale."""

    def outage(row: Row) -> Row:
        values, sign = _draws(results, row)
        share = (row.failed + (sign * values < sign * threshold).sum()) / row.draws
        return row._replace(capacity=Estimate(share or math.nan, math.nan))

    def name(own: list[Row]) -> str:
        unit = results.units[results.points.index(own[0].point)]
        return f"outage probability at {threshold:g} {unit}".rstrip()

    figure = against_sweep(results, [outage(row) for row in rows], name, look, xlabel)
    for axes in figure.axes:
        _log_probability(axes, rows)
    return figure


def _log_probability(axes: Any, rows: list[Row]) -> None:
    """Down to one draw in all."""
    axes.set_ylim(min(0.7 / max(row.draws for row in rows), 0.08), 1.25)
    axes.set_yscale("log")
    plain_log(axes.yaxis)
