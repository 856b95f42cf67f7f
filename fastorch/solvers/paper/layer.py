"""The convex step of penalty-MM as a differentiable layer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fastorch.channels.plane_waves import receive_matrix, transmit_matrix, waves_of
from fastorch.errors import ConvergenceWarning, NotApplicableError, check_positive, warn
from fastorch.model.descriptions import require_plain
from fastorch.model.evaluation.channel import check_shape, read_positions
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.solvers.paper.backends import require_cvxpylayers
from fastorch.solvers.paper.subproblem import Subproblem
from fastorch.tensors import as_tensor, narrow, widen

_INSTEAD = "use evaluate, which is differentiable too"


class StepResult(NamedTuple):
    """What `ConvexStep` returns."""

    matrices: Tensor
    """Ĵ `[B, U, N, L, L]`, with 1/N on its diagonal."""
    relaxed_capacity: Tensor
    """`[B]`: the log-det at Ĵ, in bit/s/Hz."""
    solved: Tensor
    """`[B]`. A sample that fails its check on every retry gets a diagonal Ĵ, and a warning."""


def _check_tau(tau: float | Tensor) -> None:
    check_positive("tau", tau.detach() if isinstance(tau, Tensor) else tau)


class ConvexStep(nn.Module):
    """One MM step from given positions, through cvxpylayers.

    The result is differentiable in the path parameters, `snr_db`, the positions, τ and F.

    Args:
        tau: the penalty τ; a number, or a tensor such as an `nn.Parameter`.
        tolerance: each answer is certified to be within this many bits of the optimum.

    Examples:
        >>> fluid = ft.FluidArray(1, size=3)
        >>> problem = ft.Problem(ft.random_paths(1, 1, 2), fluid, ft.FixedArray(4))
        >>> step = ft.ConvexStep(tau=torch.nn.Parameter(torch.tensor(2.0)))
        >>> step(problem, [[[1.0]]])[0].requires_grad
        True
    """

    def __init__(self, tau: float | Tensor = 2.0, tolerance: float = 1e-4) -> None:
        super().__init__()
        _check_tau(tau)
        self.tau, self.tolerance = tau, check_positive("tolerance", tolerance)

    def forward(
        self,
        problem: Problem,
        positions: Any,
        receiver_factor: Any = None,
        *,
        bs_positions: Any = None,
    ) -> StepResult:
        """Solve the step.

        Args:
            positions: `[B, U, N]`; the penalty draws each Ĵ towards its antenna's steering vector.
            receiver_factor: for one user, V `[B, M, r]` with Algorithm 3's F = V V^H. Without it
                every antenna sends its own stream at equal power, which for N = 1 is Algorithm 2.
        """
        require_cvxpylayers("ConvexStep", _INSTEAD)
        from fastorch.solvers.paper.conic import solve_layer

        points, bs_points = read_positions(problem, positions, bs_positions)
        require_plain(Work.of(problem), "ConvexStep", _INSTEAD)
        gain = waves_of(problem, "ConvexStep", _INSTEAD).gain
        if not problem.mask.all():
            raise NotApplicableError("ConvexStep needs equal antennas for all users; use solve")
        _check_tau(self.tau)
        batch, (users, paths), antennas = (
            problem.paths.shape[:-2],
            gain.shape[-2:],
            problem.antennas,
        )
        if points.shape[:-3] not in ((), batch):
            raise ValueError(f"positions must have the problem's batch shape, {list(batch)}")
        factors = receive_matrix(problem, bs_points)
        if receiver_factor is None:
            factors = factors * (problem.power / antennas).sqrt()[..., None, None]
        elif users > 1:
            raise NotApplicableError("receiver_factor is for one user; leave it out")
        else:
            given = widen(as_tensor("receiver_factor", receiver_factor, complex_ok=True)).to(
                factors
            )
            check_shape(problem, "receiver_factor", given, (factors.shape[-2], *given.shape[-1:]))
            factors = given.mH[..., None, :, :] @ factors
        factors = _compress(factors.reshape(len(problem), *factors.shape[-3:]))
        live = gain[..., None] != 0
        leading = (
            transmit_matrix(problem, points)
            * live
            / live.sum(-2, True).clamp_min(1).double().sqrt()
        )
        penalty_vectors = (
            leading.mT.reshape(len(problem), users * antennas, paths) * (self.tau / antennas) ** 0.5
        )
        task = Subproblem(
            factors if users == 1 else factors.repeat_interleave(antennas, 1), penalty_vectors
        )
        matrices, solved = solve_layer(task, self.tolerance)
        if not solved.all():
            warn(f"the convex step failed on {int((~solved).sum())} samples", ConvergenceWarning)
        return StepResult(
            narrow(
                matrices.reshape(*batch, users, antennas, paths, paths) / antennas,
                problem.paths.dtype,
            ),
            narrow(task.log_det(matrices).reshape(batch), problem.paths.dtype),
            solved.reshape(batch),
        )


def _compress(factors: Tensor) -> Tensor:
    """Reduce the factors S to at most U·L rows.

    Only S^H S matters, so a basis without gradients leaves first derivatives exact.
    """
    basis = torch.linalg.qr(factors.detach().movedim(1, 2).flatten(-2)).Q
    return basis.mH[:, None] @ factors
