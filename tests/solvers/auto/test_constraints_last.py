"""Constraints on a built-in objective, against brute force and SciPy."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import fastorch as ft
from fastorch.model.work import Work
from fastorch.solvers.auto.allowed_regions import AllowedRegions
from fastorch.solvers.auto.engines.general.search import GeneralSearch
from tests.helpers import close, make, same_bits
from tests.oracle import assert_sound

pytestmark = pytest.mark.filterwarnings("error::fastorch.FastorchWarning")

LINE = make(4, 2, 5, ft.FluidArray(3, 6.0, 0.5))
PLANE = make(3, array=ft.FixedArray(1), station=ft.FluidArray(3, (3, 3), 0.5), planar=True)


@pytest.fixture
def general(monkeypatch):
    """The general search's exploration, which records its calls."""
    spy = mock.create_autospec(GeneralSearch.search, side_effect=GeneralSearch.search)
    monkeypatch.setattr(GeneralSearch, "search", spy)
    return spy


def outside(positions):
    return (positions.flatten(1) - 3).abs() - 1.23


def disc(bs_positions):
    return 0.8 - (bs_positions - 1.5).square().sum(-1)


def test_a_constraint_that_is_met_anyway_changes_nothing(general):
    free = ft.solve(LINE)
    found = ft.solve(LINE.replace(subject_to=[lambda positions: positions.diff().flatten(1)]))
    assert same_bits(found, free) and found.converged.all() and not general.called


def test_a_proof_survives_only_where_the_constraint_is_met():
    problem = make(8, 1, 2, ft.FluidArray(1, 6.0))
    met = ft.solve(problem).positions[:, 0, 0] >= 0.5
    assert met.any() and not met.all()
    found = ft.solve(problem.replace(subject_to=[lambda positions: positions[:, 0] - 0.5]))
    assert found.optimal.tolist() == met.tolist() and found.feasible.all()


@pytest.mark.parametrize("scale", [1e-14, 1, 1e11])
def test_an_obstacle_for_each_sample_matches_brute_force(general, scale):
    def clear(positions, middle):
        return scale * ((positions[:, 0] - middle[:, None]).square().amin(1) - 0.8)

    middle = torch.tensor([0.5, 1.37, 2.0, 2.6], dtype=torch.float64)
    problem = make(4, 1, 4, ft.FluidArray(2, 3.0, 0.5), snr_db=0)
    pairs = torch.combinations(torch.linspace(0, 3, 101, dtype=torch.float64))
    pairs = pairs[pairs[:, 1] - pairs[:, 0] > 0.5 - 1e-9][:, None]
    values = ft.capacity(problem, pairs[:, None])
    allowed = torch.stack([clear(pairs, each.expand(len(pairs))) >= 0 for each in middle], 1)
    best = values.where(allowed, 0).amax(0)
    assert (best < values.amax(0) - 0.05).any()

    found = ft.solve(problem.replace(subject_to=[clear], data={"middle": middle}))
    assert (found.value >= best - 1e-6).all() and (found.value < best + 0.05).all()
    assert (found.slack["clear"] > -1e-8 * scale).all() and not general.called
    assert_sound(problem, found)


@pytest.mark.parametrize("objective", ["capacity", "zf"])
def test_scipy_gains_nothing_from_an_answer_on_a_curved_boundary(general, objective):
    problem = PLANE.replace(objective=objective)
    found = ft.solve(problem.replace(subject_to=[disc]))
    assert found.converged.all() and not general.called
    assert found.slack["disc"].amin(1).abs().min() < 1e-8

    def slack(flat):
        points = torch.from_numpy(flat).view(3, 2)
        return np.concatenate([disc(points), torch.pdist(points) - 0.5])

    for sample, start in enumerate(found.bs_positions.flatten(1).numpy()):

        def loss(flat, one=problem[sample]):
            return -ft.evaluate(one, None, flat.reshape(3, 2)).item()

        polished = minimize(loss, start, constraints={"type": "ineq", "fun": slack})
        assert slack(start).min() > -1e-8 and -polished.fun < found.value[sample] + 1e-4


def test_each_array_may_have_its_own_region_and_ports(general):
    def sides(positions):
        return torch.cat([1.9 - positions[:, 0], positions[:, 1] - 2.1], 1)

    problem = make(3, 2, 4, ft.FluidArray(2, 4.0, 0.5, ports=11)).replace(subject_to=[sides])
    found = ft.solve(problem)
    assert not general.called
    close(found.value, ft.solve(problem, "exhaustive").value)


@pytest.mark.parametrize(
    ("constraint", "separable"),
    [
        (outside, True),
        (lambda positions: outside(positions).amin(1), True),
        (lambda positions: positions.mean((1, 2)) - 4, False),
        (lambda positions: 1 - positions[:, 0, 0], False),
        (lambda positions: positions.sort().values.diff().flatten(1) - 1, False),
        (lambda positions: 3 - (positions.amax(-1) - positions.amin(-1)), False),
        (lambda positions: positions.sort().values.diff().log().flatten(1), False),
        (lambda channel: channel.abs().amin((1, 2, 3)) - 1, False),
    ],
)
def test_only_constraints_on_single_antennas_become_regions(constraint, separable):
    work = Work.of(LINE.replace(subject_to=[constraint]))
    assert bool(AllowedRegions(work, work.layout.spread.expand(4, -1, -1))) == separable


def test_the_general_search_takes_only_what_is_left(general):
    def narrow(positions, width):
        return width[:, None] - (positions.amax(-1) - positions.amin(-1))

    problem = LINE.replace(subject_to=[outside, narrow], data={"width": [6.0, 1.5, 6.0, 6.0]})
    found = ft.solve(problem, history=True)
    (call,) = general.call_args_list
    assert len(call.args[1].problem) == 1 and found.feasible.all()
    assert (found.history.diff().nan_to_num() >= 0).all()
    close(found.history[:, -1], found.value)
    others = [0, 2, 3]
    close(found.value[others], ft.solve(LINE.replace(subject_to=[outside])).value[others], 1e-6)


def test_a_start_in_a_region_that_the_grid_misses_is_kept():
    problem = make(1, 1, 4, ft.FluidArray(1, 4.0))
    between = torch.arange(0.0625, 4, 0.125, dtype=torch.float64)
    poor, good = between[ft.capacity(problem, between.view(-1, 1, 1, 1))[:, 0].argsort()[[0, -1]]]

    def two_spots(positions):
        x = positions[:, 0, 0]
        return torch.maximum(0.1 - (x - poor).abs(), 0.001 - (x - good).abs())

    start = good.view(1, 1, 1)
    found = ft.solve(problem.replace(subject_to=[two_spots]), start=start)
    assert found.value >= ft.capacity(problem, start) and found.feasible.all()
