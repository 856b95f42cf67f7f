"""Writing a solution as a CSV table with one row for each antenna. It is not read back."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.geometry.arrays import parts_of
from fastorch.geometry.beams import is_by_feed
from fastorch.io.files import PathLike, write_bytes
from fastorch.io.store.channels import as_cells
from fastorch.model.problem import has_users
from fastorch.model.solution import Answer
from fastorch.objectives.registry import is_built_in_objective, resolve

_BY_SAMPLE = ("value", "fresh_value", "upper_bound", "converged", "feasible", "optimal")


def save_table(
    solution: Answer,
    path: PathLike,
    samples: Sequence[str] | None = None,
    users: Sequence[str] | None = None,
) -> None:
    """Write the table. `samples` and `users` are labels; by default they count from 0."""
    problem = solution.problem

    def listed(name: str) -> Any:
        tensor: Tensor | None = getattr(solution, name)
        return tensor if tensor is None else (tensor if batched else tensor[None]).tolist()

    batched = problem.paths.batched
    by_sample = {name: column for name in _BY_SAMPLE if (column := listed(name)) is not None}
    if (promised := solution.info.get("promised_value")) is not None:  # it was rescored
        by_sample["promised_value"] = promised.reshape(-1).tolist()
        by_sample["csi"] = ["estimate"] * len(problem)
    goal = resolve(problem.objective)
    if goal is problem.objective and not is_built_in_objective(goal):  # it describes itself
        about = [*as_cells(goal.describe(), 2), goal.sign < 0]
        for name, cell in zip(("quantity", "unit", "minimise"), about, strict=True):
            by_sample[name] = [cell] * len(problem)
    extra, by_user, by_station = _extra_columns(solution)
    by_sample |= extra
    positions, ports, rates = map(listed, ("positions", "ports", "rates"))
    station, station_ports = listed("bs_positions"), listed("bs_ports")
    names = as_cells(users, len(problem.users))
    if rates is not None and not has_users(problem):  # no row is a user's, so they are the sample's
        by_sample |= {f"rate[{u}]": column for u, column in enumerate(zip(*rates, strict=True))}

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [
            "sample",
            "end",
            "user",
            "antenna",
            "x",
            "y",
            "port",
            "rate",
            *by_sample,
            *by_user,
            *by_station,
        ]
    )
    for b, sample in enumerate(as_cells(samples, len(problem))):
        last = [column[b] for column in by_sample.values()]
        for u, array in enumerate(problem.users if has_users(problem) else ()):
            rate = "" if rates is None else rates[b][u]
            for row in _antennas(positions[b][u][: array.antennas], ports and ports[b][u]):
                cells = [column[b][u][row[0]] for column in by_user.values()] + [""] * len(
                    by_station
                )
                writer.writerow([sample, "user", names[u], *row, rate, *last, *cells])
        for row in _antennas(station[b], station_ports and station_ports[b]) if station else ():
            cells = [""] * len(by_user) + [column[b][row[0]] for column in by_station.values()]
            writer.writerow([sample, "base station", "", *row, "", *last, *cells])
        if not (has_users(problem) or station):  # without antennas, a sample has one row
            writer.writerow([sample, *[""] * 7, *last])
    write_bytes(path, text.getvalue().encode())


def _extra_columns(solution: Answer) -> list[dict[str, Any]]:
    """Return the columns of slacks, variables and the base station's array numbers.

    They come in three groups: by sample `[B]`, by user's antenna `[B, U, N]`, and by antenna of a
    fluid base station `[B, M]`.
    """
    problem, fluid = solution.problem, solution.bs_positions is not None
    leads = [(), (len(problem.users), problem.antennas), (problem.base_station.antennas,)]
    columns: list[dict[str, Any]] = [{}, {}, {}]
    if len(parts := parts_of(problem.base_station)) > 1:
        numbers = [number for number, array in enumerate(parts) for _ in range(array.antennas)]
        columns[2]["array"] = [numbers] * len(problem)
    ends = {"users": 1, "base_station": 2 * fluid}
    named = [(f"slack_{name}", tensor, 0) for name, tensor in solution.slack.items()]
    for name, tensor in solution.variables.items():
        variable = problem.variables[name]
        end = 0 if is_by_feed(variable, problem) else ends.get(variable.of or "", 0)
        if variable.per == "member" and member_shape(problem.paths):
            members = tensor.unbind(int(problem.paths.batched))
            named += [(f"variables_{name}_member{s}", t, end) for s, t in enumerate(members)]
        else:
            named.append((f"variables_{name}", tensor, end))
    for name, tensor, end in named if len(problem) else ():
        values = tensor.numpy(force=True).reshape(len(problem), *leads[end], -1)
        for k, column in enumerate(np.moveaxis(values, -1, 0)):
            title = name + f"[{k}]" * (values.shape[-1] > 1)
            sides = (
                {"_re": column.real, "_im": column.imag} if tensor.is_complex() else {"": column}
            )
            columns[end] |= {title + side: part.tolist() for side, part in sides.items()}
    return columns


def _antennas(places: list[Any], ports: list[int] | None) -> Iterator[list[Any]]:
    for n, place in enumerate(places):
        x, y = place if isinstance(place, list) else (place, 0.0)
        yield [n, x, y, ports[n] if ports and ports[n] >= 0 else ""]
