import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fastorch as ft
from fastorch.geometry import regions
from fastorch.geometry.arrays import Region
from tests import oracle
from tests.helpers import GEOMETRIES, close, geometry, make


@pytest.mark.filterwarnings("ignore::fastorch.ConvergenceWarning")
@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_general_method_handles_every_geometry(name):
    problem = geometry(name)
    best = ft.solve(problem, effort="thorough")
    oracle.assert_sound(problem, best)
    rivals = {
        "spread": {}, "random": {}, "pso": {"max_iterations": 10},
        "gradient": {"starts": 4, "steps": 16}, "auto": {"backend": "torch", "effort": "fast"},
    }  # fmt: skip
    for method, options in rivals.items():
        solution = ft.solve(problem, method, **options)
        oracle.assert_sound(problem, solution)
        assert (solution.capacity <= best.capacity + 1e-4).all()
    assert solution.capacity.mean() > best.capacity.mean() - 0.1


@pytest.mark.parametrize(
    ("array", "station"),
    [
        (ft.FluidArray(2, 3.0, ports=9), ft.FixedArray(4)),
        (ft.FluidArray(3, 3.0, 0.5, ports=10), ft.FixedArray(8)),
        (ft.FluidArray(2, (1.0, 1.0), 0.6, ports=(3, 3)), ft.FixedArray(4)),
        (ft.FluidArray(1, 2.0, ports=6), ft.FluidArray(2, 3.0, ports=8)),
    ],
)
def test_auto_matches_brute_force_on_ports(array, station):
    problem = make(200, array=array, station=station, planar=True, seed=5)
    gap = ft.solve(problem, "exhaustive").capacity - ft.solve(problem).capacity
    assert gap.min() > -1e-8 and (gap < 1e-6).double().mean() >= 0.99


def test_exhaustive_matches_a_plain_loop_and_reports_ports():
    problem = make(None, 2, 3, ft.FluidArray(2, 2.0, 0.6, ports=5), 3)
    pairs = [p for p in itertools.combinations(np.linspace(0, 2, 5), 2) if p[1] - p[0] > 0.6]
    best = max(oracle.water_filled(problem, layout) for layout in itertools.product(pairs, pairs))
    solution = ft.solve(problem, "exhaustive")
    close(solution.capacity, best)
    close(solution.ports * 0.5, solution.positions.float())


def test_planar_port_numbers_run_along_the_second_axis_first():
    solution = ft.solve(geometry("planar ports"))
    expected = torch.stack([solution.ports // 5, solution.ports % 5], -1) * 0.25
    close(solution.positions, expected)
    station = ft.solve(geometry("station ports"))
    assert station.ports is None
    close(station.bs_positions, station.bs_ports * 0.5)


def test_a_plane_of_zero_height_matches_the_line():
    line = ft.solve(make(16, array=ft.FluidArray(3, 4.0, 0.5), planar=True))
    plane = ft.solve(make(16, array=ft.FluidArray(3, (4.0, 0.0), 0.5), planar=True))
    close(plane.capacity, line.capacity)
    close(plane.positions[..., 0], line.positions)


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("size", [1.5, 1.6, (1.5, 1.0)])
def test_freeing_the_base_station_never_loses(size, effort):
    held = make(64, 3, 6, station=4, planar=True)
    freed = held.replace(base_station=ft.FluidArray(4, size, 0.5))
    assert (
        ft.solve(freed, effort=effort).capacity >= ft.solve(held, effort=effort).capacity - 1e-9
    ).all()


@pytest.mark.parametrize(
    ("antennas", "spacing"), [(4, 1), (5, 0.707), (9, 0.5), (3, 1.035), (7, 0.535), (8, 0.517)]
)
def test_the_best_known_packings_of_a_square_are_found(antennas, spacing):
    problem = make(2, array=ft.FluidArray(antennas, (1, 1), spacing), planar=True)
    oracle.assert_sound(problem, ft.solve(problem))


@given(st.lists(st.floats(-1, 4), min_size=4, max_size=4))
def test_projection_on_a_line_is_the_nearest_layout(values):
    region, target = Region.of(ft.FluidArray(4, 3.0, 0.7)), np.sort(values)
    points = torch.from_numpy(oracle.as_points(target, False))
    nearest = minimize(
        lambda x: ((x - target) ** 2).sum(), np.linspace(0, 3, 4), bounds=[(0, 3)] * 4, tol=1e-12,
        constraints={"type": "ineq", "fun": lambda x: np.diff(x) - 0.7},
    )  # fmt: skip
    close(regions.project(region, points, points)[:, 0], nearest.x, 1e-5)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_modules_are_feasible_for_any_parameters(name):
    problem, generator = geometry(name, 8), torch.Generator().manual_seed(0)
    positions, covariance = ft.FeasiblePositions(problem), ft.FeasibleCovariance(problem)
    with torch.no_grad():
        for raw in (positions.raw, covariance.raw):
            raw.copy_(20 * torch.randn(raw.shape, generator=generator))
    answer = positions(), covariance(), positions.bs_positions()
    oracle.assert_sound(problem, ft.solve(problem, lambda _: answer))
    ft.capacity(problem, *answer[:2], bs_positions=answer[2]).sum().backward()
    assert positions.raw.grad.isfinite().all() and positions.raw.grad.abs().sum() > 0


@pytest.mark.parametrize("antennas", [12, 14])
def test_a_jammed_layout_is_not_lost_to_the_fallback(antennas):
    problem = make(64, 1, 5, ft.FluidArray(antennas, (1.5, 1.5), 0.5), 4, planar=True)
    solution = ft.solve(problem)
    oracle.assert_sound(problem, solution)
    assert (solution.capacity > ft.solve(problem, "spread").capacity + 1e-3).all()
