"""`rates=` on `Maximise` and `Minimise`, against rates computed in NumPy."""

import numpy as np
import pytest
import torch

import fastorch as ft

ARRAYS = ft.FixedArray(1), ft.FluidArray(3, 4, 0.5)


def alone(channel, power):
    """Each user has half of the time."""
    return (1 + power * channel.abs().square().sum((2, 3))).log2() / 2


def total(channel, power):
    return alone(channel, power).sum(1)


def expected(problem, bs_positions):
    matrices = ft.channel(problem, bs_positions=bs_positions).numpy()
    return np.log2(1 + 10 * (abs(matrices) ** 2).sum((-2, -1))) / 2


@pytest.fixture
def problem():
    objective = ft.Maximise(total, rates=alone)
    return ft.Problem(ft.random_paths(3), *ARRAYS, objective=objective, downlink=True)


def test_a_solution_has_the_stated_rates_and_no_other_transmission(problem):
    solution = ft.solve(problem, "spread")
    assert np.allclose(solution.rates, expected(problem, solution.bs_positions))
    assert torch.allclose(solution.capacity, solution.value)
    assert solution.covariance is None and solution.precoder is None
    assert problem.objective.has_rates and not ft.Maximise(total).has_rates
    assert vars(ft.Maximise(total)) == {"function": total, "quantity": "", "unit": ""}


def test_rescore_uses_the_function_and_averages_the_members(problem):
    truth = ft.Ensemble.fading(problem.paths, draws=3)
    scored = ft.solve(problem, "spread").rescore(truth)
    assert np.allclose(scored.rates, expected(scored.problem, scored.bs_positions).mean(1))
    assert scored.covariance is None and scored.fresh_value.shape == (3,)


def test_the_function_is_stored_by_name(problem, tmp_path):
    solution = ft.solve(problem.replace(objective=ft.Minimise(total, rates=alone)), "spread")
    solution.save(tmp_path / "solution.npz")
    loaded = ft.load_solution(tmp_path / "solution.npz")
    assert torch.equal(loaded.rates, solution.rates) and loaded.covariance is None
    assert loaded.problem.objective.rates.__name__ == "alone"


def test_without_users_the_function_gives_any_number_of_rates():
    objective = ft.Maximise(
        lambda bs_positions: bs_positions.sum(1), rates=lambda bs_positions: bs_positions
    )
    solution = ft.solve(ft.Problem(None, None, ARRAYS[1], objective=objective), "spread")
    assert solution.rates.tolist() == [[0, 2, 4]] and solution.capacity.tolist() == [6]


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (total, r"rates function 'total' returned shape \[3\]"),
        (lambda channel: channel[:, :, 0, 0], "complex"),
        (lambda power: power * torch.nan, "NaN"),
        (lambda channel, other: 0, "nothing supplies"),
        (3, "rates must be a torch function"),
    ],
)
def test_a_wrong_function_is_refused(problem, rates, message):
    with pytest.raises(ValueError, match=message):
        ft.solve(problem.replace(objective=ft.Maximise(total, rates=rates)), "spread")
