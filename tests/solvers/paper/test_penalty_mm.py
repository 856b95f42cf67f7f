# ruff: noqa: E402
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch

# Windows and Linux on ARM have no diffcp, which the imports below need.
SolverError = pytest.importorskip("diffcp").SolverError

import fastorch as ft
from benchmarks.subproblems import first_step
from fastorch.solvers.paper import conic
from fastorch.solvers.paper.native import solve_native
from fastorch.solvers.paper.subproblem import Subproblem
from tests import oracle
from tests.helpers import close, make


def direct(factors, penalty_vectors):
    """The subproblem as the paper writes it, in Hermitian variables, by interior points."""
    paths = penalty_vectors.shape[-1]
    factors = np.broadcast_to(factors, (len(penalty_vectors), *factors.shape[1:]))
    scale = np.linalg.inv(
        np.linalg.cholesky(np.eye(factors.shape[1]) + sum(s @ s.conj().T for s in factors))
    )
    blocks = [cp.Variable((paths, paths), hermitian=True) for _ in penalty_vectors]
    inside = scale @ scale.conj().T + sum(
        s @ j @ s.conj().T for s, j in zip(scale @ factors, blocks, strict=True)
    )
    reward = sum(cp.real(u.conj() @ j @ u) for u, j in zip(penalty_vectors, blocks, strict=True))
    constraints = [rule for j in blocks for rule in (j >> 0, cp.real(cp.diag(j)) == 1)]
    problem = cp.Problem(
        cp.Maximize(cp.log_det(cp.hermitian_wrap(inside)) / np.log(2) + reward), constraints
    )
    return problem.solve(cp.CLARABEL) - 2 * np.linalg.slogdet(scale)[1] / np.log(2)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("snr_db", [-10, 0, 10, 20, 30])
def test_both_back_ends_agree_with_cvxpy(snr_db, shared):
    task, start = first_step(2, snr_db, antennas=3, paths=4)
    if not shared:  # as in Algorithm 2, where each block has its own S
        task = Subproblem(
            torch.cat([task.factors.roll(k, -1) for k in range(3)], 1), task.penalty_vectors
        )
    expected = [direct(*(t[i].numpy() for t in task)) for i in range(2)]
    for backend in (solve_native, conic.solve_conic):
        factor, solved = backend(task, start, 1e-4)
        matrices = factor @ factor.mH
        assert solved.all()
        close(matrices.diagonal(dim1=-2, dim2=-1), 1)
        close(task.objective(matrices), expected, 1e-4)
    first = start @ start.mH
    assert (task.objective(first) + task.gap(first) >= torch.tensor(expected)).all()


@pytest.mark.parametrize(("users", "antennas"), [(2, 1), (1, 3)])
def test_the_objective_never_falls_and_the_back_ends_take_the_same_path(users, antennas):
    problem = make(2, users, 3, ft.FluidArray(antennas, 4.0, 0.5), 4)
    layer, native = (
        ft.solve(problem, "penalty-mm", backend=b, tolerance=0.02) for b in ("cvxpylayers", "torch")
    )
    for solution in (layer, native):
        oracle.assert_sound(problem, solution)
        assert solution.history.diff().min() > -1e-4 and solution.converged.all()
        close(solution.history[:, 0], ft.solve(problem, "fixed").capacity)
        assert (solution.info["relaxed_value"] >= solution.history[:, -1] - 1e-9).all()
    close(layer.history[:, -1], native.history[:, -1], 0.01)
    close(layer.positions, native.positions)


def test_algorithm_4_never_loses_and_ignores_padding():
    problem = make(8, 2, 3)
    solution = ft.solve(problem, "penalty-mm", backend="torch")
    assert solution.history.diff().min() > -1e-10 and solution.info["largest_drop"].max() < 1e-4
    assert solution.capacity.mean() > solution.history[:, 0].mean() + 0.3
    paths = problem.paths
    padded = ft.Paths(
        *(torch.nn.functional.pad(t, (0, 2)) for t in (paths.gain, paths.aoa, paths.aod))
    )
    again = ft.solve(problem.replace(paths=padded), "penalty-mm", backend="torch")
    assert (again.capacity - solution.capacity).abs().median() < 1e-6


def test_the_named_improvements_do_what_they_say():
    problem = make(16, 2, 5, ft.FluidArray(1, 10.0), 4)

    def run(**options):
        return ft.solve(problem, "penalty-mm", backend="torch", tau=0.5, tolerance=0.01, **options)

    pure = run()
    assert (
        run(tau_growth=2).info["rank_one_residual"].mean()
        < pure.info["rank_one_residual"].mean() / 5
    )
    assert run(mapping="capacity").capacity.mean() > pure.capacity.mean()
    gain = run(refine=True).capacity - pure.capacity
    assert gain.min() > -1e-9 and gain.mean() > 0


@pytest.mark.parametrize("fault", ["raises", "wrong point", "nan"])
def test_one_bad_sample_does_not_lose_the_batch(monkeypatch, fault):
    problem, run_layer = make(3, 2, 2, ft.FluidArray(1, 4.0), 4), conic._run_layer
    good = ft.solve(problem, "penalty-mm", tolerance=0.1)
    marks = []

    def faulty(task, settings):
        marks.append(task.factors[min(1, len(task.factors) - 1)])
        hit = (task.factors == marks[0]).flatten(1).all(1)[:, None, None, None]
        if fault == "raises" and hit.any():
            raise SolverError("failed")
        wrong = torch.eye(2) * (torch.nan if fault == "nan" else 1)
        return torch.where(hit, wrong, run_layer(task, settings))

    monkeypatch.setattr(conic, "_run_layer", faulty)
    with pytest.warns(ft.ConvergenceWarning, match="1 of 3"):
        solution = ft.solve(problem, "penalty-mm", tolerance=0.1)
    assert solution.info["solver_failed"].tolist() == [False, True, False]
    close(solution.capacity[::2], good.capacity[::2])
    oracle.assert_sound(problem, solution)


@pytest.mark.parametrize(("users", "antennas"), [(2, 1), (1, 2)])
@pytest.mark.slow
def test_the_layers_gradients_match_finite_differences(users, antennas):
    paths, generator = ft.random_paths(None, users, 3, seed=2), torch.Generator().manual_seed(0)
    receiver = None if users > 1 else torch.randn(8, 2, dtype=torch.complex128, generator=generator)
    weights = torch.randn(users, antennas, 3, 3, dtype=torch.complex128, generator=generator)

    def output(gain, aoa, aod, positions, tau):
        problem = ft.Problem(
            ft.Paths(gain, aoa, aod), ft.FluidArray(antennas, 4), ft.FixedArray(8), 0
        )
        result = ft.ConvexStep(tau)(problem, positions, receiver)
        return (result.matrices * weights).real.sum() + result.relaxed_capacity

    positions = torch.tensor([0.3, 1.1]).double().reshape(users, antennas)
    inputs = [paths.gain, paths.aoa, paths.aod, positions, torch.tensor(2.0).double()]
    inputs = [t.clone().requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(output, inputs, eps=1e-3, atol=2e-3, rtol=1e-2, nondet_tol=1e-6)


def test_without_diffcp_the_error_names_a_back_end_that_works(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffcp", None)
    problem = make(1, 2, 2, ft.FluidArray(1, 4.0), 4)
    with pytest.raises(ft.NotApplicableError, match="needs diffcp.*backend='torch'"):
        ft.solve(problem, "penalty-mm")
    positions = ft.solve(problem, "penalty-mm", backend="torch").positions
    with pytest.raises(ft.NotApplicableError, match="ConvexStep needs diffcp"):
        ft.ConvexStep()(problem, positions)
