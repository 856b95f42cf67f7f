"""`Solution`, which `solve` returns, and the function that loads one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fastorch.bounds.upper import upper_bound
from fastorch.channels.base import Channel
from fastorch.io.files import PathLike
from fastorch.model.solution import Answer, gap_to
from fastorch.solvers.display.summaries import solution_html, solution_text
from fastorch.solvers.rescore import PROMISED, rescored


class Solution(Answer):
    """Positions, what to transmit, and what that achieves.

    The tensors of an unbatched problem lack the B axis. A function as the objective does not say
    what is sent: `covariance` and `precoder` are those of the sum capacity at the same positions,
    and so are `rates` and `capacity`, unless `Maximise` or `Minimise` has `rates`. Without a
    channel, the fields that need one are None.

    Examples:
        >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
        >>> solution = ft.solve(problem)
        >>> solution.rates.shape, solution.converged.tolist()
        (torch.Size([3, 2]), [True, True, True])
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
        return gap_to(self, bound)

    def certify(self, kind: str = "sharp") -> Solution:
        """A copy with that kind of `upper_bound`, which `gap`, `save` and `plot` then use.

        Raises:
            NotApplicableError: where `upper_bound` does.

        Examples:
            >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
            >>> bool((ft.solve(problem).certify().gap >= 0).all())
            True
        """
        return replace(self, upper_bound=upper_bound(self.problem, kind))

    @property
    def csi(self) -> str:
        """Either "estimate", after `rescore`, or "perfect": all was chosen for `problem`."""
        return "estimate" if PROMISED in self.info else "perfect"

    def rescore(self, paths: Channel) -> Solution:
        """What the same transmission delivers if `paths` is the true channel.

        It holds the positions and any variables, and judges the constraints anew. Besides those:

        - On an uplink, `"capacity"` and a function hold the covariances. The base station knows
          what arrives, and decodes successively.
        - On an uplink, `"zf"`, `"mmse"`, `"min-rate"` and `LeastPower` hold the covariances and the
          linear receivers. The decoder of each user's streams knows what leaves their receiver.
        - On a downlink, those and `"fama"` hold the precoder. Each user knows how their own streams
          arrive.
        - On a downlink with several users, `"capacity"` and a function are refused: dirty-paper
          coding has a rate only on the channel that it cancels. A function of variables is scored
          with those.

        The result is a `Solution` for the true channel, and saves like any other. Its `csi` is
        `"estimate"`, `info["promised_value"]` is the value on the estimate, and `info["receiver"]`
        holds any linear receivers W `[B, U, M, N]`: user u is read from W_u^H y. `LeastPower` keeps
        its power as the value, and a sample where some user falls short of the rate is not
        `feasible`.

        Either channel may be paths or a table. If the truth is an ensemble (docs/ensembles.md), the
        one transmission meets every member. A solution on an ensemble has a transmission for each
        member, so it needs a truth with as many, such as the same band.

        Args:
            paths: any channel with the same samples and users.

        Raises:
            NotApplicableError: for dirty-paper coding, or an `Objective` of your own.

        Examples:
            >>> truth, arrays = ft.random_paths(50), (ft.FixedArray(1), ft.FixedArray(4))
            >>> guess = ft.perturb_paths(truth, aod_error_deg=0, aoa_error_deg=5)
            >>> made = ft.solve(ft.Problem(guess, *arrays, 20, objective="zf", downlink=True))
            >>> bool(made.rescore(truth).value.mean() < made.value.mean() - 1)
            True
        """
        return rescored(self, paths)

    def save(self, path: PathLike) -> None:
        """Write the solution and its problem to .npz or .mat; `load_solution` reads them.

        A solution's file has its arrays under their own names, with the channel (`gain` and its
        angles, or `H`) and a JSON `header` that describes the antenna arrays and the objective. An
        ensemble's are `member_gain` or `member_H` and so on. A channel of any other class is
        refused, but its `.csv` can be written. Nothing is ever unpickled.

        MATLAB reads no variable of 2 GiB, so such a .mat is refused. A function is stored by its
        name, with its variables and data, and never as code.

        A .csv file gets a table instead, with one row per antenna: `sample`, `end`, `user`,
        `antenna`, `x`, `y`, `port`, the user's `rate`, and the sample's values and flags.

        Examples:
            >>> from tempfile import mkdtemp
            >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
            >>> ft.solve(problem).save(file := mkdtemp() + "/solution.mat")
            >>> ft.load_solution(file).method
            'auto'
        """
        from fastorch.io.store.solutions import save_solution  # the file libraries load slowly

        save_solution(self, path)

    def plot(
        self,
        path: PathLike | None = None,
        sample: int = 0,
        *,
        kind: str | None = None,
        style: str = "default",
        dpi: int = 150,
        conjugate: bool = False,
    ) -> Any:
        """A Matplotlib figure of one sample.

        - `landscape`: The objective as each antenna moves, with the others held. Gaps show where
          the spacing forbids a place, and hatching where a constraint does.
        - `pattern`: Each beam's gain over one antenna of the same power, beside that of the fixed
          array, which is solved as by `fixed-planar`. Marks show the users' paths, where the
          channel has plane waves. A plane shows the best beam's gain over the direction cosines.
        - `layout`: The apertures, ports and antennas, with lines as rows, and the variables.

        A pattern shows any `Beams` variables that have `of`. Otherwise it shows the precoder of a
        downlink, or the receivers and covariances of an uplink, or for a function as the objective,
        equal weights. On an ensemble it shows the middle member. With the signs of `Paths`, the
        weights w of a base station's antennas at q have the gain

        $$|Σ_m w_m exp(−j 2π q_m cos β)|^2 / Σ_m |w_m|^2$$

        Args:
            path: also save it there, as .png, .pdf, .svg, .eps or .jpg.
            sample: which one to show.
            kind: one of the above. The default is "landscape", or "layout" if no antenna moves or
                the solution was loaded without its functions.
            style: "column" fits one column of a paper.
            dpi: the resolution of a PNG file, and of a plane's image within a PDF.
            conjugate: mirror the pattern of a `Beams` variable, for a function of your own whose
                steering vectors have the opposite sign.

        Raises:
            ValueError: for a landscape if no antenna moves, or a pattern if no array has weights.

        Examples:
            >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
            >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
            >>> solution = ft.solve(problem)
            >>> len(solution.plot(sample=2).axes)  # a panel for each user
            2
            >>> solution.plot(kind="pattern").axes[1].get_title()
            'base station: receivers, fixed array'
        """
        from fastorch.plots.style import Look  # Matplotlib loads slowly
        from fastorch.solvers.figures import solution_figure

        return solution_figure(self, path, sample, kind, Look(style, dpi), conjugate=conjugate)

    def __repr__(self) -> str:
        return solution_text(self)

    def _repr_html_(self) -> str:
        return solution_html(self)


def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` or `fastorch solve --out` wrote, in this or any earlier release.

    Files hold only the names of functions. To evaluate, or to plot the landscape, give them again
    with `problem.replace`.

    Raises:
        ValueError: if the file is damaged, holds something else, or is from a later release.

    Examples:
        >>> from tempfile import mkdtemp
        >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(3), fluid, ft.FixedArray(4))
        >>> ft.solve(problem, "spread").save(file := mkdtemp() + "/solution.npz")
        >>> ft.load_solution(file).positions[0].tolist()
        [[0.0, 3.0], [0.0, 3.0]]
    """
    from fastorch.io.store.solutions import read_solution

    return read_solution(path, Solution)
