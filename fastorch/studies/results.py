"""What a study returns, and its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.archives import read_arrays, restore, write_arrays
from fastorch.io.files import PathLike
from fastorch.plots.style import Look
from fastorch.studies.findings import Findings
from fastorch.studies.latex import latex_table
from fastorch.studies.outcomes import DETAILS
from fastorch.studies.plotting import plot_results

FORMAT, VERSION = "fastorch-results", 3
_ARRAYS = ("capacity", "status", "seconds", *DETAILS)


@dataclass(frozen=True, eq=False)
class Results(Findings):
    """A finished study. Arrays are indexed by point, method and draw."""

    def plot(
        self,
        path: PathLike | None = None,
        kind: str = "value",
        *,
        style: str = "default",
        dpi: int = 150,
        math: bool = False,
        threshold: float | None = None,
        xlabel: str | None = None,
        points: Sequence[int] | None = None,
    ) -> Any:
        """A Matplotlib figure, also saved if given a `path`.

        Args:
            kind: "value", "difference", "time", "cdf" or "outage".
            style, dpi, math, threshold, xlabel: as the study's keys in docs/studies.md.
            points: draw only these, by their index in `points`.
        """
        return plot_results(self, path, kind, Look(style, dpi, math), threshold, xlabel, points)

    def latex(self, path: PathLike | None = None, *, math: bool = False) -> str:
        """A `tabular` of the means, also saved if given a `path`. With `math`, what labels hold
        between dollar signs is mathematics; all else is escaped."""
        return latex_table(self, path, Look(math=math))


def save_results(results: Results, folder: Path) -> None:
    about = {name: value for name, value in vars(results).items() if name not in _ARRAYS}
    arrays = {name: own for name in _ARRAYS if (own := getattr(results, name)) is not None}
    write_arrays(folder / "results.npz", arrays, FORMAT, VERSION, **about)
    rows = results.summary()
    for_matlab = {
        "mean": np.reshape([row.capacity.mean for row in rows], results.seconds.shape),
        "ci95": np.reshape([row.capacity.margin for row in rows], results.seconds.shape),
        "methods": np.array(results.methods, dtype=object),
    }
    for name, values in zip(results.parameters, zip(*results.points, strict=True), strict=True):
        numeric = all(isinstance(value, int | float) for value in values)
        for_matlab[f"sweep_{name}"] = (
            np.array(values, float) if numeric else np.array(list(map(str, values)), object)
        )
    write_arrays(folder / "results.mat", arrays | for_matlab, FORMAT, VERSION, **about)


def load_results(path: PathLike) -> Results:
    """A study's results, from its folder, its results.npz or its results.mat."""
    file = Path(path) / "results.npz" if Path(path).is_dir() else path
    arrays = read_arrays(file)
    header = restore(file, arrays, {FORMAT: VERSION})
    values: dict[str, Any] = header | {
        name: arrays[name] for name in _ARRAYS if name in header["arrays"]
    }
    return Results(
        **{name: values[name] for name in Results.__dataclass_fields__ if name in values}
    )
