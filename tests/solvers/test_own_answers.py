"""What an own solver may return: its mistakes are explained, and its history is kept."""

import dataclasses

import pytest
import torch

import fastorch as ft

PROBLEM = ft.Problem(ft.random_paths(2), ft.FixedArray(1), ft.FluidArray(3, 4, 0.5))
LINE = torch.tensor([[0.0, 1, 2]] * 2, dtype=torch.float64)
POINTS = torch.stack([LINE, 0 * LINE], -1)
HISTORY = torch.tensor([[-torch.inf, 2, 3], [1, 4, 4]], dtype=torch.float64)


def spread_with(history):
    return lambda problem: ft.Placement(ft.Layout(problem).spread, history=history)


def test_the_base_stations_positions_alone_get_advice():
    with pytest.raises(ValueError, match=r"return \(None, None, bs_positions\)"):
        ft.solve(PROBLEM, lambda problem: LINE)
    with pytest.raises(ValueError, match=r"here \[2, 5, 2\].*even those that stand still"):
        ft.solve(PROBLEM, lambda problem: ft.Placement(POINTS))


def test_without_users_a_placement_needs_only_the_base_station():
    problem = ft.Problem(
        None, None, PROBLEM.base_station, objective=lambda bs_positions: bs_positions.sum(1)
    )
    assert ft.solve(problem, lambda problem: ft.Placement(POINTS[:1])).value.tolist() == [3]


def test_a_history_is_kept():
    solution = ft.solve(PROBLEM, spread_with(HISTORY.numpy()))
    assert torch.equal(solution.history, HISTORY)
    assert torch.equal(ft.solve(PROBLEM, lambda problem: solution).history, HISTORY)
    single = dataclasses.replace(ft.solve(PROBLEM[0], "spread"), history=HISTORY[0])
    assert torch.equal(ft.solve(PROBLEM[0], lambda problem: single).history, HISTORY[0])


@pytest.mark.parametrize("history", [HISTORY.T, HISTORY[0], HISTORY[:, :0], 0 * HISTORY, [1, 2]])
def test_a_wrong_history_is_refused(history):
    with pytest.raises(ValueError, match=r"history .*\[B, T\]"):
        ft.solve(PROBLEM, spread_with(history))


def test_only_a_method_that_names_history_gets_it():
    def keeping(problem, history=False):
        return spread_with(HISTORY if history else None)(problem)

    def open_ended(problem, **options):
        assert "history" not in options
        return keeping(problem)

    assert torch.equal(ft.solve(PROBLEM, keeping, history=True).history, HISTORY)
    assert ft.solve(PROBLEM, keeping).history is None
    assert ft.solve(PROBLEM, open_ended, history=True).history is None
    assert ft.solve(PROBLEM, "fixed", history=True).history is None
