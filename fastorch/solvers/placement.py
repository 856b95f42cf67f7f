"""`Placement`, which a solver returns, and the functions that read, split and join placements."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fastorch.geometry import regions
from fastorch.model.descriptions import require_plain
from fastorch.model.evaluation.capacity import read_covariance
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.evaluation.parametrisations import Placed
from fastorch.model.solution import Answer
from fastorch.model.work import Work


@dataclass(frozen=True)
class Placement:
    """A solver's answer for a batch of B samples, which `solve` checks and scores.

    A solver returns one to report more than positions: its convergence, history or a proof.

    Examples:
        >>> def centred(problem):
        ...     layout = ft.Layout(problem)
        ...     points = layout.project(layout.extent / 2).expand(len(problem), -1, -1)
        ...     return ft.Placement(points, iterations=torch.full((len(problem),), 7))
        >>> problem = ft.Problem(ft.random_paths(users=1), ft.FluidArray(1, 3), ft.FixedArray(4))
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
        return answer
    extras: dict[str, Any] = {}
    chosen = answer.variables if isinstance(answer, Answer | Placed) and problem.variables else {}
    if isinstance(answer, Answer):
        if answer.value.numel() == len(problem):
            extras = {n: getattr(answer, n).reshape(-1) for n in ("converged", "iterations")}
        sent = answer.covariance if problem.plain and Work.of(answer.problem).plain else None
        answer = (answer.positions, sent, answer.bs_positions)
    if isinstance(answer, Placed):
        answer = (answer.positions, None, answer.bs_positions)
    parts = answer if isinstance(answer, tuple) else (answer,)
    if not 1 <= len(parts) <= 3:
        raise ValueError("expected positions, or (positions, covariance, bs_positions)")
    positions, covariance, bs_positions = (*parts, None, None)[:3]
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


def _with_values(problem: Work, points: Tensor, chosen: dict[str, Tensor]) -> Tensor:
    """Join the positions and the `chosen` variables into points of the problem's `Space`."""
    values = {}
    for name, value in read_variables(problem, chosen).items():
        variable = problem.variables[name]
        values[name] = value = value.detach().expand(len(problem), *variable.shape)
        if not torch.allclose(
            variable.allowed(value, problem.power, problem.downlink), value, 1e-6, 1e-7
        ):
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
