"""A finished study: its numbers and their statistics."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.objectives.capacity import Capacity
from fastorch.objectives.least_power import LeastPower
from fastorch.objectives.registry import OBJECTIVES
from fastorch.studies.analysis.means import Estimate, estimate
from fastorch.studies.run.outcomes import ERROR, INFEASIBLE, NOT_RUN, UNCONVERGED, tally

_BUILT_IN = tuple(kind.quantity for kind in OBJECTIVES.values())


class Row(NamedTuple):
    """One method at one point. Means leave out failed draws, which `failed` counts."""

    point: list[Any]
    method: str
    draws: int
    failed: int
    unconverged: int
    capacity: Estimate
    difference: Estimate
    """The difference from the baseline, paired on the draws that both have."""
    seconds_per_channel: float


@dataclass(frozen=True, eq=False)
class Findings:
    """The data of `Results`, and their statistics. Arrays are indexed by point, method and draw."""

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
    """The configuration, seed and versions, under "outage" any thresholds, and under "csi" what
    `csi_of` gives. "capacity_rates" lists any methods whose kept rates are not their objective's,
    but those of the sum capacity."""
    quantities: list[str] = field(default_factory=list)
    """What the values at each point are; by default the sum capacity."""
    units: list[str] = field(default_factory=list)
    """The unit at each point; by default bit/s/Hz, and empty if the user's function has none."""
    _: KW_ONLY
    signs: list[int] = field(default_factory=list)
    """At each point, 1 if more is better and −1 if less is; by default as the unit suggests."""
    rates: NDArray[np.float64] | None = None
    """`[P, M, D, U]` in bit/s/Hz, if the study keeps them. NaN for bounds, for failures, and past
    a point's own users; so too in the positions."""
    positions: NDArray[np.float64] | None = None
    """`[P, M, D, U, N]` in wavelengths, if kept; with a last axis of 2 if any user has a plane."""
    bs_positions: NDArray[np.float64] | None = None
    """The base station's positions `[P, M, D, antennas]`, like `positions`, if it is fluid."""
    variables: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Each variable's `[P, M, D, *shape]`, if kept."""
    slack: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """Each constraint's `[P, M, D]` or `[P, M, D, K]`, if kept; also where it is not met."""
    history: NDArray[np.float64] | None = None
    """`[P, M, D, T]`, if kept: the value at each iteration, on the problem that the method was
    told. A shorter history repeats its last value, and one is infinite until a layout is feasible.
    NaN for failures and for methods that have none."""

    def __post_init__(self) -> None:
        for name, default in (("quantities", Capacity.quantity), ("units", Capacity.unit)):
            object.__setattr__(self, name, getattr(self, name) or [default] * len(self.points))
        signs = self.signs or [-1 if unit == LeastPower.unit else 1 for unit in self.units]
        object.__setattr__(self, "signs", signs)

    @property
    def value(self) -> NDArray[np.float64]:
        return self.capacity

    def unit_at(self, point: list[Any]) -> str:
        """Return the unit at the point, or where there is none, the function's name."""
        index = self.points.index(point)
        return self.units[index] or self.quantities[index]

    def own_quantity(self, point: list[Any]) -> str:
        """Return the user's name for their objective if they gave it a unit too; else empty."""
        index = self.points.index(point)
        quantity = self.quantities[index]
        return quantity * bool(self.units[index] and not quantity.endswith(_BUILT_IN))

    def style_of(self, row: Row, decimals: int) -> str:
        """Return a format, with more decimals for a small value in a user's unit, such as watts."""
        size = abs(row.capacity.mean)
        small = self.own_quantity(row.point) and 0 < size < 1
        return f".{decimals + (min(-math.floor(math.log10(size)), 15) if small else 0)}f"

    def csi_of(self, point: list[Any], method: str) -> str:
        """What the method's transmissions were made from: "perfect" or "estimate". Empty if it was
        told the truth, or is a bound. `point` is one of `points`, and `method` a label.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 2, "setting": {"gain_error": 0.1}, "methods": ["fixed"]}
            >>> ft.compare(study, mkdtemp()).csi_of([], "fixed")
            'perfect'
        """
        used = self.provenance.get("csi")
        return used[self.points.index(point)][self.methods.index(method)] if used else ""

    def summary(self) -> list[Row]:
        """A row for each point and method. Means leave out failed draws.

        A row has `point`, `method`, `draws`, `failed`, `unconverged` and `seconds_per_channel`; and
        `capacity` and the paired `difference`, each with a `mean` and a 95% `margin`.

        Examples:
            >>> from tempfile import mkdtemp
            >>> study = {"draws": 8, "setting": {"min_spacing": 0.5}, "methods": ["fixed", "auto"]}
            >>> results = ft.compare(study, mkdtemp())
            >>> [(row.method, row.difference.mean > 0) for row in results.summary()]
            [('fixed', False), ('auto', True)]
        """
        rows, base = [], self.methods.index(self.baseline)
        for p, m in np.ndindex(self.seconds.shape):
            values, found = self.capacity[p, m], tally(self.status[p, m])
            draws = len(values) - found[NOT_RUN]
            statistics = estimate(values), estimate(values, self.capacity[p, base])
            counts = draws, found[INFEASIBLE] + found[ERROR], found[UNCONVERGED]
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
        def heading(point: list[Any]) -> str:
            quantity, unit = self.own_quantity(point), self.unit_at(point)
            return f"{quantity} ({unit})" if quantity else unit

        units = set(map(heading, self.points))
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
                *[heading(row.point)] * mixed,
                f"{row.capacity:{self.style_of(row, 3)}}",
                f"{row.difference:+{self.style_of(row, 3)}}",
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
        return aligned(table)


def aligned(table: list[list[str]]) -> str:
    """Return the table as text, with right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in table)
