"""The `gradient` method: its slopes, its restarts, and what its options promise."""

import pytest
import torch

import fastorch as ft
from benchmarks.common import case_problem, load_case
from fastorch.solvers.baselines.gradient.gradients import LogDet
from tests import oracle
from tests.helpers import close, geometry, make, same_bits

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")


@pytest.mark.parametrize("shape", [(2, 3, 5), (2, 4, 2)])
def test_the_log_det_matches_singular_values_and_finite_differences(shape):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(shape, dtype=torch.complex128, generator=generator, requires_grad=True)
    close(LogDet.apply(matrix), (1 + torch.linalg.svdvals(matrix) ** 2).log2().sum(-1))
    assert torch.autograd.gradcheck(LogDet.apply, matrix)


@pytest.mark.parametrize("name", ["two_users", "low_snr"])
def test_it_comes_near_auto_on_fresh_channels(name):
    problem = case_problem(load_case(name), 12, seed=4)
    fixed, found, best = (ft.solve(problem, m).value.mean() for m in ("fixed", "gradient", "auto"))
    assert (found - fixed) / (best - fixed) > 0.96


@pytest.mark.parametrize("objective", ["capacity", "zf"])
def test_restarts_reach_the_optimum_of_ports_too_far_apart_to_climb_between(objective):
    problem = make(8, array=ft.FluidArray(1, 12.0, ports=7), station=2).replace(objective=objective)
    best = ft.solve(problem, "exhaustive").value
    options = {"starts": 8, "learning_rate": 0.01}
    without, found = (ft.solve(problem, "gradient", steps=n, **options).value for n in (40, 120))
    assert (best - found).mean() < 0.1 * (best - without).mean()


def test_one_start_climbs_its_own_peak():
    """Two equal paths give one antenna 1 + cos(2πx), and a faint third tilts those peaks."""
    cosines = torch.tensor([[[0.0, 0], [1, 0], [0.05, 0]]])
    paths = ft.Paths.from_cosines([[1, 1, -0.2]], torch.zeros_like(cosines), cosines)
    problem = ft.Problem(paths, ft.FluidArray(1, 10.4), ft.FixedArray(1))
    alone, many = (
        ft.solve(problem, "gradient", start=[[1.2]], starts=n, steps=100) for n in (1, 16)
    )
    close(alone.positions, 1.0, 0.02)
    close(many.positions, 10.0, 0.02)
    assert alone.converged and many.converged


@pytest.mark.parametrize("name", ["both ends", "planar ports", "unequal"])
def test_restarts_are_feasible_and_repeat_with_the_seed(name):
    problem = geometry(name, 2)
    first, again, other = (
        ft.solve(problem, "gradient", seed, starts=5, steps=41) for seed in (1, 1, 2)
    )
    oracle.assert_sound(problem, first)
    assert first.history.shape == (2, 41) and (first.history[:, -1] <= first.value + 1e-9).all()
    assert same_bits(first, again) and not torch.equal(first.history, other.history)


@pytest.mark.parametrize("objective", ["capacity", "mmse"])
def test_arrays_that_cannot_move_keep_their_value(objective):
    problem = make(array=ft.FixedArray(1)).replace(objective=objective)
    close(ft.solve(problem, "gradient", steps=40).value, ft.solve(problem, "fixed").value)
