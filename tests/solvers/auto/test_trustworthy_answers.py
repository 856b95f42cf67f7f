"""The general search's promises: no units, real optima, and functions that fail or are flat."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fastorch as ft
from tests.helpers import close

ONE, PATHS = ft.FixedArray(1), ft.random_paths(2, 2, 4, seed=2)
EXPONENTS = st.floats(-15, 12)


def bare(objective, station=None, **options):
    return ft.Problem(None, None, station, objective=objective, **options)


@settings(max_examples=3)
@given(gain=EXPONENTS, limit=EXPONENTS)
@example(gain=-15, limit=12)
@example(gain=12, limit=-15)
def test_no_answer_depends_on_the_units(gain, limit):
    """A linear function is largest on a disc where the disc's radius points along it."""

    def height(point):
        return 10**gain * (3 * point[:, 0] + 4 * point[:, 1])

    def on_disc(point):
        return 10**limit * (0.25 - point.square().sum(1))

    problem = bare(height, variables={"point": ft.Box(2, -1, 1)}, subject_to=[on_disc])
    found = ft.solve(problem, effort="fast")
    assert found.feasible.all() and found.converged.all()
    close(found.variables["point"], [[0.3, 0.4]], 2e-3)
    assert 0.25 - 1e-4 < found.variables["point"].square().sum() <= 0.25 + 1e-8
    outside = ft.feasible(problem, variables={"point": [[0.303, 0.404]]})
    with pytest.warns(ft.FastorchWarning, match="on_disc"):
        assert not ft.solve(problem, lambda _: outside).feasible.any()


@pytest.mark.parametrize("scale", [1e-15, 1e12])
def test_an_equality_is_met_in_any_unit(scale):
    def on_circle(point):
        miss = scale * (point.square().sum(1) - 0.25)
        return torch.stack([miss, -miss], 1)

    def near(point):
        return -(point - torch.tensor([0.06, 0.08])).square().sum(1)

    problem = bare(near, variables={"point": ft.Box(2, -1, 1)}, subject_to=[on_circle])
    found = ft.solve(problem, effort="fast")
    assert found.feasible.all() and found.converged.all()
    close(found.variables["point"], [[0.3, 0.4]], 5e-3)
    close(found.variables["point"].norm(), 0.5, 1e-6)


@pytest.mark.parametrize("least", [torch.amin, lambda x, axis: x.min(axis).values], ids=["a", "b"])
def test_a_converged_minimum_of_planes_is_the_linear_programme_s_optimum(least):
    planes = np.random.default_rng(0).normal(size=(2, 12, 6))

    def lowest(point, planes):
        return least((planes[..., 1:] @ point[..., None])[..., 0] + planes[..., 0], 1)

    found = ft.solve(bare(lowest, variables={"point": ft.Box(5, -1, 1)}, data={"planes": planes}))
    assert found.converged.all()
    for plane, value in zip(planes, found.value, strict=True):
        x = cp.Variable(5)
        goal = cp.Maximize(cp.min(plane[:, 1:] @ x + plane[:, 0]))
        assert value == pytest.approx(cp.Problem(goal, [cp.abs(x) <= 1]).solve(), abs=1e-3)


def test_a_beam_without_power_does_not_stay_so():
    def weakest(beams):
        return beams.abs().square().sum(2).log1p().sum(1)

    variables = {"beams": ft.Beams((2, 2), of="users")}
    problem = ft.Problem(PATHS, ft.FixedArray(2), ONE, objective=weakest, variables=variables)
    silent = ft.feasible(problem, variables={"beams": torch.zeros(2, 2, 2, dtype=torch.cdouble)})
    found = ft.solve(problem, effort="fast", start=ft.solve(problem, lambda _: silent))
    assert found.converged.all()
    close(found.value, 2 * math.log(11), 1e-4)


@pytest.mark.parametrize("budget_db", [20, 90])
def test_a_budget_far_above_the_need_changes_nothing(budget_db):
    """One user needs the power 3 / ‖h‖² for an SNR of 3."""

    def spent(beam):
        return beam.abs().square().sum(1)

    def served(channel, beam):
        return (channel[:, 0, :, 0] * beam).sum(1).abs().square() - 3

    link = ft.random_paths(2, 1, 4, seed=2), ONE, ft.FixedArray(3), budget_db
    wanted = {"objective": ft.Minimise(spent), "subject_to": [served], "downlink": True}
    problem = ft.Problem(*link, variables={"beam": ft.Beams(3, of="base_station")}, **wanted)
    found = ft.solve(problem, effort="fast")
    assert found.converged.all() and found.feasible.all()
    close(found.value * ft.channel(problem).abs().square().sum((1, 2, 3)), 3, 3e-3)


@pytest.mark.filterwarnings("ignore::fastorch.ConvergenceWarning")
def test_a_rounded_variable_gets_a_warning_and_is_not_called_converged():
    problem = bare(lambda level: level.round().sum(1), variables={"level": ft.Box(3, 0, 5)})
    with pytest.warns(ft.FastorchWarning, match="'level' is zero everywhere.*Choice"):
        assert not ft.solve(problem, effort="fast").converged.any()


@pytest.mark.parametrize("method", ["auto", "gradient", "pso"])
@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_function_only_sees_values_within_their_limits(method, has_gradient):
    def rising(bs_positions, share):
        assert share.min() >= 0 and share.max() <= 0.5
        assert bs_positions.min() >= 0 and bs_positions.max() <= 2
        value = share[:, 0] - share[:, 1] + bs_positions.diff().abs()[:, 0]
        return value if has_gradient else value.detach()

    problem = bare(rising, ft.FluidArray(2, 2), variables={"share": ft.Box(2, 0, 0.5)})
    close(ft.solve(problem, method, effort="fast").value, 2.5, 1e-2)


def _nan_outside(point):
    return (0.5 - point[:, 0]).sqrt() + point[:, 0]


def _raises_outside(point):
    if (point > 0.5).any():
        raise RuntimeError("the inner solver failed")
    return _nan_outside(point)


@pytest.mark.parametrize("function", [_nan_outside, _raises_outside])
@pytest.mark.parametrize("method", ["auto", "pso"])
def test_failing_trial_points_are_discarded_with_a_warning(function, method):
    problem = bare(function, variables={"point": ft.Box(1, -1, 1)})
    with pytest.warns(ft.FastorchWarning, match=f"{function.__name__}.*discarded"):
        found = ft.solve(problem, method, effort="fast")
    close(found.value, 0.75, 1e-3)


@pytest.mark.parametrize("function", [_nan_outside, _raises_outside])
def test_a_function_that_fails_everywhere_is_an_error_that_names_it(function):
    with pytest.raises(ValueError, match=function.__name__):
        ft.solve(bare(function, variables={"point": ft.Box(1, 0.6, 1)}), effort="fast")


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")  # it is flat, and need not converge
@pytest.mark.parametrize("method", ["auto", "gradient", "pso"])
def test_a_feasible_start_is_never_lost(method):
    """No search could find this needle, since the constraint is flat around it."""
    needle = torch.tensor([[1.2345, 3.21]]).double()

    def at_needle(bs_positions):
        return ((bs_positions - needle).abs() < 1e-9).double() - 1

    line = ft.FluidArray(2, 5, 0.5)
    problem = bare(lambda bs_positions: bs_positions.sum(1), line, subject_to=[at_needle])
    start = ft.solve(problem, lambda own: ft.feasible(own, None, needle))
    found = ft.solve(problem, method, effort="fast", start=start)
    assert found.feasible.all() and (found.value >= start.value - 1e-9).all()


def test_the_history_rises_to_the_answer():
    problem = bare(lambda turn: (turn - 1).cos().sum(1), variables={"turn": ft.Phases(4)})
    found = ft.solve(problem, effort="fast", history=True)
    assert (found.history.diff() >= 0).all() and found.history[0, 0] < 3.9
    close(found.history[:, -1], found.value)
    close(found.value, 4, 1e-5)
