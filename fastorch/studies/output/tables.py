"""A study's CSV files."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.files import atomic_write
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.means import pieces
from fastorch.studies.analysis.outages import Threshold, outage_rows
from fastorch.studies.run.outcomes import NOT_RUN, STATUSES, UNCONVERGED

_COUNTS = ("draws", "failed", "unconverged")
_FIGURES = ("mean", "ci95", "difference", "difference_ci95", "seconds_per_channel", "unit")
_OUTAGES = ("threshold_on", "threshold", "unit", "outage", "ci95_low", "ci95_high")
_BLANK = '""'
_LINES = 5000
"""How many lines of samples.csv are formatted at a time."""


def write_tables(results: Findings, folder: Path, threshold: Threshold | None) -> None:
    """Write summary.csv, samples.csv, and with a threshold, outage.csv."""
    named = any(map(results.own_quantity, results.points))
    rows = (
        (
            *r.point,
            *r[1:5],
            *r.capacity,
            *r.difference,
            r.seconds_per_channel,
            results.unit_at(r.point),
            *[results.quantities[results.points.index(r.point)]] * named,
            *_csi(results, r.point, r.method),
        )
        for r in results.summary()
    )
    lead = [*results.parameters, "method"]
    last = ["csi_used" if "csi" in lead else "csi"] * ("csi" in results.provenance)
    figures = [*_FIGURES, *["quantity"] * named]
    _write_csv(folder / "summary.csv", [*lead, *_COUNTS, *figures, *last], map(_line, rows))
    header = [*lead, "draw", "capacity", "status", *last]
    _write_csv(folder / "samples.csv", header, _samples(results))
    if threshold:
        lines = (
            _line([*point, method, threshold.on, *numbers, *_csi(results, point, method)])
            for point, method, *numbers in outage_rows(results, threshold)
        )
        _write_csv(folder / "outage.csv", [*lead, *_OUTAGES, *last], lines)


def _csi(results: Findings, point: Any, method: Any) -> list[str]:
    """Return the row's CSI cell, which exists only if some method is not told the truth."""
    return [results.csi_of(point, method) or "perfect"] if "csi" in results.provenance else []


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe.

    A path table follows `io.store.channels.FORMULA` instead, because reading must undo its rule.
    """
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    text = str(value)
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else text


def _line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerow(map(_cell, cells))
    return text.getvalue()


def _samples(results: Findings) -> Iterator[str]:
    """The lines that `_line` would give, with the user's text quoted only once."""
    for p, m in np.ndindex(results.seconds.shape):
        last = _csi(results, results.points[p], results.methods[m])
        ends = [_line([name, *last]) for name in STATUSES]
        lead = _line([*results.points[p], results.methods[m]]).removesuffix("\r\n")
        parts = (pieces(array[p, m], _LINES) for array in (results.capacity, results.status))
        for index, (values, statuses) in enumerate(zip(*parts, strict=True)):
            draws = enumerate(zip(values.tolist(), statuses.tolist(), strict=True), index * _LINES)
            yield "".join(
                f"{lead},{draw},{value if status <= UNCONVERGED else _BLANK},{ends[status]}"
                for draw, (value, status) in draws
                if status != NOT_RUN
            )


def _write_csv(path: Path, header: list[str], lines: Iterable[str]) -> None:
    with atomic_write(path) as file:
        file.write(_line(header).encode())
        file.writelines(text.encode() for text in lines)
