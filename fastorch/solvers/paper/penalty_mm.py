"""Algorithms 2, 3 and 4: relax each steering vector to a matrix, and penalise its rank."""

import dataclasses

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_choice, check_integer, check_number, check_positive
from fastorch.geometry import regions
from fastorch.geometry.arrays import on_line
from fastorch.model.work import Work
from fastorch.solvers.auto.refine import refine as refine_points
from fastorch.solvers.grids import line_grid
from fastorch.solvers.paper.backends import backend_named
from fastorch.solvers.paper.majorise import MMSettings, Relaxed, majorise, map_to_grid
from fastorch.solvers.paper.subproblem import square_root
from fastorch.solvers.paper.user_by_user import UserByUser
from fastorch.solvers.placement import Placement
from fastorch.solvers.reciprocal import reciprocal_form
from fastorch.solvers.scope import line_regions, refuse


def penalty_mm(
    problem: Work,
    *,
    backend: str = "cvxpylayers",
    algorithm: int | None = None,
    tau: float = 2.0,
    intervals: int = 100,
    step: float | None = None,
    tolerance: float = 1e-3,
    solver_tolerance: float = 1e-4,
    max_steps: int = 1000,
    max_iterations: int = 30,
    start: Tensor | None = None,
    tau_growth: float = 1.0,
    mapping: str = "frobenius",
    refine: bool = False,
) -> Placement:
    """The paper's penalty method. The last three options are ours, and are off by default.

    Args:
        backend: "cvxpylayers", or "torch" for the same convex steps solved natively.
        algorithm: 2, 3 or 4. By default 2 for single antennas, else 3 for one user and 4 for more.
        tau: τ, against a capacity in bits.
        intervals: K, for the grid that Ĵ is mapped to, as in `alternating`.
        step: the distance between that grid's places instead, in wavelengths.
        start: the first layout, in place of the half-wave array.
        tolerance: every loop stops when it gains fewer bits than this.
        solver_tolerance: each convex step is certified to be within this many bits of its optimum.
        max_steps: the most convex steps in one run of Algorithm 2 or 3.
        max_iterations: the most rounds of Algorithm 4.
        tau_growth: multiply τ by this after every convex step.
        mapping: "capacity" maps each Ĵ to the place that gains most, not to the nearest.
        refine: finish with the continuous refinement of `auto`.

    `history` is the penalised objective, or for Algorithm 4 the capacity after each round. `info`
    has `relaxed_value`, `rank_one_residual`, `subproblems`, `largest_drop` (of the penalised
    objective in any step) and `solver_failed`. Algorithm 4 reports its last relaxation's value.
    """
    lines = line_regions(problem, "penalty-mm")
    suited = 2 if problem.antennas == 1 else 3 if len(lines) == 1 else 4
    algorithm = suited if algorithm is None else check_integer("algorithm", algorithm, 2, 4)
    if (algorithm == 2 and problem.antennas > 1) or (algorithm == 3 and len(lines) > 1):
        need = "one antenna for each user" if algorithm == 2 else "one user"
        raise refuse("penalty-mm", f"{need} for algorithm={algorithm} (algorithm={suited} applies)")
    settings = MMSettings(
        backend=backend_named(backend),
        tau=check_number("tau", tau, 0),
        tau_growth=check_number("tau_growth", tau_growth, 1),
        tolerance=check_positive("tolerance", tolerance),
        solver_tolerance=check_positive("solver_tolerance", solver_tolerance),
        max_steps=check_integer("max_steps", max_steps),
    )
    check_integer("max_iterations", max_iterations)
    if not isinstance(refine, bool):
        raise ValueError(f"refine must be True or False, not {refine!r}")
    check_choice("mapping", mapping, ("frobenius", "capacity"))
    grids = [line_grid(line, intervals, step, problem.power) for line in lines]
    paths = problem.offers.paths
    each = paths * max(16 * paths * max(problem.antennas, len(lines)), sum(map(len, grids)))
    limits.check_bytes("penalty-mm", 32 * len(problem) * each, "lower search_paths or intervals")
    run = _Run(UserByUser(problem, start), settings, grids, mapping)
    if not len(problem):
        return Placement(run.uplink.points)
    if algorithm == 4:
        answer = run.algorithm_4(max_iterations)
    else:
        answer = run.algorithm_2() if algorithm == 2 else run.algorithm_3_alone()
    if refine:
        refined = refine_points(run.uplink.scorer, answer.points, run.uplink.everyone, 1e-8)
        answer = dataclasses.replace(
            answer, points=refined.points, converged=run.converged & refined.converged
        )
    return answer


class _Run:
    """The state of one call, with the statistics gathered from each relaxation."""

    def __init__(
        self, uplink: UserByUser, settings: MMSettings, grids: list[Tensor], mapping: str
    ) -> None:
        self.uplink, self.settings, self.grids, self.mapping = uplink, settings, grids, mapping
        self.problem, self.lines = uplink.problem, line_regions(uplink.problem, "penalty-mm")
        self.converged = torch.ones_like(uplink.everyone, dtype=torch.bool)
        zeros = torch.zeros_like(self.problem.power[:, 0])
        self.info = {
            name: zeros.clone() for name in ("relaxed_value", "rank_one_residual", "largest_drop")
        }
        self.info |= {
            "subproblems": torch.zeros_like(uplink.everyone),
            "solver_failed": ~self.converged,
        }

    def _record(self, rows: Tensor, relaxed: Relaxed) -> None:
        info, drop = self.info, -relaxed.history.diff().amin(1)
        info["relaxed_value"][rows] = relaxed.task.log_det(relaxed.matrices)
        info["rank_one_residual"][rows] = relaxed.residual
        info["largest_drop"][rows] = info["largest_drop"][rows].maximum(drop)
        info["subproblems"][rows] += relaxed.steps
        info["solver_failed"][rows] |= relaxed.failed
        self.converged[rows] &= relaxed.converged

    def _answer(self, positions: Tensor, relaxed: Relaxed) -> Placement:
        return Placement(
            on_line(positions), None, self.converged, relaxed.steps, relaxed.history, self.info
        )

    def algorithm_2(self) -> Placement:
        uplink, rows, users = self.uplink, self.uplink.everyone, range(len(self.lines))
        factors = uplink.factors.receive * self.problem.power.sqrt()[..., None, None]
        columns = torch.cat(
            [uplink.steering(rows, u, uplink.positions(rows, u)) for u in users], -1
        )
        relaxed = majorise(
            columns.mT, self.problem.waves.gain != 0, lambda *_: factors, 1.0, False, self.settings
        )
        self._record(rows, relaxed)
        tables = [uplink.steering(rows, u, self.grids[u]) for u in users]
        return self._answer(map_to_grid(relaxed, self.grids, tables, self.mapping, None), relaxed)

    def _algorithm_3(self, rows: Tensor, user: int, gram: Tensor) -> tuple[Tensor, Relaxed]:
        """Return new positions for a user with the whitened Gram matrix `gram`, and the MM run."""
        uplink, line, grid = self.uplink, self.lines[user], self.grids[user]
        power, before = self.problem.power[rows, user], uplink.positions(rows, user)

        def factors_for(part: Tensor, matrices: Tensor) -> Tensor:
            """Water-fill F against Σ Ĵ, which stands for E E^H. Then S^H S = Φ."""
            form = reciprocal_form(gram[part], square_root(matrices.sum(1)), power[part])
            return square_root(form).mH[:, None].resolve_conj().contiguous()

        live = self.problem.waves.gain[rows, user, None] != 0
        columns = uplink.steering(rows, user, before).mT
        relaxed = majorise(columns, live, factors_for, 1 / line.antennas, True, self.settings)
        self._record(rows, relaxed)
        tables = [uplink.steering(rows, user, grid)] * line.antennas
        mapped = map_to_grid(relaxed, [grid] * line.antennas, tables, self.mapping, line)
        # This moves nothing unless the first antennas left no room for the last.
        return regions.project(line, on_line(mapped), on_line(before))[..., 0], relaxed

    def algorithm_3_alone(self) -> Placement:
        rows = self.uplink.everyone
        return self._answer(*self._algorithm_3(rows, 0, self.uplink.gram(rows, 0)))

    def algorithm_4(self, max_iterations: int) -> Placement:
        uplink = self.uplink

        def update(rows: Tensor, user: int) -> None:
            gram, before = uplink.gram(rows, user), uplink.capacity(rows)
            points, factor = uplink.points[rows], uplink.factor[rows]
            uplink.factor[rows, user] = 0
            others = uplink.capacity(rows)
            uplink.move(rows, user, self._algorithm_3(rows, user, gram)[0], gram)
            self.info["relaxed_value"][rows] += others
            worse = ~(uplink.capacity(rows) > before)
            uplink.points[rows[worse]], uplink.factor[rows[worse]] = points[worse], factor[worse]

        answer = uplink.alternate(update, self.settings.tolerance, max_iterations)
        assert answer.converged is not None
        self.converged &= answer.converged
        return dataclasses.replace(answer, converged=self.converged, info=self.info)
