"""What solving returns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fastorch.bounds.upper import upper_bound
from fastorch.channels.base import Channel
from fastorch.io.files import PathLike
from fastorch.model.solution import Answer
from fastorch.solvers.display import solution_html, solution_text
from fastorch.solvers.rescore import PROMISED, rescored


class Solution(Answer):
    """Positions, what to transmit, and what that achieves.

    An unbatched problem's lack the B axis. A function as the objective says nothing of what is
    sent: only `value` is its own, and `rates`, `capacity`, `covariance` and `precoder` are those of
    the sum capacity at the same positions.
    """

    @property
    def gap(self) -> Tensor:
        """`[B]`: the most that any layout could add to `value`; 0 where it is `optimal`.

        Unless `certify` has given a bound, each use computes the sharp one.
        """
        if self.optimal.all():
            return torch.zeros_like(self.value)
        bound = (self if self.upper_bound is not None else self.certify()).upper_bound
        assert bound is not None
        return self._gap_to(bound)

    def certify(self, kind: str = "sharp") -> Solution:
        """A copy with that kind of `upper_bound`, which `gap`, `save` and `plot` then use."""
        return replace(self, upper_bound=upper_bound(self.problem, kind))

    @property
    def csi(self) -> str:
        """After `rescore`, "estimate"; else "perfect", since all was chosen for `problem`."""
        return "estimate" if PROMISED in self.info else "perfect"

    def rescore(self, paths: Channel) -> Solution:
        """What the same transmission delivers if `paths` is the true channel.

        It holds the positions, the variables, the powers, the precoders and any linear receivers,
        and judges the constraints anew. `info` gains the "promised_value", which is the one on the
        estimate, and on a linear uplink the "receiver" `[B, U, M, N]`. Dirty-paper coding has no
        rate on another channel, and is refused, unless the objective is a function of variables.

        Args:
            paths: any channel with the same samples and users. On an `Ensemble` one transmission
                meets every member; or, if this solution has members too, each meets its own.
        """
        return rescored(self, paths)

    def save(self, path: PathLike) -> None:
        """Write the solution and its problem to .npz or .mat; `load_solution` reads them.

        A .csv file gets a table of the positions, rates and values instead, one row an antenna.
        """
        from fastorch.io.solutions import save_solution  # the file libraries load slowly

        save_solution(self, path)

    def plot(
        self,
        path: PathLike | None = None,
        sample: int = 0,
        *,
        style: str = "default",
        dpi: int = 150,
    ) -> Any:
        """A Matplotlib figure of one sample's landscape, also saved if given a `path`.

        The `style` "column" fits one column of a paper.
        """
        from fastorch.plots.landscape import plot_solution  # Matplotlib loads slowly

        return plot_solution(self, path, sample, style=style, dpi=dpi)

    def __repr__(self) -> str:
        return solution_text(self)

    def _repr_html_(self) -> str:
        return solution_html(self)


def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` or `fastorch solve --out` wrote."""
    from fastorch.io.solutions import read_solution

    return read_solution(path, Solution)
