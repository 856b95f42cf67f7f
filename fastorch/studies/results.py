"""A finished study: its numbers, their statistics, and their files."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from fastorch.io.archives import read_arrays, restore, write_arrays
from fastorch.io.files import PathLike, atomic_write
from fastorch.objectives.capacity import Capacity
from fastorch.studies.tasks import ERROR, INFEASIBLE, NOT_RUN, STATUSES, UNCONVERGED

FORMAT, VERSION = "fastorch-results", 2
_ARRAYS = ("capacity", "status", "seconds")


class Estimate(NamedTuple):
    mean: float
    margin: float
    """Half the width of the 95% confidence interval (Student's t); NaN below two samples."""

    def __format__(self, style: str) -> str:
        if math.isnan(self.mean):
            return "-"
        style = style.replace(".", "z.")  # no "-0.00"
        return f"{self.mean:{style}}" + (
            "" if math.isnan(self.margin) else f" ± {self.margin:{style.lstrip('+')}}"
        )


def estimate(values: NDArray[np.float64]) -> Estimate:
    """Of the values that are not NaN."""
    values = values[~np.isnan(values)]
    count = len(values)
    margin = stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5 if count > 1 else math.nan
    return Estimate(float(values.mean()) if count else math.nan, float(margin))


class Row(NamedTuple):
    """One method at one point. Means leave out failed draws, which `failed` counts."""

    point: list[Any]
    method: str
    draws: int
    failed: int
    unconverged: int
    capacity: Estimate
    difference: Estimate
    """From the baseline, paired on the draws that both have."""
    seconds_per_channel: float


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays are indexed by point, method and draw."""

    title: str
    parameters: list[str]
    points: list[list[Any]]
    """Each point's value of each swept parameter."""
    methods: list[str]
    bounds: list[str]
    """Those of `methods` that are bounds or approximations."""
    baseline: str
    capacity: NDArray[np.float64]
    """`[P, M, D]`: the objective's value, also called `value`; NaN unless `status` is 0 or 1."""
    status: NDArray[np.int8]
    """`[P, M, D]`: 0 ok, 1 unconverged, 2 infeasible, 3 error, 4 not run."""
    seconds: NDArray[np.float64]
    """`[P, M]`: each method's own time, over all its draws."""
    messages: list[str]
    """The first errors and warnings of each method."""
    provenance: dict[str, Any]
    """The configuration, seed and versions."""
    quantities: list[str] = field(default_factory=list)
    """What the values at each point are; by default the sum capacity."""
    units: list[str] = field(default_factory=list)
    """Their unit at each point; by default bit/s/Hz, and empty for a caller's function."""

    def __post_init__(self) -> None:
        for name, default in (("quantities", Capacity.quantity), ("units", Capacity.unit)):
            object.__setattr__(self, name, getattr(self, name) or [default] * len(self.points))

    @property
    def value(self) -> NDArray[np.float64]:
        return self.capacity

    def unit_at(self, point: list[Any]) -> str:
        """The unit, or where there is none, the function's name."""
        index = self.points.index(point)
        return self.units[index] or self.quantities[index]

    def summary(self) -> list[Row]:
        rows, base = [], self.methods.index(self.baseline)
        for p, m in np.ndindex(self.seconds.shape):
            status, values = self.status[p, m], self.capacity[p, m]
            draws = int((status != NOT_RUN).sum())
            failed = int(np.isin(status, (INFEASIBLE, ERROR)).sum())
            statistics = estimate(values), estimate(values - self.capacity[p, base])
            counts = draws, failed, int((status == UNCONVERGED).sum())
            rows.append(
                Row(
                    self.points[p],
                    self.methods[m],
                    *counts,
                    *statistics,
                    float(self.seconds[p, m]) / draws,
                )
            )
        return rows

    def __str__(self) -> str:
        units = {self.unit_at(point) for point in self.points}
        mixed = len(units) > 1
        table = [
            [
                *self.parameters,
                "method",
                *(["unit", "value"] if mixed else units),
                f"over {self.baseline}",
                "ms each",
                "draws",
                "failed",
                "unconverged",
            ]
        ]
        for row in self.summary():
            numbers = (
                *[self.unit_at(row.point)] * mixed,
                f"{row.capacity:.3f}",
                f"{row.difference:+.3f}",
                f"{row.seconds_per_channel * 1e3:.3f}",
            )
            table.append(
                [
                    *map(
                        str,
                        (*row.point, row.method, *numbers, row.draws, row.failed, row.unconverged),
                    )
                ]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in table)


def save_results(results: Results, folder: Path) -> None:
    about = {name: value for name, value in vars(results).items() if name not in _ARRAYS}
    arrays = {name: getattr(results, name) for name in _ARRAYS}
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

    names = [
        "draws",
        "failed",
        "unconverged",
        "mean",
        "ci95",
        "difference",
        "difference_ci95",
        "seconds_per_channel",
        "unit",
    ]
    _write_csv(
        folder / "summary.csv",
        [*results.parameters, "method", *names],
        (
            [
                *map(
                    _cell,
                    (
                        *r.point,
                        *r[1:5],
                        *r.capacity,
                        *r.difference,
                        r.seconds_per_channel,
                        results.unit_at(r.point),
                    ),
                )
            ]
            for r in rows
        ),
    )
    _write_csv(
        folder / "samples.csv",
        [*results.parameters, "method", "draw", "capacity", "status"],
        _samples(results),
    )


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    text = str(value)
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else text


def _samples(results: Results) -> Iterator[tuple[Any, ...]]:
    for p, m in np.ndindex(results.seconds.shape):
        lead = [_cell(value) for value in (*results.points[p], results.methods[m])]
        values, statuses = results.capacity[p, m].tolist(), results.status[p, m].tolist()
        for draw, value, status in zip(itertools.count(), values, statuses):
            if status != NOT_RUN:
                yield (*lead, draw, "" if status > UNCONVERGED else value, STATUSES[status])


def _write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        try:
            csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
                itertools.chain([header], rows)
            )
        finally:
            text.detach()


def load_results(path: PathLike) -> Results:
    """A study's results, from its folder, its results.npz or its results.mat."""
    file = Path(path) / "results.npz" if Path(path).is_dir() else path
    arrays = read_arrays(file)
    header = restore(file, arrays, {FORMAT: VERSION})
    values: dict[str, Any] = header | {name: arrays[name] for name in _ARRAYS}
    return Results(
        **{name: values[name] for name in Results.__dataclass_fields__ if name in values}
    )
