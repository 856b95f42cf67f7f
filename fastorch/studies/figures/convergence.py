"""The figure of a study's mean value against the iteration."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from fastorch.plots.style import Look
from fastorch.studies.analysis.findings import Findings, Row
from fastorch.studies.analysis.means import pieces
from fastorch.studies.figures import labels
from fastorch.studies.figures.distributions import spread
from fastorch.studies.figures.means import add_legend, method_style, name_panel, panel_grid

_MARKS, _DRAWS_AT_ONCE = 6, 1000


def _mean_history(histories: NDArray[Any]) -> NDArray[Any] | None:
    """Return the mean `[T]` over the draws `[D, T]` that have a history, or None if none has.

    It is NaN until every draw has a feasible layout. A mean over only those that have one would
    favour the easy draws, and could fall while every draw improves.
    """
    total, count = np.zeros(histories.shape[1]), 0
    for part in pieces(histories, _DRAWS_AT_ONCE):
        kept = part[~np.isnan(part).all(1)]
        total, count = total + np.where(np.isfinite(kept), kept, np.nan).sum(0), count + len(kept)
    return total / count if count else None


def convergence(results: Findings, rows: list[Row], look: Look) -> Figure:
    """Draw the mean histories, with a panel for each point, or for twelve spread over the sweep.

    A method without a history is a level line at its mean value.
    """
    if results.history is None:
        raise ValueError(
            'the plot "convergence" needs the methods\' histories; run the study with '
            'keep = "history"'
        )
    points = spread([row.point for row in rows if row.method == results.baseline])
    figure, panels = panel_grid(len(points), results.title, look)
    handles = {}
    for axes, point in zip(panels, points, strict=True):
        point_rows, p = [row for row in rows if row.point == point], results.points.index(point)
        for index, row in enumerate(point_rows):
            style = method_style(results, row.method, look)
            mean = _mean_history(results.history[p, results.methods.index(row.method)])
            if mean is None:
                handles[row.method] = axes.axhline(row.capacity.mean, **style | {"marker": "none"})
                continue
            # Markers are spread along the curve and staggered, so that none hides another.
            known = np.flatnonzero(~np.isnan(mean))
            places = (np.arange(_MARKS) + (index + 0.5) / len(point_rows)) / _MARKS
            marks = np.unique(known[(places * len(known)).astype(int)]) if len(known) else known
            (handles[row.method],) = axes.plot(mean, markevery=marks.tolist(), **style)
        axes.set_xlim(0, max(results.history.shape[-1] - 1, 1))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        measure = f"mean {labels.measure_name(results, point_rows)}"
        title = labels.point_name(results.parameters, point)
        name_panel(axes, title, "iteration", measure, look)
    add_legend(figure, handles, rows, look)
    return figure
