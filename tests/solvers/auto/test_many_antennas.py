"""The linear search where it anneals, and where users have several antennas."""

import pytest
import torch

import fastorch as ft
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.engines import linear_compiled

PATHS, ONE = ft.random_paths(4, 8, 4, seed=11), ft.FixedArray(1)


@pytest.mark.parametrize("wanted", ["zf", "mmse", "min-rate", ft.LeastPower(2)], ids=str)
def test_annealing_keeps_the_gain_of_the_search_with_kicks(wanted, monkeypatch):
    problem = ft.Problem(PATHS, ONE, ft.FluidArray(26, 26, 0.5), objective=wanted, downlink=True)
    assert linear_compiled.anneals(Work.of(problem))
    found, fixed = ft.solve(problem), ft.solve(problem, "fixed").value
    assert found.converged.all() and found.bs_positions.diff().min() > 0.5 - 1e-9
    assert torch.equal(
        ft.solve(problem[2]).bs_positions.round(decimals=4), found.bs_positions[2].round(decimals=4)
    )
    monkeypatch.setattr(linear_compiled, "_MANY", 100)
    assert (found.value - fixed).sum() / (ft.solve(problem).value - fixed).sum() > 0.98


@pytest.mark.parametrize("downlink", [False, True])
def test_the_kernel_with_beams_does_as_well_as_torch(downlink):
    users = [ft.FluidArray(2, 3, 0.5), ft.FluidArray(1, 3)]
    wanted = {"objective": ft.SumRate("mmse", [1, 2]), "downlink": downlink}
    problem = ft.Problem(ft.random_paths(4, 2, 4, 3), users, ft.FluidArray(3, 3, 0.5), **wanted)
    assert linear_compiled.CompiledLinear().covers(Scorer(Work.of(problem)))
    fixed, rival = ft.solve(problem, "fixed").value, ft.solve(problem, backend="torch").value
    assert (ft.solve(problem).value - fixed).sum() > 0.99 * (rival - fixed).sum()
    fewer = problem.replace(objective=ft.SumRate("mmse", streams=1))
    assert not linear_compiled.CompiledLinear().covers(Scorer(Work.of(fewer)))
