"""The kinds of figure that a study has, and which code draws each."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from fastorch.errors import check_choice, check_integer, check_number
from fastorch.io.files import PathLike
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look
from fastorch.studies import distributions, figures
from fastorch.studies.findings import Findings

OPTIONAL = ("difference", "cdf", "outage")
KINDS = ("value", "time", *OPTIONAL)


def check_extras(plots: list[str], threshold: Any, xlabel: Any) -> None:
    if threshold is not None:
        check_number("threshold", threshold)
        if "outage" not in plots:
            raise ValueError('threshold is set, but has no effect without the plot "outage"')
    if not isinstance(xlabel, str | None):
        raise ValueError(f"xlabel must be text, not {xlabel!r}")


def plot_results(
    results: Findings,
    path: PathLike | None,
    kind: str,
    look: Look,
    threshold: float | None,
    xlabel: str | None,
    points: Sequence[int] | None,
) -> Figure:
    check_extras([check_choice("kind", kind, KINDS)], threshold, xlabel)
    rows = results.summary()
    if points is not None:
        if not isinstance(points, list | tuple | range) or not points:
            raise ValueError(f"points must list at least one index, not {points!r}")
        last = len(results.points) - 1
        chosen = [results.points[check_integer("a point", index, 0, last)] for index in points]
        rows = [row for row in rows if row.point in chosen]
    with look.applied():
        if kind == "time":
            figure = figures.against_time(results, rows, look)
        elif threshold is not None and results.parameters:
            figure = distributions.outage_against_sweep(results, rows, look, threshold, xlabel)
        elif kind in ("cdf", "outage"):
            figure = distributions.distribution(results, rows, look, kind == "outage", threshold)
        else:
            figure = figures.means(results, rows, kind == "difference", look, xlabel)
    if path is not None:
        save_figure(figure, path)
    return figure
