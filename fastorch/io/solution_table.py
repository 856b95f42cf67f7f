"""A solution as a table for a spreadsheet: one row an antenna. It is not read back."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from fastorch.io.files import PathLike, write_bytes
from fastorch.io.paths import as_cells
from fastorch.model.solution import Answer

_BY_SAMPLE = ("value", "fresh_value", "upper_bound", "converged", "feasible", "optimal")


def save_table(
    solution: Answer,
    path: PathLike,
    samples: Sequence[str] | None = None,
    users: Sequence[str] | None = None,
) -> None:
    """`samples` and `users` are their labels; by default they count from 0."""
    problem = solution.problem

    def listed(name: str) -> Any:
        tensor: Tensor | None = getattr(solution, name)
        return tensor if tensor is None else (tensor if batched else tensor[None]).tolist()

    batched = problem.paths.batched
    by_sample = {name: own for name in _BY_SAMPLE if (own := listed(name)) is not None}
    if (promised := solution.info.get("promised_value")) is not None:  # it was rescored
        by_sample["promised_value"] = promised.reshape(-1).tolist()
        by_sample["csi"] = ["estimate"] * len(problem)
    positions, ports, rates = map(listed, ("positions", "ports", "rates"))
    station, station_ports = listed("bs_positions"), listed("bs_ports")
    names = as_cells(users, len(problem.users))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["sample", "end", "user", "antenna", "x", "y", "port", "rate", *by_sample])
    for b, sample in enumerate(as_cells(samples, len(problem))):
        last = [own[b] for own in by_sample.values()]
        for u, array in enumerate(problem.users):
            for row in _antennas(positions[b][u][: array.antennas], ports and ports[b][u]):
                writer.writerow([sample, "user", names[u], *row, rates[b][u], *last])
        for row in _antennas(station[b], station_ports and station_ports[b]) if station else ():
            writer.writerow([sample, "base station", "", *row, "", *last])
    write_bytes(path, text.getvalue().encode())


def _antennas(places: list[Any], ports: list[int] | None) -> Iterator[list[Any]]:
    for n, place in enumerate(places):
        x, y = place if isinstance(place, list) else (place, 0.0)
        yield [n, x, y, ports[n] if ports and ports[n] >= 0 else ""]
