"""The kinds of figure that a study has, and which code draws each."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from fastorch.errors import check_integer
from fastorch.io.files import PathLike
from fastorch.plots.saving import save_figure
from fastorch.plots.style import Look
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.outages import Threshold, read_threshold
from fastorch.studies.figures import convergence, distributions, means, outages
from fastorch.studies.output.csi_notes import csi_note

OPTIONAL = ("difference", "cdf", "outage", "convergence")
KINDS = ("value", "time", *OPTIONAL)


def read_extras(plots: list[str], threshold: Any, on: Any, xlabel: Any) -> Threshold | None:
    """Check the keys that only some figures use, and return the threshold, if any."""
    if not isinstance(xlabel, str | None):
        raise ValueError(f"xlabel must be text, not {xlabel!r}")
    if threshold is None:
        if on != "value":
            raise ValueError("threshold_on is set, but has no effect without a threshold")
        return None
    if "outage" not in plots:
        raise ValueError('threshold is set, but has no effect without the plot "outage"')
    return read_threshold(threshold, on)


def plot_results(
    results: Findings,
    path: PathLike | None,
    kind: str,
    look: Look,
    threshold: Threshold | None,
    xlabel: str | None,
    points: Sequence[int] | None,
) -> Figure:
    """Draw one kind of figure, as `Results.plot` describes, and save it if given a `path`."""
    rows = results.summary()
    if points is not None:
        if not isinstance(points, list | tuple | range) or not points:
            raise ValueError(f"points must list at least one index, not {points!r}")
        last = len(results.points) - 1
        chosen = [results.points[check_integer("a point", index, 0, last)] for index in points]
        rows = [row for row in rows if row.point in chosen]
    with look.applied():
        if kind == "time":
            figure = means.against_time(results, rows, look)
        elif kind == "convergence":
            figure = convergence.convergence(results, rows, look)
        elif threshold and (results.parameters or threshold.by_user or threshold.levels[1:]):
            figure = outages.at_thresholds(results, rows, look, threshold, xlabel)
        elif kind in ("cdf", "outage"):
            level = threshold.levels[0] if threshold else None
            figure = distributions.distribution(results, rows, look, kind == "outage", level)
        else:
            figure = means.means(results, rows, kind == "difference", look, xlabel)
        if note := csi_note(results, rows):
            means.add_note(figure, note, look)
    if path is not None:
        save_figure(figure, path)
    return figure
