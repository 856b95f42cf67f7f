"""`Placement`, which a solver returns, and the functions that read, split and join placements."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.geometry import regions
from fastorch.geometry.variables import keeps_limits, value_shape
from fastorch.model.descriptions import require_plain
from fastorch.model.evaluation.capacity import read_covariance
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.solution import Answer
from fastorch.model.work import Work
from fastorch.tensors import widen


@dataclass(frozen=True)
class Placement:
    """A solver's answer for a batch of B samples, which `solve` checks and scores.

    A solver returns one to report more than positions: its convergence, history or a proof.

    Examples:
        >>> def centred(problem):
        ...     layout = ft.Layout(problem)
        ...     points = layout.project(layout.extent / 2).expand(len(problem), -1, -1)
        ...     return ft.Placement(points, iterations=torch.full((len(problem),), 7))
        >>> fluid = ft.FluidArray(1, size=3)
        >>> problem = ft.Problem(ft.random_paths(users=1), fluid, ft.FixedArray(4))
        >>> solution = ft.solve(problem, centred)
        >>> solution.positions.tolist(), solution.iterations.item()
        ([[1.5]], 7)
    """

    points: Tensor
    """`Layout` points `[B, A, 2]`, in any order within each array. A method that also
    chooses the variables gives points of the problem's `Space`."""
    covariance: Tensor | None = None
    """`[B, U, N, N]` in the order of `points`. None means water-filled. Only for the sum
    capacity of an uplink: other objectives choose their own."""
    converged: Tensor | None = None
    """`[B]`. None means that all samples converged."""
    iterations: Tensor | None = None
    """`[B]`. None means 0."""
    history: Tensor | None = None
    """`[B, T]`. A sample that stops early repeats its last value."""
    info: dict[str, Tensor] = field(default_factory=dict)
    """Further figures, each `[B, ...]`; those that are `[B, T]` are joined as `history` is."""
    optimal: Tensor | None = None
    """`[B]`: whether the points are proven to be the best. None means that none is."""

    @classmethod
    def proven(cls, points: Tensor, **others: Any) -> "Placement":
        """A placement in which every sample is marked `optimal`."""
        return cls(points, optimal=torch.ones_like(points[:, 0, 0], dtype=torch.bool), **others)


def read_placement(problem: Work, answer: Any) -> Placement:
    """Read the user's answer, which is a `Solution`, `feasible`'s result, positions or a tuple.

    The tuple is (positions, covariance) or (positions, covariance, bs_positions).
    """
    if isinstance(answer, Placement):
        history = _read_history(problem, answer.history)
        return replace(answer, points=_read_points(problem, answer.points), history=history)
    extras: dict[str, Any] = {}
    chosen = answer.variables if isinstance(answer, Answer | Placed) and problem.variables else {}
    if isinstance(answer, Answer):
        if answer.value.numel() == len(problem):
            extras = {n: getattr(answer, n).reshape(-1) for n in ("converged", "iterations")}
            history = answer.history
            if history is not None and not answer.problem.paths.batched:
                history = history[None]
            extras["history"] = _read_history(problem, history)
        sent = answer.covariance if problem.plain and Work.of(answer.problem).plain else None
        answer = (answer.positions, sent, answer.bs_positions)
    if isinstance(answer, Placed):
        answer = (answer.positions, None, answer.bs_positions)
    parts = answer if isinstance(answer, tuple) else (answer,)
    if not 1 <= len(parts) <= 3:
        raise ValueError("expected positions, or (positions, covariance, bs_positions)")
    positions, covariance, bs_positions = (*parts, None, None)[:3]
    if bs_positions is None and problem.layout.fluid_base_station:
        users = "positions" if any(problem.layout.regions[: len(problem.users)]) else "None"
        raise ValueError(
            "bs_positions is needed, because base_station is a FluidArray, and positions alone are "
            f"read as the users'; return ({users}, None, bs_positions), or "
            f"feasible(problem, {users}, bs_positions)"
        )
    points = problem.layout.join(*read_positions(problem, positions, bs_positions))
    if covariance is not None:
        require_plain(problem, "a solver's own covariance", "return None in its place")
    covariance = read_covariance(problem, covariance)
    for name, tensor, axes in (("positions", points, 2), ("covariance", covariance, 3)):
        if tensor is not None and tensor.shape[:-axes] not in ((), (1,), (len(problem),)):
            batch = list(tensor.shape[:-axes])
            raise ValueError(
                f"{name} has batch shape {batch}, but there are {len(problem)} samples"
            )
    if covariance is not None:
        covariance = covariance.detach().expand(len(problem), -1, -1, -1)
    points = points.detach().expand(len(problem), -1, -1)
    return Placement(
        _with_values(problem, points, chosen) if chosen else points, covariance, **extras
    )


def _read_points(problem: Work, points: Any) -> Tensor:
    """The points of the user's `Placement`, `[B, A, 2]`, if they have such a shape."""
    layout, shape = problem.layout, list(getattr(points, "shape", ()))
    if isinstance(points, Tensor) and shape[:-2] in ([], [1], [len(problem)]) and shape[1:]:
        points = widen(points).expand(len(problem), -1, -1)
        if not problem.has_users and shape[-2:] == [layout.count - 1, 2]:
            return torch.nn.functional.pad(points, (0, 0, 1, 0))  # the placeholder for users
        if shape[-1] == 2 and (shape[-2] == layout.count or shape[-2] == problem.space().count):
            return points
    found = f"has shape {shape}" if isinstance(points, Tensor) else f"is a {type(points).__name__}"
    order = "each user's antennas, even those that stand still"
    order += ", and then the base station's" * layout.fluid_base_station
    raise ValueError(
        f"Placement.points {found}; it must be a tensor [B, A, 2], here "
        f"{[len(problem), layout.count, 2]}, with {order}. Start from a copy of "
        "Layout(problem).spread, or return feasible(problem, positions, bs_positions)"
    )


def _read_history(problem: Work, history: Any) -> Tensor | None:
    """The user's history as a tensor `[B, T]`. It may be infinite, but not NaN."""
    if history is None:
        return None
    wanted = f"a tensor [B, T] of each sample's value at each step, and here B is {len(problem)}"
    if not isinstance(history, Tensor | np.ndarray):
        raise ValueError(
            f"history is a {type(history).__name__}; it must be {wanted}. For a list of steps, "
            "use torch.stack(steps, 1)"
        )
    history = torch.as_tensor(history.copy() if isinstance(history, np.ndarray) else history)
    if history.ndim != 2 or len(history) != len(problem) or not history.shape[1]:
        raise ValueError(f"history has shape {list(history.shape)}; it must be {wanted}")
    if history.is_complex() or history.isnan().any():
        raise ValueError(f"history holds NaN or complex numbers; it must be {wanted}")
    return history.detach().to(problem.paths.device, torch.float64)


def _with_values(problem: Work, points: Tensor, chosen: dict[str, Tensor]) -> Tensor:
    """Join the positions and the `chosen` variables into points of the problem's `Space`."""
    values = {}
    for name, value in read_variables(problem, chosen, raw=True).items():
        variable = problem.variables[name]
        shape = value_shape(variable, member_shape(problem.paths))
        if (batch := list(value.shape[: -len(shape) or None])) not in ([], [1], [len(problem)]):
            raise ValueError(
                f"variable {name!r} has batch shape {batch}, but there are {len(problem)} samples"
            )
        values[name] = value = value.detach().expand(len(problem), *shape)
        if not keeps_limits(variable, value, problem.power, problem.downlink):
            raise ValueError(
                f"variable {name!r} does not keep the limits of {variable}; see feasible"
            )
    return problem.space().join(points, values, problem.power)


def split(problem: Work, points: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Split points of the problem's `Space` into positions `[B, A, 2]` and the variables."""
    if not problem.variables:
        return points, {}
    values = problem.space().values(points, problem.power)
    return points[:, : problem.layout.count], values


def port_numbers(problem: Work, points: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """The users' and the base station's port numbers, or None for an end that has no ports."""
    layout = problem.layout
    has_ports = [bool(region and region.ports) for region in layout.regions]
    if not any(has_ports):
        return None, None
    numbers = torch.full(points.shape[:-1], -1, device=points.device)
    for region, part in layout.fluid():
        if region.ports:
            numbers[:, part] = regions.port_numbers(region, points[:, part])
    users, base_station = layout.ends(numbers[..., None] + 1)
    return (
        users[..., 0] - 1 if any(has_ports[: len(problem.users)]) else None,
        base_station[..., 0] - 1
        if base_station is not None and any(has_ports[len(problem.users) :])
        else None,
    )


def concatenate(tensors: list[Tensor]) -> Tensor:
    """Join chunks along the batch; a history shorter than the longest repeats its last value."""
    if tensors[0].ndim == 2:
        steps = torch.arange(max(t.shape[1] for t in tensors), device=tensors[0].device)
        tensors = [t[:, steps.clamp_max(t.shape[1] - 1)] for t in tensors]
    return torch.cat(tensors)


def join(parts: list[Placement]) -> Placement:
    """Join the answers for consecutive chunks into one."""
    if len(parts) == 1:
        return parts[0]
    names = [n for n, value in vars(parts[0]).items() if isinstance(value, Tensor)]
    return Placement(
        **{name: concatenate([getattr(part, name) for part in parts]) for name in names},
        info={name: concatenate([part.info[name] for part in parts]) for name in parts[0].info},
    )


def replaced(whole: Placement, rows: Tensor, part: Placement) -> Placement:
    """`whole` with the answers `part` in these `rows`. A field that `part` lacks is 0 in them."""
    order = torch.arange(len(whole.points), device=rows.device)
    order[rows] = len(order) + torch.arange(len(rows), device=rows.device)
    fields: dict[str, Any] = {}
    for name, old in vars(whole).items():
        if isinstance(old, Tensor):
            new = getattr(part, name)
            new = torch.zeros_like(old[rows]) if new is None else new
            fields[name] = concatenate([old, new])[order]
    return Placement(**fields)
