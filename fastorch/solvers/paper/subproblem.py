"""The convex step of Algorithms 2 and 3, and the certificate that both back ends must pass.

    maximise  log2 det(I + Σ_k S_k J_k S_k^H) + Σ_k u_k^H J_k u_k   over J_k ⪰ 0, diag J_k = 1.

Block k is a user in Algorithm 2 and an antenna in Algorithm 3, whose Ĵ is J / N. u is the last
iterate's leading eigenvector times the square root of its penalty. The nuclear norm is constant.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.tensors import identity


class Subproblem(NamedTuple):
    """A batch of B convex steps, each in K blocks J of size L × L."""

    factors: Tensor
    """The factors S, `[B, K, R, L]`; or `[B, 1, R, L]` if all blocks share one."""
    penalty_vectors: Tensor
    """The penalty vectors u, `[B, K, L]`."""

    def take(self, rows: Tensor) -> "Subproblem":
        """The subproblems of these samples."""
        return Subproblem(self.factors[rows], self.penalty_vectors[rows])

    def received(self, matrices: Tensor) -> Tensor:
        """The received covariance I + Σ S J S^H, `[B, R, R]`."""
        if self.factors.shape[1] == 1:
            matrices = matrices.sum(1, keepdim=True)
        total = (self.factors @ matrices @ self.factors.mH).sum(1)
        return total + identity(total)

    def log_det(self, matrices: Tensor) -> Tensor:
        """The log-det term `[B]` in bits, at `matrices` J `[B, K, L, L]`."""
        return torch.linalg.slogdet(self.received(matrices)).logabsdet / math.log(2)

    def objective(self, matrices: Tensor) -> Tensor:
        """The log-det plus the penalty term, `[B]`."""
        vector = self.penalty_vectors[..., None]
        return self.log_det(matrices) + (vector.mH @ matrices @ vector).real.sum((1, 2, 3))

    def gradient(self, matrices: Tensor) -> Tensor:
        """The gradient of the objective in each J, `[B, K, L, L]`."""
        solved = torch.linalg.solve(self.received(matrices)[:, None], self.factors)
        vector = self.penalty_vectors[..., None]
        return self.factors.mH @ solved / math.log(2) + vector * vector.mH

    def gap(self, matrices: Tensor) -> Tensor:
        """The duality gap `[B]`: how far below the optimum feasible `matrices` can be, in bits.

        The tangent bounds the concave objective. For any Lagrange multipliers λ, the tangent's
        maximum is at most Σ λ + L · λ_max(G − diag λ). With λ = diag(G J), Σ λ is the tangent's
        present value.
        """
        gradient = self.gradient(matrices)
        multipliers = (gradient * matrices.conj()).sum(-1).real
        excess = torch.linalg.eigvalsh(gradient - torch.diag_embed(multipliers))[..., -1]
        return matrices.shape[-1] * excess.sum(-1)


def unit_rows(factor: Tensor) -> Tensor:
    """Scale each row of W to unit norm, so that W W^H has a unit diagonal."""
    return factor * torch.view_as_real(factor).square().sum((-2, -1)).rsqrt()[..., None]


def square_root(matrices: Tensor) -> Tensor:
    """W with W W^H = the positive part of Hermitian `matrices`; the leading column is last."""
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * values.clamp_min(0).sqrt()[..., None, :]
