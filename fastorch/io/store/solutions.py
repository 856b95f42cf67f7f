"""Solutions in and out of .npz and .mat files, each with the problem that it solves.

The user's functions are stored by name alone, and come back as `Absent`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import torch

from fastorch.calls import Absent, name_of
from fastorch.channels.capabilities import has_channel
from fastorch.geometry.arrays import Array, FixedArray, FluidArray, parts_of
from fastorch.geometry.coupling import Coupling
from fastorch.geometry.variable_records import variable_from, variable_table
from fastorch.io.files import PathLike, check_suffix
from fastorch.io.store.archives import read_arrays, restore, write_arrays
from fastorch.io.store.channels import PATHS_SUFFIXES, SOLUTION_FORMAT, VERSIONS
from fastorch.io.store.solution_channels import pack, pack_channel, unpack, unpack_channel
from fastorch.io.store.solution_table import save_table
from fastorch.model.problem import Problem, has_base_station, has_users
from fastorch.model.solution import Answer
from fastorch.objectives.base import states_rates
from fastorch.objectives.registry import from_record, resolve, to_record

Kind = TypeVar("Kind", bound=Answer)
_INFO = "info_"
_FIELDS = {field.name for field in dataclasses.fields(Answer)}


def _describe(array: Array) -> dict[str, Any]:
    efficiency = array.coupling and array.coupling.efficiency
    return {"fluid": isinstance(array, FluidArray), **vars(array), "coupling": efficiency}


def _rebuild(fluid: bool, coupling: float | None = None, **arguments: Any) -> Array:
    arguments["coupling"] = None if coupling is None else Coupling(coupling)
    return FluidArray(**arguments) if fluid else FixedArray(**arguments)


def _rebuild_end(described: Any) -> list[Array] | None:
    """The arrays of the users or of the base station, or None if the problem has no such end."""
    if described is None:
        return None
    return [
        _rebuild(**part) for part in (described if isinstance(described, list) else [described])
    ]


def save_solution(
    solution: Answer,
    path: PathLike,
    samples: Sequence[str] | None = None,
    users: Sequence[str] | None = None,
) -> None:
    """Write a solution to .npz, .mat or .csv. Only a .csv table gets the labels."""
    if check_suffix("the output file", path, PATHS_SUFFIXES) == ".csv":
        save_table(solution, path, samples, users)
        return
    problem = solution.problem
    tensors = {name: t for name, t in vars(solution).items() if isinstance(t, torch.Tensor)}
    tensors |= {_INFO + name: t for name, t in solution.info.items()} | {"snr_db": problem.snr_db}
    arrays = {name: t.numpy(force=True) for name, t in tensors.items()}
    named = {"variables": solution.variables, "slack": solution.slack, "data": problem.data}
    about = {key: pack(arrays, key, group) for key, group in named.items()}
    about |= pack_channel(arrays, problem.paths)
    station = [*map(_describe, parts_of(problem.base_station))]
    write_arrays(
        path,
        arrays,
        SOLUTION_FORMAT,
        VERSIONS[SOLUTION_FORMAT],
        method=solution.method,
        seconds=solution.seconds,
        objective=to_record(resolve(problem.objective)),
        downlink=problem.downlink,
        users=[_describe(array) for array in problem.users] if has_users(problem) else None,
        base_station=(station if station[1:] else station[0])
        if has_base_station(problem)
        else None,
        kinds={name: variable_table(variable) for name, variable in problem.variables.items()},
        subject_to=[*map(name_of, problem.subject_to)],
        **about,
    )


def _left_out(problem: Problem) -> list[str]:
    """The fields that a solution must be given, but that may be None for this problem."""
    names = [] if has_channel(problem.paths) else ["capacity", "covariance"]
    names += ["covariance"] * states_rates(resolve(problem.objective))
    return names + ["positions", "mask"] * (not has_users(problem))


def read_solution(path: PathLike, kind: type[Kind]) -> Kind:
    """Read a solution and its problem from .npz or .mat, as an instance of `kind`."""
    arrays = read_arrays(path)
    header = restore(path, arrays, {SOLUTION_FORMAT: VERSIONS[SOLUTION_FORMAT]})
    tensors = {name: torch.from_numpy(arrays[name]) for name in header["arrays"]}
    values: dict[str, Any] = {name: t for name, t in tensors.items() if name in _FIELDS}
    try:
        users, station = map(_rebuild_end, (header["users"], header["base_station"]))
        # Version 1 had only the sum capacity of an uplink, and version 3 had no user models.
        wanted = {
            "objective": from_record(**header.get("objective", {"name": "capacity"})),
            "downlink": header.get("downlink", False),
            "variables": {n: variable_from(n, v, {}) for n, v in header.get("kinds", {}).items()},
            "subject_to": [Absent(str(name)) for name in header.get("subject_to", ())],
            "data": unpack(arrays, header.get("data", {})),
        }
        paths = unpack_channel(path, {n: a for n, a in arrays.items() if n not in values}, header)
        problem = Problem(paths, users, station, tensors["snr_db"], **wanted)
        return kind(
            **dict.fromkeys(_left_out(problem)) | values,
            method=header["method"],
            seconds=header["seconds"],
            problem=problem,
            info={n.removeprefix(_INFO): t for n, t in tensors.items() if n.startswith(_INFO)},
            variables=unpack(arrays, header.get("variables", {})),
            slack=unpack(arrays, header.get("slack", {})),
        )
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a whole solution: {error}") from error
