"""A study's CSV files."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastorch.io.files import atomic_write
from fastorch.studies.findings import Findings
from fastorch.studies.outcomes import NOT_RUN, STATUSES, UNCONVERGED

_COUNTS = ("draws", "failed", "unconverged")
_FIGURES = ("mean", "ci95", "difference", "difference_ci95", "seconds_per_channel", "unit")


def write_tables(results: Findings, folder: Path) -> None:
    rows = (
        (
            *r.point,
            *r[1:5],
            *r.capacity,
            *r.difference,
            r.seconds_per_channel,
            results.unit_at(r.point),
        )
        for r in results.summary()
    )
    lead = [*results.parameters, "method"]
    _write_csv(folder / "summary.csv", [*lead, *_COUNTS, *_FIGURES], (map(_cell, r) for r in rows))
    _write_csv(folder / "samples.csv", [*lead, "draw", "capacity", "status"], _samples(results))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe.

    A path table has a rule of its own, `io.paths.FORMULA`, because it must be undone on reading.
    """
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    text = str(value)
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else text


def _samples(results: Findings) -> Iterator[tuple[Any, ...]]:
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
