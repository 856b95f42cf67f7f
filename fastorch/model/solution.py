"""The data of a `Solution`, without its methods. Files and plots need nothing else."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from fastorch.channels.capabilities import has_channel
from fastorch.geometry.variables import in_precision
from fastorch.model.evaluation.capacity import rates
from fastorch.model.problem import Problem
from fastorch.tensors import moved, read_target

_DERIVED: Any = None
"""The default of a field that `Answer.__post_init__` derives from the others."""


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The fields of a `Solution`. For an unbatched problem they lack the B axis.

    Without a channel, `capacity`, `rates`, `covariance` and `precoder` are None, and without users
    so are `positions` and `mask`. An objective with `rates=` gives `rates` and `capacity`, with or
    without a channel, and no `covariance` or `precoder`.
    """

    capacity: Tensor
    """`[B]`, bit/s/Hz: the sum of `rates`."""
    positions: Tensor
    """`[B, U, N]` in wavelengths, ascending; `[B, U, N, 2]` on planes. Padding is 0."""
    covariance: Tensor
    """`[B, U, N, N]`: what each user transmits. On a downlink, that of the dual uplink."""
    converged: Tensor
    """`[B]`: whether the method met its stopping rule. That does not prove a global optimum."""
    iterations: Tensor
    """`[B]`."""
    method: str
    seconds: float
    """The time taken for the whole batch, without any compiling."""
    mask: Tensor
    """`[B, U, N]`: True for a real antenna, False for padding."""
    problem: Problem
    bs_positions: Tensor | None = None
    """`[B, M]` or `[B, M, 2]`, if the base station is fluid."""
    ports: Tensor | None = None
    """`[B, U, N]`, if a user has ports: each antenna's port from 0, or −1 for none."""
    bs_ports: Tensor | None = None
    """`[B, M]`, if the base station has ports."""
    history: Tensor | None = None
    """`[B, T]`: the method's objective step by step, if it keeps one; the last value repeats."""
    info: dict[str, Tensor] = field(default_factory=dict)
    """What else the method reports, each `[B, ...]`."""
    value: Tensor = _DERIVED
    """`[B]`: the objective, in its own unit."""
    rates: Tensor = _DERIVED
    """`[B, U]`, bit/s/Hz: what `covariance` or `precoder` achieves."""
    precoder: Tensor | None = None
    """`[B, U, M, N]` on a downlink: one column a stream, and unused ones zero."""
    feasible: Tensor = _DERIVED
    """`[B]`: False where the objective or a constraint is not met; nor is that `converged`."""
    member_values: Tensor | None = None
    """`[B, S]` on an ensemble, whose mean or quantile is `value`. `rates` and `capacity` are then
    means, and `covariance` and `precoder` have the axis S after B."""
    fresh_value: Tensor | None = None
    """`[B]` on a sampled ensemble: the value on as many members that the method never saw.
    Variables with `per="member"` are optimised anew for those members."""
    optimal: Tensor = _DERIVED
    """`[B]`: True where the method has proved that no layout is better."""
    upper_bound: Tensor | None = None
    """`[B]` after `certify`: a value that no layout exceeds."""
    variables: dict[str, Tensor] = field(default_factory=dict)
    """The value of each of the problem's variables, `[B, *shape]`, or `[B, S, *shape]` if each
    member has its own. Discrete values are exact, so they are never rounded to float32."""
    slack: dict[str, Tensor] = field(default_factory=dict)
    """Each constraint's value by its function's name, `[B]` or `[B, K]`; met at 0 or more."""

    def __post_init__(self) -> None:
        """Fill in omitted fields as for the sum capacity of an uplink."""
        if self.value is None:
            object.__setattr__(self, "value", self.capacity)
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.converged))
        if self.optimal is None:
            object.__setattr__(self, "optimal", torch.zeros_like(self.converged))
        if self.rates is None and has_channel(self.problem.paths):
            user_rates = rates(
                self.problem, self.positions, self.covariance, bs_positions=self.bs_positions
            )
            object.__setattr__(self, "rates", user_rates.detach())

    def to(self, target: Any = None, dtype: torch.dtype | None = None, **named: Any) -> Self:
        """Move it and its problem to another device or precision, as a tensor's `to` does.

        Examples:
            >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
            >>> ft.solve(problem).to(torch.float32).positions.dtype
            torch.float32
        """
        where = read_target(target, dtype, **named)
        fields: dict[str, Any] = {
            name: moved(t, *where) for name, t in vars(self).items() if isinstance(t, Tensor)
        }
        for key in ("info", "slack"):
            fields[key] = {name: moved(t, *where) for name, t in getattr(self, key).items()}
        fields["variables"] = {
            name: moved(in_precision(self.problem.variables[name], t, where[1]), where[0], None)
            for name, t in self.variables.items()
        }
        return replace(self, **fields, problem=self.problem.to(*where))


def gap_to(answer: Answer, bound: Tensor) -> Tensor:
    """`[B]`: how far the answer's value is below `bound`. It is 0 where the answer is optimal."""
    return (bound - answer.value).clamp_min(0).masked_fill(answer.optimal, 0)
