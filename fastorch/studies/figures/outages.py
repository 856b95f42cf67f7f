"""Figures of the outage at given thresholds: against the sweep, or against them."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastorch.plots.style import Look
from fastorch.studies.analysis.findings import Findings, Row
from fastorch.studies.analysis.outages import Threshold, outage
from fastorch.studies.figures.distributions import log_probability, spread
from fastorch.studies.figures.means import add_legend, against_sweep

_QUANTITIES = {"value": "", "rate": "rate ", "sinr_db": "SINR "}


def at_thresholds(
    results: Findings, rows: list[Row], look: Look, threshold: Threshold, xlabel: str | None
) -> Figure:
    """Draw the outage at the thresholds, which act as the last axis of the sweep.

    They are the x axis if there is no other. Otherwise they make panels, twelve at most.
    """
    levels = spread(threshold.levels) if results.parameters else threshold.levels
    found = outage(results, threshold._replace(levels=levels))
    numbers: Any = np.stack(found, -1)
    as_axis = len(levels) > 1 or not results.parameters
    cells = [
        row._replace(point=row.point + [level] * as_axis, capacity=interval)
        for row in rows
        for at in [numbers[results.points.index(row.point), results.methods.index(row.method)]]
        for level, interval in zip(levels, at, strict=True)
    ]
    quantity = _QUANTITIES[threshold.on]

    def unit(row: Row) -> str:
        point = row.point[: len(results.parameters)]
        named = threshold.by_user or results.units[results.points.index(point)]
        return threshold.unit_at(results, point) if named else ""

    def name(group: list[Row]) -> str:
        text = "each user's " * threshold.by_user + "outage probability"
        return text if as_axis else f"{text} at {quantity}{levels[0]:g} {unit(group[0])}".rstrip()

    units = " or ".join(dict.fromkeys(filter(None, map(unit, rows))))
    axis = f"{quantity}threshold" + f" ({units})" * bool(units)
    parameters = results.parameters + [axis] * as_axis
    figure, handles = against_sweep(results, parameters, cells, name, look, xlabel, _intervals)
    shown = [label for label in handles if not (threshold.by_user and label in results.bounds)]
    add_legend(figure, {method: handles[method] for method in shown}, rows, look)
    probability, low, high = np.transpose([cell.capacity for cell in cells])
    lowest = np.where(probability > 0, np.maximum(low, probability / 10), high / 2)
    for axes in figure.axes:
        log_probability(axes, np.fmin.reduce(lowest, initial=1))
    return figure


def _intervals(axes: Any, x: Any, numbers: Any, style: dict[str, Any]) -> Any:
    """Draw error bars. An outage of 0 is off the scale, so an arrow marks its upper limit."""
    probability, low, high = numbers
    none, thin = probability == 0, {"elinewidth": 0.6, "capsize": 2}
    seen = np.where(none, np.nan, probability)
    bars = axes.errorbar(x, seen, [seen - low, high - seen], **thin, **style)
    if none.any():
        arrow = {"uplims": True, "fmt": "_", "color": style["color"]}
        axes.errorbar(x[none], high[none], 0.3 * high[none], **thin, **arrow)
    return bars[0]
