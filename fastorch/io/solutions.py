"""Solutions in and out of .npz and .mat files, each with the problem that it solves."""

import dataclasses
from typing import Any

import torch

from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.io.archives import read_arrays, restore, write_arrays
from fastorch.io.files import PathLike
from fastorch.io.paths import SOLUTION_FORMAT, VERSIONS, paths_from_arrays, paths_to_arrays
from fastorch.model.problem import Problem
from fastorch.model.solution import Solution
from fastorch.objectives.registry import from_record, to_record

_INFO = "info_"


def _describe(array: Array) -> dict[str, Any]:
    return {"fluid": isinstance(array, FluidArray), **vars(array)}


def _rebuild(fluid: bool, **arguments: Any) -> Array:
    return FluidArray(**arguments) if fluid else FixedArray(**arguments)


def save_solution(solution: Solution, path: PathLike) -> None:
    problem = solution.problem
    tensors = {name: t for name, t in vars(solution).items() if isinstance(t, torch.Tensor)}
    tensors |= {_INFO + name: t for name, t in solution.info.items()} | {"snr_db": problem.snr_db}
    write_arrays(
        path,
        {name: t.numpy(force=True) for name, t in tensors.items()} | paths_to_arrays(problem.paths),
        SOLUTION_FORMAT,
        VERSIONS[SOLUTION_FORMAT],
        method=solution.method,
        seconds=solution.seconds,
        objective=to_record(problem._goal),
        downlink=problem.downlink,
        users=[_describe(array) for array in problem.users],
        base_station=_describe(problem.base_station),
    )


def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` or `fastorch solve --out` wrote."""
    arrays = read_arrays(path)
    header = restore(path, arrays, {SOLUTION_FORMAT: VERSIONS[SOLUTION_FORMAT]})
    tensors = {name: torch.from_numpy(arrays[name]) for name in header["arrays"]}
    fields = {field.name for field in dataclasses.fields(Solution)}
    values: dict[str, Any] = {name: t for name, t in tensors.items() if name in fields}
    try:
        users = [_rebuild(**array) for array in header["users"]]
        station = _rebuild(**header["base_station"])
        # Version 1 knew only the sum capacity of an uplink.
        wanted = {
            "objective": from_record(**header.get("objective", {"name": "capacity"})),
            "downlink": header.get("downlink", False),
        }
        return Solution(
            **values,
            method=header["method"],
            seconds=header["seconds"],
            problem=Problem(
                paths_from_arrays(path, arrays), users, station, tensors["snr_db"], **wanted
            ),
            info={n.removeprefix(_INFO): t for n, t in tensors.items() if n.startswith(_INFO)},
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a whole solution: {error}") from error
