"""The state that the paper's user-by-user methods share."""

from collections.abc import Callable

import torch
from torch import Tensor

from fastorch.channels.paths import steering
from fastorch.channels.plane_waves import Factors
from fastorch.errors import check_integer, check_positive
from fastorch.geometry.arrays import on_line
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.allocation.waterfill import streams_capacity, water_fill, whitened_gram
from fastorch.solvers.placement import Placement
from fastorch.solvers.scope import start_points


class UserByUser:
    """Positions and covariance factors, from a water-filled start.

    The methods' argument `rows` `[R]` selects samples.
    """

    def __init__(self, problem: Work, start: Tensor | None) -> None:
        self.problem, self.scorer, self.factors = problem, Scorer(problem), Factors(problem, False)
        self.points = start_points(problem, start)
        factor = self.scorer.fill(self.points).factor
        self.factor = torch.nn.functional.pad(factor, (0, problem.antennas - factor.shape[-1]))
        self.everyone = torch.arange(len(problem), device=factor.device)

    def positions(self, rows: Tensor, user: int) -> Tensor:
        """One user's positions `[R, N]` along their line, in wavelengths."""
        return self.points[rows, self.scorer.layout.slices[user], 0]

    def steering(self, rows: Tensor, user: int, positions: Tensor) -> Tensor:
        """The steering matrix E `[R, L, n]` for positions `[R, n]` or `[n]`."""
        return steering(self.problem.waves.departure[rows, user], on_line(positions))

    def _streams(self, rows: Tensor) -> Tensor:
        return self.scorer.channels(self.points[rows], rows) @ self.factor[rows]

    def capacity(self, rows: Tensor) -> Tensor:
        """The current sum capacity `[R]`, in bit/s/Hz."""
        return streams_capacity(self._streams(rows))

    def gram(self, rows: Tensor, user: int) -> Tensor:
        """The Gram matrix Ψ `[R, L, L]` of the user's paths, whitened by noise and interference."""
        return whitened_gram(self.factors.receive[rows, user], self._streams(rows), user)

    def move(self, rows: Tensor, user: int, positions: Tensor, gram: Tensor) -> None:
        """Set a user's positions, and water-fill them against `gram`."""
        count, columns = positions.shape[-1], self.steering(rows, user, positions)
        self.points[rows, self.scorer.layout.slices[user], 0] = positions
        self.factor[rows, user] = 0
        power = self.problem.power[rows, user]
        self.factor[rows, user, :count, :count] = water_fill(columns.mH @ gram @ columns, power)

    def alternate(
        self, update: Callable[[Tensor, int], None], tolerance: float, max_iterations: int
    ) -> Placement:
        """Call `update(rows, user)` user by user, until a round gains under `tolerance`."""
        tolerance = check_positive("tolerance", tolerance)
        rows, iterations = self.everyone, torch.zeros_like(self.everyone)
        history = [self.capacity(rows)]
        for _ in range(check_integer("max_iterations", max_iterations)):
            for user in range(len(self.problem.users)):
                update(rows, user)
            iterations[rows] += 1
            history.append(history[-1].index_put((rows,), self.capacity(rows)))
            rows = rows[(history[-1] - history[-2]).abs()[rows] >= tolerance]
            if not len(rows):
                break
        return Placement(
            self.points,
            converged=~torch.isin(self.everyone, rows),
            iterations=iterations,
            history=torch.stack(history, 1),
        )
