"""The `cvxpylayers` back end. No other module imports cvxpy or cvxpylayers."""

import contextlib
import math
import warnings
from functools import lru_cache, partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from scipy import sparse
from torch import Tensor

from fastorch import limits
from fastorch.solvers.paper.interrupts import interruptibly
from fastorch.solvers.paper.subproblem import Subproblem, square_root, unit_rows
from fastorch.tensors import identity

# Through diffcp, Clarabel returns wrong points with no warning, so every attempt is on SCS.
_ATTEMPTS = (
    {"eps": 1e-7, "max_iters": 20_000},
    {"eps": 1e-9, "max_iters": 100_000, "acceleration_lookback": 0},
)
_QUICK = {"eps": 1e-5, "max_iters": 500, "scale": 0.3, "acceleration_lookback": 10}
"""SCS settings that nearly always pass the certificate, but are too rough for derivatives. The
scale suits the whitened problem. The lookback is SCS's default; unless it is named, diffcp repeats
a slow solve."""
_FEASIBILITY = 1e-4
"""How far below 0 an eigenvalue of J may be, since SCS meets the cone only to its accuracy."""


def _coordinates(matrices: Tensor, diagonal: bool) -> Tensor:
    """A Hermitian matrix as real numbers: real parts above the diagonal, then imaginary parts."""
    i, j = torch.triu_indices(matrices.shape[-1], matrices.shape[-1], 1)
    parts = [matrices[..., i, j].real, matrices[..., i, j].imag]
    return torch.cat(parts + [matrices.diagonal(dim1=-2, dim2=-1).real] * diagonal, -1)


def _embedding(size: int) -> Any:
    """The sparse map from `_coordinates` to [[Re, −Im], [Im, Re]], flattened."""
    i, j = np.triu_indices(size, 1)
    pairs, diagonal = np.arange(len(i)), np.arange(size)
    entries = [(a + s, b + s, pairs, 1) for a, b in ((i, j), (j, i)) for s in (0, size)]
    for a, b, sign in ((i + size, j, 1), (j + size, i, -1)):
        entries += [(a, b, pairs + len(i), sign), (b, a, pairs + len(i), sign)]
    entries += [(diagonal + s, diagonal + s, diagonal + 2 * len(i), 1) for s in (0, size)]
    rows = np.concatenate([a * 2 * size + b for a, b, _, _ in entries])
    columns = np.concatenate([c for _, _, c, _ in entries])
    signs = np.concatenate([np.full(len(c), sign, float) for _, _, c, sign in entries])
    return sparse.csc_array((signs, (rows, columns)), shape=(4 * size**2, size**2))


@lru_cache(maxsize=32)
def _compile(blocks: int, shared: bool, rows: int, paths: int) -> CvxpyLayer:
    """The layer for one shape. Its variables are the entries of each J off the diagonal.

    S J S^H is linear in them. With that linear map as the parameter, the problem is DPP without
    slack variables. The layer refuses complex numbers, and a real embedding doubles the log-det.
    """
    free = paths * (paths - 1)
    entries = cp.Variable((blocks, free))
    linear_map = cp.Parameter((rows**2, free * (1 if shared else blocks)))
    reward = cp.Parameter((blocks, free))

    def embedded(size: int, coordinates: Any) -> Any:
        flat = _embedding(size)[:, : coordinates.size] @ coordinates
        return np.eye(2 * size) + cp.reshape(flat, (2 * size, 2 * size), order="C")

    driving = cp.sum(entries, axis=0) if shared else cp.vec(entries, order="C")
    bits = cp.log_det(embedded(rows, linear_map @ driving)) / (2 * math.log(2))
    problem = cp.Problem(
        cp.Maximize(bits + cp.sum(cp.multiply(reward, entries))),
        [embedded(paths, entries[k]) >> 0 for k in range(blocks)],
    )
    # The default solver depends on the version of cvxpylayers, and our settings are those of SCS.
    return CvxpyLayer(problem, [linear_map, reward], [entries], solver=cp.DIFFCP)


def _run_layer(task: Subproblem, settings: dict[str, Any]) -> Tensor:
    """The layer's J `[B, K, L, L]`, differentiable in the task and unchecked."""
    count, blocks, paths = task.penalty_vectors.shape
    start = identity(task.penalty_vectors).expand(count, blocks, -1, -1)
    if paths == 1:
        return start
    # Whitening by the log-det's argument at J = I keeps SCS's problem near unit scale at any SNR.
    noise = torch.linalg.cholesky(task.received(start))
    whitened = torch.linalg.solve_triangular(noise[:, None], task.factors, upper=False).mT
    rows, (i, j) = noise.shape[-1], torch.triu_indices(paths, paths, 1)
    remedy = "use backend='torch', search_paths, or a smaller batch"
    limits.check_bytes(
        "the conic program", 256 * count * whitened.shape[1] * (rows * paths) ** 2, remedy
    )
    cross = whitened[:, :, i, :, None] * whitened[:, :, j, None, :].conj()
    images = torch.cat([cross + cross.mH, 1j * (cross - cross.mH)], 2)
    vector = task.penalty_vectors[..., None]
    parameters = (
        _coordinates(images, True).flatten(1, 2).mT,
        2 * _coordinates(vector * vector.mH, False),
    )
    layer = _compile(blocks, whitened.shape[1] == 1, rows, paths)
    options = {"solve_method": "SCS", "n_jobs_forward": torch.get_num_threads()}
    if any(parameter.requires_grad for parameter in parameters):
        options["mode"] = "dense"  # exact derivatives; refused when none are wanted
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the certificate judges accuracy, not SCS
        (entries,) = interruptibly(
            partial(layer, *(p.cpu() for p in parameters), solver_args=options | settings),
            lambda error: isinstance(error, SolverError) and "interrupted" in str(error),
        )
    upper = torch.zeros_like(start)
    upper[..., i, j] = torch.complex(*entries.chunk(2, -1)).to(upper)
    return start + upper + upper.mH


def _certified(task: Subproblem, matrices: Tensor, tolerance: float) -> Tensor:
    """Whether J is nearly feasible, and certified optimal once made exactly feasible, `[B]`."""
    finite = matrices.isfinite().flatten(1).all(1)
    matrices = torch.where(finite[:, None, None, None], matrices, identity(matrices))
    feasible = torch.linalg.eigvalsh(matrices)[..., 0].amin(-1) >= -_FEASIBILITY
    factor = unit_rows(square_root(matrices))
    return finite & feasible & (task.gap(factor @ factor.mH) <= tolerance)


def solve_layer(task: Subproblem, tolerance: float, quick: bool = False) -> tuple[Tensor, Tensor]:
    """Return J `[B, K, L, L]`, and whether each sample passed the check. A failed one gets I.

    The layer reports no status, and one failure raises for its whole batch. So every answer is
    checked, and those that fail are solved again, alone and more tightly. If `quick`, a rough
    attempt comes before the others.
    """
    count, blocks, _ = task.penalty_vectors.shape
    matrices = identity(task.penalty_vectors).repeat(count, blocks, 1, 1)
    solved = torch.zeros(count, dtype=torch.bool, device=matrices.device)

    def attempt(rows: Tensor, settings: dict[str, Any]) -> None:
        nonlocal matrices
        part = task.take(rows)
        with contextlib.suppress(SolverError):
            found = _run_layer(part, settings)
            with torch.no_grad():
                solved[rows] = passed = _certified(part, found, tolerance)
            matrices = matrices.index_put((rows[passed],), found[passed])

    for settings in (*[_QUICK] * quick, _ATTEMPTS[0]):
        if not solved.all():
            attempt((~solved).nonzero()[:, 0], settings)
    for settings in (*_ATTEMPTS[1:], _ATTEMPTS[0]):
        for row in (~solved).nonzero():
            attempt(row, settings)
    return matrices, solved


def solve_conic(task: Subproblem, factor: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Solve as `solve_native` does. The layer takes no warm start, so `factor` is unused."""
    matrices, solved = solve_layer(task, tolerance, quick=True)
    return unit_rows(square_root(matrices)), solved
