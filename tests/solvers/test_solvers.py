from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, load_case
from fastorch.solvers import registry
from tests import oracle
from tests.helpers import close, geometry, make, same_bits


@pytest.mark.parametrize("name", CASES)
def test_auto_reaches_its_share(name):
    case = load_case(name)
    problem = case_problem(case)
    for effort, least in (
        ("fast", 0.95),
        ("balanced", 0.999 if name == "two_users" else 0.995),
        ("thorough", 0.995),
    ):
        solution = ft.solve(problem, effort=effort)
        assert reference.share(solution.capacity.numpy(), case) >= least
        assert solution.converged.all() and (solution.capacity.numpy() >= case["fixed"]).all()
        oracle.assert_sound(problem, solution)


@pytest.mark.parametrize("name", ["two_users", "spaced"])
@pytest.mark.slow
def test_the_torch_search_agrees_with_the_compiled_one(name):
    case = load_case(name)
    problem = case_problem(case)[:8]
    plain, compiled = ft.solve(problem, backend="torch"), ft.solve(problem)
    oracle.assert_sound(problem, plain)
    assert (
        abs(plain.capacity.mean() - compiled.capacity.mean())
        < 0.01 * (case["best"] - case["fixed"]).mean()
    )


@pytest.mark.parametrize("snr_db", [-10, 10, 60])
def test_an_outside_optimiser_cannot_improve_the_refinement(snr_db):
    problem = make(None, 2, 4, ft.FluidArray(4, 2.0, 0.5), snr_db=snr_db, seed=2)
    solution = ft.solve(problem)
    polished = minimize(
        lambda x: -oracle.water_filled(problem, x.reshape(2, 4)), solution.positions.flatten(),
        bounds=[(0, 2)] * 8, options={"eps": 1e-5},
        constraints={"type": "ineq", "fun": lambda x: np.diff(x.reshape(2, 4)).ravel() - 0.5},
    )  # fmt: skip
    assert -polished.fun < solution.capacity + 1e-4


@pytest.mark.parametrize("name", ["plane", "both ends", "fluid station", "unequal"])
def test_no_small_feasible_move_improves_a_refined_layout(name):
    from fastorch.model.evaluation.channel import read_positions
    from fastorch.model.scoring.scorer import Scorer
    from fastorch.model.work import Work

    problem = geometry(name, 16)
    solution, scorer = ft.solve(problem, effort="thorough"), Scorer(Work.of(problem))
    points = scorer.layout.join(*read_positions(problem, solution.positions, solution.bs_positions))
    moved = scorer.layout.project(
        points + 1e-3 * scorer.gradient(points, torch.arange(16))[1], points
    )
    assert (scorer.fill(moved).capacity - solution.capacity).max() < 1e-5


def test_a_channels_answer_depends_on_neither_batch_nor_threads_nor_path_order():
    problem = make(300)
    whole = ft.solve(problem)
    close(ft.solve(problem[17]).positions, whole.positions[17], 1e-7)
    paths = problem.paths
    flipped = problem.replace(
        paths=ft.Paths(*(t.flip(-1) for t in (paths.gain, paths.aoa, paths.aod)))
    )
    assert torch.equal(ft.solve(flipped).positions, whole.positions)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert all(same_bits(s, whole) for s in pool.map(ft.solve, [problem] * 2))
    finally:
        torch.set_num_threads(threads)


def test_chunks_are_joined_in_order(monkeypatch):
    problem = make(7)
    whole = ft.solve(problem, "simplified-iwf-es", start="random")
    entry = registry.METHODS["simplified-iwf-es"]
    monkeypatch.setitem(registry.METHODS, "simplified-iwf-es", registry.Method(entry.target, 3))
    parts = ft.solve(problem, "simplified-iwf-es", start="random")
    close(parts.capacity, whole.capacity)
    close(parts.history, whole.history)


def test_search_paths_are_scored_on_all_paths():
    problem = make(16, paths=12)
    for method in ("auto", "simplified-iwf-es"):
        solution = ft.solve(problem, method, search_paths=2)
        oracle.assert_sound(problem, solution)
        assert solution.capacity.mean() < ft.solve(problem, method).capacity.mean()
    assert (ft.solve(problem, search_paths=1).capacity >= ft.solve(problem, "fixed").capacity).all()


def test_auto_never_falls_below_its_start():
    problem = make(32, 3, 8, ft.FluidArray(5, 6.0, 0.5))
    start = ft.solve(problem, effort="thorough")
    assert (ft.solve(problem, effort="fast", start=start).capacity >= start.capacity - 1e-9).all()
    with pytest.raises(ValueError, match="start has an infeasible"):
        ft.solve(problem, start=start.positions + 9)


@pytest.mark.slow
def test_gradient_reaches_its_share_and_reports_its_steps(tmp_path):
    case, seen = load_case("two_users"), []
    solution = ft.solve(
        case_problem(case), "gradient", callback=lambda *a: seen.append(a), log_dir=tmp_path
    )
    assert reference.share(solution.capacity.numpy(), case) >= 0.96
    assert [step for step, _ in seen] == list(range(solution.history.shape[1]))
    assert (solution.history.diff() >= 0).all()
    close(solution.history[:, -1], solution.capacity, 0.01)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("capacity/best")
    assert events[-1].value == pytest.approx(solution.history[:, -1].mean().item())


def test_an_early_stop_is_marked_and_warned_of():
    with pytest.warns(ft.ConvergenceWarning, match="gradient"):
        solution = ft.solve(make(), "gradient", callback=lambda step, _: step == 1)
    assert solution.iterations.tolist() == [2] * 4 and not solution.converged.all()


def test_pso_finds_a_small_problems_optimum():
    problem = make(8, 1, 4, ft.FluidArray(2, 2.0))
    assert (ft.solve(problem).capacity - ft.solve(problem, "pso").capacity).mean() < 0.01


def test_a_callers_solver_is_checked_sorted_and_scored():
    problem = make(3)

    def mine(problem, seed, far):
        assert seed == 7
        covariance = torch.diag(torch.tensor([10.0, 0, 0])).expand(2, 3, 3)
        return torch.tensor([[far, 0.0, 1.0]] * 2), covariance

    solution = ft.solve(problem, mine, seed=7, far=3.0)
    assert solution.method == "mine" and solution.positions[0, 0].tolist() == [0, 1, 3]
    assert solution.covariance[0, 0, 2, 2] == 10
    oracle.assert_sound(problem, solution)
    for far in (4.5, 1.0):
        with pytest.raises(ValueError, match="'mine' returned an infeasible"):
            ft.solve(problem, mine, seed=7, far=far)
    with pytest.raises(ValueError, match="infeasible"):
        ft.solve(problem.replace(snr_db=0), mine, seed=7, far=3.0)


def test_unequal_users_are_padded_and_masked():
    solution = ft.solve(make(None, array=[ft.FluidArray(1, 2.0), ft.FluidArray(3, 5.0)]))
    assert solution.mask.tolist() == [[True, False, False], [True] * 3]
    assert solution.capacity.shape == () and not solution.covariance[0, 1:].any()


def test_fixed_warns_when_it_breaks_the_spacing():
    with pytest.warns(ft.FastorchWarning, match="min_spacing"):
        solution = ft.solve(make(array=ft.FluidArray(2, 3.0, 1.0)), "fixed")
    close(solution.positions, [0, 0.5])
