"""Problems without a channel, users or antennas, against closed forms."""

import csv

import pytest
import torch

import fastorch as ft

LINE = ft.FluidArray(2, 4, 0.5)
GOAL = torch.tensor([[1.0, 2.5], [0.5, 3.0], [2.0, 3.5]], dtype=torch.float64)


def near(bs_positions, goal):
    return -(bs_positions - goal).square().sum(1)


def first_is_low(bs_positions):
    return 1.5 - bs_positions[:, 0]


def near_level(level, goal):
    return -(level - goal).square().sum(1)


def at_goal(problem):
    return ft.feasible(problem, bs_positions=problem.data["goal"])


@pytest.fixture
def problem():
    return ft.Problem(None, None, LINE, objective=near, data={"goal": GOAL})


def test_the_search_finds_the_known_optimum_and_its_derivative():
    goal = GOAL.clone().requires_grad_()
    problem = ft.Problem(None, None, LINE, objective=near, data={"goal": goal})
    solution = ft.solve(problem, effort="fast", start="spread", differentiable=True)
    assert torch.allclose(solution.bs_positions, GOAL, atol=1e-3)
    (gradient,) = torch.autograd.grad(solution.bs_positions.sum(), goal)
    assert torch.allclose(gradient, torch.ones_like(goal), atol=1e-4)
    for name in ("capacity", "rates", "covariance", "precoder", "positions", "mask"):
        assert getattr(solution, name) is None
    assert "samples=3" in repr(solution) and "base station" in solution._repr_html_()


def test_evaluate_slack_and_feasible(problem):
    problem = problem.replace(subject_to=[first_is_low])
    assert ft.evaluate(problem, bs_positions=[1, 3]).tolist() == [-0.25, -0.25, -1.25]
    assert ft.slack(problem, bs_positions=GOAL)["first_is_low"].tolist() == [0.5, 1, -0.5]
    placed = ft.feasible(problem, bs_positions=[-1, 3])
    assert placed.positions is None and placed.bs_positions.tolist() == [[1, 3]] * 3
    with pytest.raises(ValueError, match="no users.*bs_positions="):
        ft.evaluate(problem, GOAL)


def test_the_data_give_the_batch(problem):
    assert len(problem) == 3 and len(problem[1:].replace(data={"goal": GOAL.repeat(2, 1)})) == 6
    assert ft.evaluate(problem[1].replace(snr_db=3), bs_positions=[1, 3]).shape == ()
    single = problem.to(torch.float32).replace(data={"goal": GOAL[:2]})
    assert ft.solve(single, at_goal).value.dtype == torch.float32
    assert repr(problem).startswith("Problem(None, users=None, base_station=FluidArray(")
    bare = ft.Problem(None, [LINE] * 3, None, objective=lambda positions: positions.sum((1, 2)))
    assert ft.solve(bare, "spread").value.tolist() == [12]
    assert ft.solve(bare.replace(users=[LINE] * 2), "spread").positions.shape == (1, 2, 2)


@pytest.mark.parametrize(
    "ask",
    [
        lambda p: p.replace(objective="zf"),
        lambda p: p.replace(objective=lambda channel: 0),
        lambda p: p.replace(objective=lambda misspelt: 0),
        lambda p: p.replace(subject_to=[lambda channel: 0]),
        lambda p: p.replace(base_station=ft.FluidArray(2, 4, feeds=1)),
        lambda p: ft.channel(p, bs_positions=GOAL),
        lambda p: ft.capacity(p, bs_positions=GOAL),
        lambda p: ft.rates(p, bs_positions=GOAL),
        lambda p: ft.sound(p, 4, 10),
        lambda p: ft.solve(p, "penalty-mm"),
        lambda p: ft.solve(p, at_goal).rescore(ft.random_paths(3, users=1)),
        lambda p: ft.place_antennas(p, lambda candidates: candidates.gain),
        ft.upper_bound,
        ft.approximation,
        ft.FeasibleCovariance,
    ],
)
def test_what_needs_a_channel_says_so(problem, ask):
    with pytest.raises(ValueError, match=r"has no channel|needs a channel"):
        ask(problem)


def test_what_needs_an_absent_end_says_so(problem):
    with pytest.raises(ValueError, match="no users"):
        problem.replace(objective=lambda positions: 0)
    with pytest.raises(ValueError, match="no base station"):
        problem.replace(base_station=None)
    with pytest.raises(ValueError, match="users is None"):
        problem.replace(variables={"tilt": ft.Box(1, of="users")})
    with pytest.raises(ValueError, match="only in a problem without a channel"):
        problem.replace(paths=ft.random_paths(3))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("rows", [slice(None), 1])
def test_solutions_are_saved(problem, tmp_path, suffix, rows):
    solution = ft.solve(problem[rows], at_goal)
    solution.save(tmp_path / f"line.{suffix}")
    loaded = ft.load_solution(tmp_path / f"line.{suffix}")
    assert loaded.capacity is None and loaded.positions is None
    again = loaded.problem.replace(objective=near)
    assert torch.equal(ft.evaluate(again, bs_positions=loaded.bs_positions), solution.value)
    assert torch.equal(loaded.to(torch.float32).bs_positions, GOAL[rows].float())


def test_tables_list_only_real_antennas(problem, tmp_path):
    def rows_of(solution):
        solution.save(tmp_path / "table.csv")
        return list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))

    assert [float(row["x"]) for row in rows_of(ft.solve(problem, at_goal))] == GOAL.ravel().tolist()
    levels = {"level": ft.Box(2, 0, 4)}
    bare = problem.replace(base_station=None, objective=near_level, variables=levels)
    rows = rows_of(ft.solve(bare, lambda p: ft.feasible(p, variables={"level": GOAL})))
    assert [float(row["variables_level[1]"]) for row in rows] == GOAL[:, 1].tolist()
