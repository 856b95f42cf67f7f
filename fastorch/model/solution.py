"""What solving returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from torch import Tensor

from fastorch.model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Positions, covariances and their capacity. An unbatched problem's lack the B axis."""

    capacity: Tensor
    """`[B]`, bit/s/Hz."""
    positions: Tensor
    """`[B, U, N]` in wavelengths, ascending; `[B, U, N, 2]` on planes. Padding is 0."""
    covariance: Tensor
    """`[B, U, N, N]`."""
    converged: Tensor
    """`[B]`: whether the method met its stopping rule. That does not prove a global optimum."""
    iterations: Tensor
    """`[B]`."""
    method: str
    seconds: float
    """For the whole batch."""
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

    # These two reach up to later layers by name and on use, so the model imports none of them.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to .npz or .mat; `load_solution` reads them."""
        import_module("fastorch.io.solutions").save_solution(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, sample: int = 0) -> Any:
        """A Matplotlib figure of one sample's capacity landscape, also saved if given a `path`."""
        return import_module("fastorch.plots.landscape").plot_solution(self, path, sample)

    def __repr__(self) -> str:
        return (
            f"Solution(method={self.method!r}, samples={self.capacity.numel()}, "
            f"mean capacity={self.capacity.mean().item():.4f} bit/s/Hz, "
            f"converged={int(self.converged.sum())}, seconds={self.seconds:.3g})"
        )
