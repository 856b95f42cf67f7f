"""The search of members', budgeted, discrete and many variables, against known optima."""

import itertools
import math

import numpy as np
import pytest
import torch

import fastorch as ft
from tests.helpers import close

ONE, PATHS = ft.FixedArray(1), ft.random_paths(2, 1, 4, seed=3)


def received(channel, beam):
    return (channel[:, 0, :, 0] * beam).sum(1).abs().square()


def test_each_member_gets_its_own_matched_beam_on_the_best_shared_layout():
    members = ft.Ensemble([ft.random_paths(2, 1, 2, seed=seed) for seed in range(3)])
    link = members, ONE, ft.FluidArray(2, 2, 0.5), 0
    beam = {"beam": ft.Beams(2, of="base_station", per="member")}
    found = ft.solve(ft.Problem(*link, objective=received, downlink=True, variables=beam))
    energy = ft.Problem(*link, objective=lambda channel: channel.abs().square().sum((1, 2, 3)))
    layouts = torch.combinations(torch.linspace(0, 2, 81).double())
    best = ft.evaluate(energy, None, layouts[layouts.diff()[:, 0] > 0.499][:, None]).amax(0)
    assert found.converged.all() and found.variables["beam"].shape == (2, 3, 2)
    close(found.value, ft.evaluate(energy, None, found.bs_positions), 1e-4)
    assert (found.value > best - 1e-3).all()


@pytest.mark.parametrize(("budget", "group"), [("total", 4), ("array", 2), ("antenna", 1)])
def test_each_budget_is_spent_on_its_own_antennas(budget, group):
    """By Cauchy and Schwarz, each group of antennas adds the norm of its part of the channel."""
    station = [ft.FixedArray(positions=[0, 0.5]), ft.FixedArray(positions=[2, 2.7])]
    beam = {"beam": ft.Beams(4, of="base_station", budget=budget)}
    problem = ft.Problem(PATHS, ONE, station, 0, objective=received, downlink=True, variables=beam)
    norms = ft.channel(problem).reshape(2, -1, group).norm(dim=2)
    close(ft.solve(problem, effort="fast").value / norms.sum(1).square(), 1, 1e-4)


def quadratic(count, **variables):
    def value(entries, coupling):
        entries = entries.double()
        return (entries[:, :, None] * coupling * entries[:, None].cos()).sum((1, 2))

    coupling = np.random.default_rng(count).normal(size=(2, count, count))
    problem = ft.Problem(
        None, None, None, objective=value, variables=variables, data={"coupling": coupling}
    )

    def best_of(candidates):
        entries = torch.tensor(list(candidates), dtype=torch.float64)
        return torch.stack([value(entries, one).max() for one in torch.tensor(coupling)])

    return problem, best_of


@pytest.mark.parametrize(
    ("variable", "candidates"),
    [
        (ft.Choice(3, [-1, 0.5, 2]), list(itertools.product([-1, 0.5, 2], repeat=3))),
        (ft.Subset(3, among=6), list(itertools.combinations(range(6), 3))),
        (ft.Subset(3, among=4, ordered=True), list(itertools.permutations(range(4), 3))),
    ],
    ids=["choice", "subset", "ordered"],
)
def test_few_discrete_values_are_enumerated(variable, candidates):
    problem, best_of = quadratic(3, entries=variable)
    for method in ("auto", "exhaustive", "fixed", "pso"):
        found = ft.solve(problem, method)
        close(found.value, best_of(candidates))
        assert found.optimal.all() or method in ("fixed", "pso")


def test_many_switches_are_searched_to_the_optimum_without_claiming_a_proof():
    problem, best_of = quadratic(15, entries=ft.Choice(15, [0, 2]))
    found = ft.solve(problem)
    close(found.value, best_of(itertools.product([0, 2], repeat=15)))
    assert not found.optimal.any()


def test_levels_a_position_and_a_constraint_together():
    hops = ft.random_paths(2, 1, 8, seed=1).gain[:, 0]

    def amplitude(bs_positions, turn, hops):
        return (hops * (1j * turn).exp()).sum(1).abs() - (bs_positions[:, 0] - 1.3).square()

    def near(bs_positions):
        return 1 - bs_positions[:, 0]

    wanted = {"variables": {"turn": ft.Phases(8, levels=3)}, "subject_to": [near]}
    line = ft.FluidArray(1, 2)
    found = ft.solve(
        ft.Problem(None, None, line, objective=amplitude, data={"hops": hops}, **wanted)
    )
    turns = torch.cartesian_prod(*[torch.arange(3).double() * 2 * math.pi / 3] * 8)
    close(found.value, ((1j * turns).exp() @ hops.T).abs().amax(0) - 0.09, 1e-5)
    assert found.feasible.all() and found.converged.all()


def test_many_bounded_variables_reach_the_clipped_optimum():
    goal = torch.linspace(-2, 2, 300).double()
    weight = torch.linspace(1, 30, 300).double()

    def near(level):
        return -(weight * (level - goal).square()).sum(1)

    level = {"level": ft.Box(300, -1, 1)}
    found = ft.solve(ft.Problem(None, None, None, objective=near, variables=level), effort="fast")
    assert found.converged.all()
    close(found.variables["level"][0], goal.clamp(-1, 1), 2e-2)


def test_the_smallest_gap_of_many_antennas_is_largest_when_all_are_equal():
    def smallest_gap(bs_positions):
        return bs_positions.sort().values.diff().amin(1)

    found = ft.solve(ft.Problem(None, None, ft.FluidArray(34, 33, 0.1), objective=smallest_gap))
    assert found.converged.all()
    close(found.value, 1, 1e-3)
