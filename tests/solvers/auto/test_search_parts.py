"""The parts that make the search for capacity quick, each against plain NumPy."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from fastorch import limits
from fastorch.geometry.layout import Layout
from fastorch.geometry.search_layout import SearchLayout
from fastorch.kernels.capacity import filling
from fastorch.model.scoring.answers import score_answer
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers import checks
from fastorch.solvers.auto.engines import capacity_torch
from fastorch.solvers.auto.engines.path_reduction import reduce_paths
from fastorch.solvers.auto.engines.plan import settle
from fastorch.solvers.auto.refine import ascent_settings
from fastorch.solvers.placement import Placement
from fastorch.tensors import generator_for
from tests import oracle
from tests.helpers import GEOMETRIES, close, geometry, make, same_bits


def differences(function, point, step):
    steps = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in steps]) / (2 * step)


def capacity_of(problem):
    """Of one sample, from flat `Layout` points."""
    layout = Layout(problem)
    return lambda flat: oracle.water_filled(
        problem[0], *layout.split(torch.from_numpy(flat).view(-1, 2))
    )


@pytest.mark.parametrize("snr_db", [-10, 30])
@pytest.mark.parametrize("users", [2, 4])  # fewer streams than the base station has rows, and more
@pytest.mark.parametrize("station", [ft.FixedArray(7), ft.FluidArray(6, (3, 2))])
def test_the_kernel_gives_the_slope_and_each_users_rate(station, users, snr_db):
    problem = make(1, users, 3, ft.FluidArray(2, (2, 2)), station, snr_db, planar=True)
    scorer = Scorer(Work.of(problem))
    points = scorer.layout.draw((1,), generator_for(0))
    slope = scorer.kernel.run_kernel(points, None, 1e-14, gradients=True).gradients[0] / np.log(2)
    expected = differences(capacity_of(problem), points.flatten().numpy(), 1e-4)
    np.testing.assert_allclose(slope, expected, atol=2e-3 * abs(expected).max())
    points, _, _, rates, covariance = score_answer(scorer.problem, points)[:5]
    positions, bs_positions = scorer.layout.split(points)
    close(rates, ft.rates(problem, positions, covariance, bs_positions=bs_positions), 1e-8)


def test_a_climb_starts_from_the_true_curvature():
    """At high SNR a lone user's covariance does not answer a move, so nothing is left out."""
    problem = make(1, 1, 6, ft.FluidArray(3, (9, 9)), 8, 60, planar=True)
    scorer, capacity = Scorer(Work.of(problem)), capacity_of(problem)
    best = ft.solve(problem, effort="thorough").positions[0]
    freedom = ascent_settings(scorer.layout, False)._replace(tolerance=1.0)
    scorer.kernel.run_kernel(best, None, 1e-12, freedom)
    inverse = filling._memory(filling.sizes_of(scorer.kernel.batch), True, 6, 6)[2].inverse[0]
    bends = -np.log(2) * differences(
        lambda at: differences(capacity, at, 1e-3), best.flatten().numpy(), 1e-3
    )
    extra = np.linalg.inv(inverse) - bends  # only a damping on the diagonal
    np.testing.assert_allclose(extra, extra[0, 0] * np.eye(6), atol=1e-2 * abs(bends).max())
    assert 0 < extra[0, 0] < np.diag(bends).mean()


@pytest.mark.parametrize(
    "array",
    [ft.FluidArray(4, 6.0), ft.FluidArray(2, (1.0, 1.5)), ft.FixedArray(positions=[3, 3.4, 5])],
)
def test_folded_paths_make_the_same_channel(array):
    drawn = ft.random_paths(3, 2, 120, planar=True)
    gain = drawn.gain.clone()
    gain[1, 0], gain[2, 1, 3:] = 0, 0
    paths = ft.Paths.from_cosines(gain, drawn.arrival, drawn.departure)
    scorer = Scorer(Work.of(ft.Problem(paths, array, ft.FixedArray(8))))
    whole, folded = scorer.kernel.batch, reduce_paths(scorer.kernel.batch, scorer.layout)
    assert folded.receive.shape[2] < 70 and not folded.receive[2, 1, 3:].any()
    points = scorer.layout.draw((50,), generator_for(0)).view(-1, 2).numpy() @ [1, 1j]
    true, near = (
        np.exp(2j * np.pi * (points[:, None] * b.directions[:, :, None].conj()).real) @ b.receive
        for b in (whole, folded)
    )
    assert abs(near - true).max() < 2e-3 * abs(true).max()


def test_many_paths_lose_nothing_by_folding(monkeypatch):
    problem = make(8, paths=40, array=ft.FluidArray(3, 4.0, 0.5))
    folded = ft.solve(problem)
    oracle.assert_sound(problem, folded)
    close(ft.solve(problem[5]).positions, folded.positions[5], 1e-6)
    monkeypatch.setattr("fastorch.solvers.auto.engines.path_reduction._FEW", 100)
    assert folded.capacity.mean() > ft.solve(problem).capacity.mean() - 0.02


@given(st.sampled_from(sorted(GEOMETRIES)), st.sampled_from([0, 1e-8, 1e-2]), st.integers(0, 99))
def test_the_check_of_answers_agrees_with_the_methods_own(name, shake, seed):
    problem, generator = geometry(name, 20), generator_for(seed)
    layout = Layout(problem)
    points = layout.project(0.3 * layout.draw((20,), generator))  # crowded, so that limits bind
    shaken = torch.rand(points.shape, generator=generator) < 0.1
    points = points + shake * shaken * torch.randn(points.shape, generator=generator)
    points[0, 0, 0] += 1e-12  # so that they are not all taken for float32
    assert torch.equal(
        checks.feasible(Work.of(problem), Placement(points)), layout.fits(points).all(-1)
    )


@given(st.floats(0, 1), st.integers(0, 99))
def test_settling_mends_rounding_and_moves_no_further(spacing, seed):
    layout, generator = (
        SearchLayout(make(array=ft.FluidArray(4, 3.0, spacing))),
        generator_for(seed),
    )
    tight = layout.project(1.5 * layout.draw((20,), generator) - 0.7)
    settled = settle(layout, tight + 1e-6 * torch.randn(tight.shape, generator=generator))
    assert layout.fits(settled, 1e-12).all()
    close(settled, tight, 3e-5)


def test_what_is_kept_between_calls_leaks_into_no_answer():
    arrays = [ft.FluidArray(1, 2.0), ft.FluidArray(3, 5.0)]
    problem = make(2, array=arrays, station=ft.FluidArray(3, 2.0))
    with torch.inference_mode():
        first = ft.solve(problem)
    ft.solve(make(2, array=arrays[::-1], station=ft.FluidArray(3, 2.0), seed=1))  # the same sizes
    for method in ("auto", "fixed", "spread"):
        for one in (problem[0], problem[:1]):
            for tensor in vars(ft.solve(one, method)).values():
                if isinstance(tensor, torch.Tensor):
                    tensor.zero_()
    assert same_bits(ft.solve(problem), first) and ft.solve(problem).mask.sum() == 8
    with warnings.catch_warnings(action="ignore"):
        assert ft.solve(problem, "gradient", starts=1, steps=2).capacity.isfinite().all()


def test_many_users_reach_what_a_long_search_does():
    problem = make(4, 10, 4, ft.FluidArray(2, 4.0), 16)
    solution, long = ft.solve(problem), ft.solve(problem, effort="thorough")
    oracle.assert_sound(problem, solution)
    fixed = ft.solve(problem, "fixed").capacity.mean()
    assert solution.capacity.mean() - fixed > 0.98 * (long.capacity.mean() - fixed)


def test_the_coupled_search_finds_the_same_ports_block_by_block(monkeypatch):
    users = ft.FluidArray(2, 3, 0.1, ports=40, coupling=ft.Coupling(0.95))
    problem = ft.Problem(ft.random_paths(1, 2, 3), users, ft.FixedArray(4))
    options = {"effort": "fast", "backend": "torch"}
    whole, widths, gain = ft.solve(problem, **options), [], capacity_torch._coupled_gain

    def noted(*arguments):
        widths.append(arguments[-1].shape[-2])
        return gain(*arguments)

    monkeypatch.setattr(limits, "CHUNK_BYTES", 2**11)
    monkeypatch.setattr(capacity_torch, "_coupled_gain", noted)
    assert torch.equal(ft.solve(problem, **options).ports, whole.ports) and max(widths) < 40
