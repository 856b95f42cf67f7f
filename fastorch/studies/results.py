"""What a study returns, and its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.errors import check_choice
from fastorch.io.files import PathLike
from fastorch.io.store.archives import read_arrays, restore, stored_names, write_arrays
from fastorch.plots.style import Look
from fastorch.studies.analysis.findings import Findings, aligned
from fastorch.studies.analysis.outages import (
    Outage,
    outage,
    outage_rows,
    rates_note,
    read_threshold,
    warn_of_capacity_rates,
)
from fastorch.studies.figures.kinds import KINDS, plot_results, read_extras
from fastorch.studies.output.csi_notes import csi_note
from fastorch.studies.output.latex import latex_table
from fastorch.studies.output.summaries import results_html, results_text
from fastorch.studies.run.outcomes import DETAILS, HISTORY, NAMED
from fastorch.studies.run.redraw import redraw_problem

FORMAT, VERSION = "fastorch-results", 3
_ARRAYS = ("capacity", "status", "seconds", *DETAILS, HISTORY)


@dataclass(frozen=True, eq=False)
class Results(Findings):
    """A finished study. Arrays are indexed by point, method and draw.

    Wherever a name says `capacity`, it holds the objective's value, as `value` does. `print` shows
    the table of means.

    Examples:
        >>> from tempfile import mkdtemp
        >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
        >>> results = ft.compare(study, mkdtemp())
        >>> results.methods, results.value.shape
        (['fixed', 'auto'], (1, 2, 8))
    """

    def problem(
        self,
        point: int = 0,
        draws: int | slice | None = None,
        method: str | None = None,
        *,
        told: bool = False,
        **given: Any,
    ) -> Any:
        """The `Problem` on which a point's draws were scored, so that one can be solved again.

        A study gives each chunk a seed of its own, so a search may then end slightly elsewhere.

        Args:
            point: its index in `points`.
            draws: one index, for an unbatched problem; or a slice within one block of 1,000. By
                default the first block.
            method: a label, whose own `setting` applies. By default the baseline.
            told: return what the method got instead: the estimate's problem, or the `Pilots`.
            **given: after `load_results`, what files do not hold: `file`, and any `objective`,
                `rates`, `channel`, `data` or `subject_to` that was more than a name.

        Raises:
            ValueError: if one of those is needed and missing, or `file` has other channels.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
            >>> results = ft.compare(study, mkdtemp())
            >>> worst = int(results.value[0, 0].argmin())
            >>> again = ft.solve(results.problem(0, worst), "fixed")
            >>> bool(abs(again.value - results.value[0, 0, worst]) < 1e-9)
            True
        """
        return redraw_problem(self, point, draws, method, told, given)

    def outage(self, threshold: float | Sequence[float], threshold_on: str = "value") -> Outage:
        """The probability of a failure or of missing each threshold, with its 95% interval.

        Intervals are Clopper-Pearson's. A user's outage is the mean over the users, but its trials
        are still the draws, because one draw's users may fail together. So where users are
        independent, as in FAMA with rich scattering, the interval is about √U times too wide.

        Args:
            threshold: a number or a list.
            threshold_on: "value", or each user's "rate" in bit/s/Hz or "sinr_db". The last two
                need `rates`, and are NaN for bounds.

        Returns:
            `probability`, `low` and `high`, each `[point, method, threshold]`.

        Warns:
            FastorchWarning: for users' outages, if an objective is a function without `rates`.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
            >>> results = ft.compare(study, mkdtemp())
            >>> results.outage([0, 1000]).probability[0, 0].tolist()
            [0.0, 1.0]
        """
        levels = read_threshold(threshold, threshold_on)
        if levels.by_user:
            warn_of_capacity_rates(self)
        return outage(self, levels)

    def plot(
        self,
        path: PathLike | None = None,
        kind: str = "value",
        *,
        style: str = "default",
        dpi: int = 150,
        math: bool = False,
        threshold: float | Sequence[float] | None = None,
        threshold_on: str = "value",
        xlabel: str | None = None,
        points: Sequence[int] | None = None,
    ) -> Any:
        """A Matplotlib figure of one `kind`.

        - `value`: The means with their intervals, in `capacity.pdf`.
        - `difference`: The paired gain over the baseline. It takes the place of `value`, unless
          both are listed.
        - `time`: Gain against time, both averaged over the sweep. Always written.
        - `cdf`: Each method's distribution without its failed draws: a panel a point, for up to 12
          spread over the sweep.
        - `outage`: The outage with its intervals, on a log scale.
        - `convergence`: The mean of `history` against the iteration, from where every draw has a
          feasible layout, with panels as for `cdf`. A method without one is a level line.

        An outage has a panel for each threshold, up to 12. Without a sweep, the thresholds are its
        x axis. With no threshold, or only one on the value and no sweep, it shows the outage at
        every target. Where none was seen, an arrow points down from the upper limit, which is about
        3.7 / draws. A sweep such as 1, 2, 4, 8 gets a logarithmic axis.

        Args:
            path: also save it there.
            kind: one of the above.
            style: as the key of `compare`, like the next five.
            points: draw only these, by their index in `points`.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
            >>> results = ft.compare(study, mkdtemp())
            >>> results.plot(kind="cdf", style="column").get_figwidth().item()
            3.5
        """
        levels = read_extras([check_choice("kind", kind, KINDS)], threshold, threshold_on, xlabel)
        if levels and levels.by_user:
            warn_of_capacity_rates(self)
        return plot_results(self, path, kind, Look(style, dpi, math), levels, xlabel, points)

    def latex(self, path: PathLike | None = None, *, math: bool = False) -> str:
        """A `tabular` of the means, also saved if given a `path`.

        With `math`, what labels hold between dollar signs is mathematics; all else is escaped.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
            >>> results = ft.compare(study, mkdtemp())
            >>> "tabular" in results.latex()
            True
        """
        return latex_table(self, path, Look(math=math))

    def __repr__(self) -> str:
        return results_text(self)

    def _repr_html_(self) -> str:
        return results_html(self)

    def __str__(self) -> str:
        """The means, and the outages at the study's own thresholds."""
        means = super().__str__()
        if "reading" in self.provenance:
            means += f"\n{self.provenance['reading']}"
        if "csi" in self.provenance:
            means += f"\n{csi_note(self, self.summary())}"
        if (asked := self.provenance.get("outage")) is None:
            return means
        threshold = read_threshold(asked["threshold"], asked["threshold_on"])
        measure = "each user's outage" if threshold.by_user else "outage"
        table = [[*self.parameters, "method", "threshold", measure, "95% interval"]]
        table += [
            [
                *map(str, point),
                method,
                f"{level:g} {unit}",
                f"{share:.3g}",
                f"{low:.3g} to {high:.3g}",
            ]
            for point, method, level, unit, share, low, high in outage_rows(self, threshold)
        ]
        note = rates_note(self) if threshold.by_user else ""
        return f"{means}\n\n{aligned(table)}" + f"\nNote: {note}." * bool(note)


def save_results(results: Results, folder: Path) -> None:
    """Write results.npz, and results.mat, which also has the means and the swept values."""
    about = {name: value for name, value in vars(results).items() if name not in _ARRAYS}
    arrays = {name: array for name in _ARRAYS if (array := getattr(results, name)) is not None}
    for kind in NAMED:  # the header says which array holds each
        about[kind] = stored_names(kind, about[kind])
        arrays |= {key: getattr(results, kind)[name] for name, key in about[kind].items()}
    write_arrays(folder / "results.npz", arrays, FORMAT, VERSION, **about)
    rows = results.summary()
    for_matlab = {
        "mean": np.reshape([row.capacity.mean for row in rows], results.seconds.shape),
        "ci95": np.reshape([row.capacity.margin for row in rows], results.seconds.shape),
        "methods": np.array(results.methods, dtype=object),
    }
    for name, values in zip(results.parameters, zip(*results.points, strict=True), strict=True):
        numeric = all(isinstance(value, int | float) for value in values)
        for_matlab[f"sweep_{name.replace('.', '_')}"] = (
            np.array(values, float) if numeric else np.array(list(map(str, values)), object)
        )
    write_arrays(folder / "results.mat", arrays | for_matlab, FORMAT, VERSION, **about)


def load_results(path: PathLike) -> Results:
    """A study's results, from its folder, its results.npz or its results.mat.

    Raises:
        ValueError: if the file is missing, damaged, or from a later release.

    Examples:
        >>> from tempfile import mkdtemp
        >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
        >>> _ = ft.compare(study, folder := mkdtemp())
        >>> ft.load_results(folder).methods
        ['fixed', 'auto']
    """
    file = Path(path) / "results.npz" if Path(path).is_dir() else path
    arrays = read_arrays(file)
    header = restore(file, arrays, {FORMAT: VERSION})
    values: dict[str, Any] = header | {
        name: arrays[name] for name in _ARRAYS if name in header["arrays"]
    }
    for kind in NAMED:
        values[kind] = {name: arrays[key] for name, key in header.get(kind, {}).items()}
    return Results(
        **{name: values[name] for name in Results.__dataclass_fields__ if name in values}
    )
