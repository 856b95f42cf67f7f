"""What solving returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from fastorch.model.capacity import rates
from fastorch.model.problem import Problem

_DERIVED: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Positions, what to transmit, and what that achieves.

    An unbatched problem's lack the B axis.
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
    """For the whole batch, without any compiling."""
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
    """`[B]`: False where the objective cannot be met. Such a sample is not `converged` either."""
    member_values: Tensor | None = None
    """`[B, S]` on an ensemble, whose mean or quantile is `value`. `rates` and `capacity` are then
    means, and `covariance` and `precoder` have the axis S after B."""
    fresh_value: Tensor | None = None
    """`[B]` on a sampled ensemble: the value on as many members that the method never saw."""
    optimal: Tensor = _DERIVED
    """`[B]`: True where the method has proved that no layout is better."""
    upper_bound: Tensor | None = None
    """`[B]` after `certify`: a value that no layout exceeds."""

    def __post_init__(self) -> None:
        """Without them, the last fields are those of an uplink's sum capacity."""
        if self.value is None:
            object.__setattr__(self, "value", self.capacity)
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.converged))
        if self.optimal is None:
            object.__setattr__(self, "optimal", torch.zeros_like(self.converged))
        if self.rates is None:
            own = rates(
                self.problem, self.positions, self.covariance, bs_positions=self.bs_positions
            )
            object.__setattr__(self, "rates", own.detach())

    @property
    def gap(self) -> Tensor:
        """`[B]`: the most that any layout could add to `value`; 0 where it is `optimal`.

        Unless `certify` has given a bound, each use computes the sharp one.
        """
        if self.optimal.all():
            return torch.zeros_like(self.value)
        bound = (self if self.upper_bound is not None else self.certify()).upper_bound
        assert bound is not None
        return (bound - self.value).clamp_min(0).masked_fill(self.optimal, 0)

    # These reach up to later layers by name and on use, so the model imports none of them.

    def certify(self, kind: str = "sharp") -> Solution:
        """A copy with that kind of `upper_bound`, which `gap`, `save` and `plot` then use."""
        bound = import_module("fastorch.bounds.upper").upper_bound(self.problem, kind)
        return replace(self, upper_bound=bound)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to .npz or .mat; `load_solution` reads them.

        A .csv file gets a table of the positions, rates and values instead, one row an antenna.
        """
        import_module("fastorch.io.solutions").save_solution(self, path)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        sample: int = 0,
        *,
        style: str = "default",
        dpi: int = 150,
    ) -> Any:
        """A Matplotlib figure of one sample's landscape, also saved if given a `path`.

        The `style` "column" fits one column of a paper.
        """
        plot = import_module("fastorch.plots.landscape").plot_solution
        return plot(self, path, sample, style=style, dpi=dpi)

    def __repr__(self) -> str:
        quantity, unit = (
            ("capacity", "bit/s/Hz")
            if self.problem._uplink_capacity
            else self.problem._goal.describe()
        )
        mean = f"{self.value.mean().item():.4f} {unit}".rstrip()
        if self.fresh_value is not None:
            mean += f" ({self.fresh_value.mean().item():.4f} on fresh members)"
        if self.upper_bound is not None:
            mean += f", mean gap={self.gap.mean().item():.4f}"
        if self.optimal.any():
            mean += f", proven optimal={int(self.optimal.sum())}"
        return (
            f"Solution(method={self.method!r}, samples={self.capacity.numel()}, "
            f"mean {quantity}={mean}, "
            f"converged={int(self.converged.sum())}, seconds={self.seconds:.3g})"
        )
