"""Alternating position selection, against a plain loop."""

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch import limits
from tests.helpers import GEOMETRIES, close, geometry

LINE = ft.FluidArray(3, 3.0, 0.5)
PROBLEM = ft.Problem(ft.random_paths(3, 2, 4, seed=5), ft.FixedArray(1), LINE, 10)


def plain_loop(paths, first):
    """The positions, and the capacity after each sweep, in NumPy."""
    gain, cosine = paths.gain.numpy(), paths.aoa.cos().numpy()

    def capacity(x):
        h = (gain[..., None] * np.exp(-2j * np.pi * cosine[..., None] * x)).sum(1)
        return np.log2(np.linalg.det(np.eye(2) + 10 * h @ h.conj().T).real)

    x = np.array(first)
    history = [capacity(x)]
    while len(history) < 2 or history[-1] > history[-2] + 1e-9:
        for n in range(3):
            free = [p for p in np.arange(31) / 10 if abs(np.delete(x, n) - p).min() > 0.4999]
            x = max([x, *(np.where(np.arange(3) == n, p, x) for p in free)], key=capacity)
        history.append(capacity(x))
    return np.sort(x), history


@pytest.mark.parametrize("start", [None, [0.33, 1.51, 2.87]])
def test_it_makes_the_moves_of_a_plain_loop(start):
    found = ft.solve(PROBLEM, "aps", start=start and (None, None, start))
    for sample in range(3):
        _, history = plain_loop(PROBLEM.paths[sample], start or [0, 0.5, 1.0])
        close(found.history[sample, : len(history)], history, 1e-7)
        assert found.iterations[sample] == len(history) - 1
    close(found.history[:, -1], found.value)
    assert found.converged.all() and not found.optimal.any()


def test_small_blocks_of_trials_give_the_same_answer(monkeypatch):
    whole = ft.solve(PROBLEM, "aps")
    monkeypatch.setattr(limits, "CHUNK_BYTES", 8000)
    close(ft.solve(PROBLEM, "aps").value, whole.value)


def test_a_sweep_that_still_gains_is_not_converged():
    with pytest.warns(ft.ConvergenceWarning):
        assert not ft.solve(PROBLEM, "aps", max_iterations=1).converged.any()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_each_geometry_improves_and_ends_where_no_move_gains(name):
    problem = geometry(name, 1)
    found = ft.solve(problem, "aps", step=0.5)
    assert (found.history.diff() >= 0).all() and (found.value > found.history[:, 0]).all()
    close(ft.solve(problem, "aps", step=0.5, start=found).value, found.value, 1e-8)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
def test_it_minimises_in_any_unit_and_moves_into_a_constraint(unit):
    def distance(bs_positions):
        return unit * (1 + (bs_positions[:, 0] - 1).square())

    problem = PROBLEM.replace(base_station=ft.FluidArray(1, 3.0), objective=ft.Minimise(distance))
    close(ft.solve(problem, "aps").bs_positions, 1.0)
    found = ft.solve(problem.replace(subject_to=[lambda bs_positions: bs_positions - 1.95]), "aps")
    close(found.bs_positions, 2.0)
    assert found.history[:, 0].isposinf().all() and found.converged.all()


def test_variables_are_optimised_between_sweeps():
    def height(bs_positions, level):
        return -(bs_positions[:, 0] - 2).square() - 0.5 * (level - bs_positions).square()[:, 0]

    wanted = {"objective": height, "variables": {"level": ft.Box(1, 0, 3)}}
    problem = PROBLEM[:1].replace(base_station=ft.FluidArray(1, 3.0), **wanted)
    found = ft.solve(problem, "aps", step=0.5, effort="fast")
    close(found.bs_positions, 2.0)
    close(found.variables["level"], 2.0, 1e-3)
    close(found.history, torch.tensor([[-4, -0.25, 0, 0]]), 1e-5)


def test_a_baseline_that_no_search_would_find_is_kept():
    def needle(level):
        return torch.exp(-1e8 * (level[:, 0] - 0.123).square())

    level = {"level": ft.Box(1, 0, 3, baseline=0.123)}
    problem = ft.Problem(None, None, None, objective=needle, variables=level)
    close(ft.solve(problem, "aps", effort="fast").value, 1.0)
    assert ft.solve(problem[:0], "aps").value.shape == (0,)


def test_places_where_the_function_fails_are_discarded(monkeypatch):
    def height(bs_positions):
        return bs_positions[:, 0] + 0 * (1.05 - bs_positions[:, 0]).sqrt()

    monkeypatch.setattr(limits, "CHUNK_BYTES", 1000)  # so that whole blocks of places fail
    problem = ft.Problem(None, None, ft.FluidArray(1, 3.0), objective=height)
    with pytest.warns(ft.FastorchWarning, match="discarded"):
        close(ft.solve(problem, "aps").value, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step": 1e-9}, "raise step"), ({"step": 0}, "step"), ({"intervals": 0}, "intervals")],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ft.solve(PROBLEM, "aps", **options)
