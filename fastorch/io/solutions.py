"""Solutions in and out of .npz and .mat files, each with the problem that it solves."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import torch

from fastorch.channels.ensemble import Ensemble
from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.geometry.arrays import Array, FixedArray, FluidArray
from fastorch.geometry.coupling import Coupling
from fastorch.io.archives import Arrays, read_arrays, restore, write_arrays
from fastorch.io.files import PathLike, check_suffix
from fastorch.io.paths import (
    PATHS_SUFFIXES,
    SOLUTION_FORMAT,
    VERSIONS,
    from_arrays,
    paths_to_arrays,
)
from fastorch.io.ports import PLACES
from fastorch.io.solution_table import save_table
from fastorch.model.problem import Problem
from fastorch.model.solution import Answer
from fastorch.objectives.registry import from_record, resolve, to_record

Kind = TypeVar("Kind", bound=Answer)
_INFO, _MEMBER, _FRESH = "info_", "member_", "fresh_"
_FIELDS = {field.name for field in dataclasses.fields(Answer)}


def _describe(array: Array) -> dict[str, Any]:
    efficiency = array.coupling and array.coupling.efficiency
    return {"fluid": isinstance(array, FluidArray), **vars(array), "coupling": efficiency}


def _rebuild(fluid: bool, coupling: float | None = None, **arguments: Any) -> Array:
    arguments["coupling"] = None if coupling is None else Coupling(coupling)
    return FluidArray(**arguments) if fluid else FixedArray(**arguments)


def _channel_arrays(channel: Any) -> Arrays:
    if type(channel).matrix not in (Paths.matrix, PortChannels.matrix):
        raise ValueError(
            f"an .npz or .mat file holds Paths or PortChannels, and could not rebuild a "
            f"{type(channel).__name__}; save the positions as .csv"
        )
    return paths_to_arrays(channel)


def _ensemble_arrays(ensemble: Ensemble, prefix: str = _MEMBER) -> Arrays:
    """Each `[B, S, ...]`, but for the places that all members share."""
    flat = _channel_arrays(ensemble._flat)
    if ensemble._stretch is not None:
        flat["stretch"] = ensemble._stretch.numpy(force=True)
    lead = len(ensemble), ensemble._count
    arrays = {
        prefix + name: a if name in PLACES else a.reshape(*lead, *a.shape[1:])
        for name, a in flat.items()
    }
    return arrays | ({} if ensemble._fresh is None else _ensemble_arrays(ensemble._fresh, _FRESH))


def _read_ensemble(
    path: PathLike, arrays: Arrays, quantile: float | None, batched: bool, prefix: str = _MEMBER
) -> Ensemble:
    own = {
        n.removeprefix(prefix): a
        for n, a in arrays.items()
        if n.startswith(prefix) and n not in _FIELDS
    }
    flat = {name: a if name in PLACES else a.reshape(-1, *a.shape[2:]) for name, a in own.items()}
    ensemble = Ensemble([from_arrays(path, flat)], quantile)
    ensemble._count, ensemble._batched = own["H" if "H" in own else "gain"].shape[1], batched
    ensemble._stretch = torch.from_numpy(flat["stretch"]) if "stretch" in flat else None
    if prefix == _MEMBER and {_FRESH + "gain", _FRESH + "H"} & set(arrays):
        ensemble._fresh = _read_ensemble(path, arrays, quantile, batched, _FRESH)
    return ensemble


def save_solution(
    solution: Answer,
    path: PathLike,
    samples: Sequence[str] | None = None,
    users: Sequence[str] | None = None,
) -> None:
    """The labels of `samples` and `users` go into a .csv table."""
    if check_suffix("the output file", path, PATHS_SUFFIXES) == ".csv":
        save_table(solution, path, samples, users)
        return
    problem = solution.problem
    tensors = {name: t for name, t in vars(solution).items() if isinstance(t, torch.Tensor)}
    tensors |= {_INFO + name: t for name, t in solution.info.items()} | {"snr_db": problem.snr_db}
    ensemble = problem.paths if isinstance(problem.paths, Ensemble) else None
    channels = _channel_arrays(problem.paths) if ensemble is None else _ensemble_arrays(ensemble)
    write_arrays(
        path,
        {name: t.numpy(force=True) for name, t in tensors.items()} | channels,
        SOLUTION_FORMAT,
        VERSIONS[SOLUTION_FORMAT],
        method=solution.method,
        seconds=solution.seconds,
        objective=to_record(resolve(problem.objective)),
        downlink=problem.downlink,
        ensemble=None
        if ensemble is None
        else {"quantile": ensemble.quantile, "batched": ensemble.batched},
        users=[_describe(array) for array in problem.users],
        base_station=_describe(problem.base_station),
    )


def read_solution(path: PathLike, kind: type[Kind]) -> Kind:
    arrays = read_arrays(path)
    header = restore(path, arrays, {SOLUTION_FORMAT: VERSIONS[SOLUTION_FORMAT]})
    tensors = {name: torch.from_numpy(arrays[name]) for name in header["arrays"]}
    values: dict[str, Any] = {name: t for name, t in tensors.items() if name in _FIELDS}
    try:
        users = [_rebuild(**array) for array in header["users"]]
        station = _rebuild(**header["base_station"])
        # Version 1 knew only the sum capacity of an uplink.
        wanted = {
            "objective": from_record(**header.get("objective", {"name": "capacity"})),
            "downlink": header.get("downlink", False),
        }
        about = header.get("ensemble")
        paths = _read_ensemble(path, arrays, **about) if about else from_arrays(path, arrays)
        return kind(
            **values,
            method=header["method"],
            seconds=header["seconds"],
            problem=Problem(paths, users, station, tensors["snr_db"], **wanted),
            info={n.removeprefix(_INFO): t for n, t in tensors.items() if n.startswith(_INFO)},
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a whole solution: {error}") from error
