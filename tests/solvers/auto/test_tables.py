"""Searching, proving and bounding on tables, against brute force."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks.common import TABLE_CASES, table_problem
from fastorch.solvers.auto.engines import any_torch
from fastorch.solvers.auto.proofs import few_layouts
from tests import oracle
from tests.helpers import SCATTERED, UNEVEN, close, port_geometries, tabled
from tests.objective_oracle import OBJECTIVES, assert_achieved

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")


def brute_force(problem):
    values = ft.evaluate(problem, *oracle.every_layout(problem))
    return values.amin(0) if isinstance(problem.objective, ft.LeastPower) else values.amax(0)


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.setattr(any_torch.TorchExchange, "search", None)
    monkeypatch.setattr(few_layouts, "covers", lambda problem: False)


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize("objective", ["capacity", "zf", "mmse", "min-rate", "least-power"])
@pytest.mark.parametrize("name", port_geometries(1))
def test_single_antennas_reach_the_optimum(name, objective, downlink, compiled_only):
    problem = tabled(port_geometries(1)[name], objective=OBJECTIVES[objective], downlink=downlink)
    found = ft.solve(problem)
    assert_achieved(problem, found)
    # That search climbs a norm of the powers and not their maximum, so it can miss a near tie.
    smoothed = objective == "min-rate" and not downlink
    close(found.value, brute_force(problem), 0.01 if smoothed else 1e-6)
    proven = ft.solve(problem, "exhaustive").optimal
    assert proven.all() != (objective == "mmse" and downlink)  # whose precoder is a local optimum


@pytest.mark.parametrize("snr_db", [-15, 10, 70])
@pytest.mark.parametrize("name", port_geometries(2))
def test_capacity_reaches_the_optimum_below_its_bound(name, snr_db, compiled_only):
    problem = tabled(port_geometries(2)[name], snr_db=snr_db)
    found, every = ft.solve(problem), ft.solve(problem, "exhaustive")
    oracle.assert_sound(problem, found, 1e-7)
    positions, station = oracle.every_layout(problem)
    plain = [
        oracle.water_filled(problem[0], own[0], None if station is None else station[k, 0])
        for k, own in enumerate(positions if snr_db == 10 else ())
    ]
    close(every.value[0], max(plain, default=every.value[0]), 1e-7)
    close(found.value, every.value, 1e-7)
    assert every.optimal.all() and (ft.upper_bound(problem, "sharp") >= every.value).all()


@pytest.mark.parametrize("quantile", [None, 0.25])
@pytest.mark.parametrize(("antennas", "objective"), [(2, "capacity"), (1, "mmse")])
@pytest.mark.parametrize("name", ["users", "station", "both ends"])
def test_ensembles_reach_the_optimum(name, antennas, objective, quantile, compiled_only):
    arrays = port_geometries(antennas)[name]
    members = [ft.rich_scattering(2, 2, *arrays, seed=seed) for seed in range(5)]
    problem = ft.Problem(ft.Ensemble(members, quantile), *arrays, objective=objective)
    best = brute_force(problem)
    close(ft.solve(problem).value, best, 1e-6)
    assert (ft.upper_bound(problem, "sharp") >= best).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"downlink": True},
        {"objective": "mmse"},
        {"objective": ft.SumRate("capacity", [1, 3])},
        {"objective": lambda g, positions: g.abs().sum((1, 2, 3)) - positions.sum((1, 2))},
        {"users": ft.FluidArray(2, places=UNEVEN[:5], coupling=ft.Coupling())},
    ],
)
def test_what_only_torch_searches_comes_near(changes):
    problem = tabled((ft.FluidArray(2, places=UNEVEN[:5]), ft.FixedArray(3)), 2).replace(**changes)
    found, best = ft.solve(problem), brute_force(problem)
    close(ft.evaluate(problem, found.positions), found.value, 1e-6)
    assert (found.value > best - 0.05).all() and (found.value <= best + 1e-6).all()


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e4]), st.sampled_from([2, 20]))
def test_uneven_gains_and_arrays_do_no_harm(seed, scale, rows):
    """One user is blocked at some ports, and another has more antennas than there are rows."""
    stream = np.random.default_rng(seed)
    users = [ft.FluidArray(1, places=UNEVEN[:5]), ft.FluidArray(3, 2.0, ports=5), ft.FixedArray(5)]
    values = stream.normal(size=(2, 3, rows, 5, 2)).view(complex)[..., 0]
    values *= scale * 10 ** stream.uniform(-1, 1, (2, 3, 1, 5))
    values[0, 0, :, :3], values[1, 1] = 0, 0
    problem = ft.Problem(ft.PortChannels(values), users, ft.FixedArray(rows), -20 * np.log10(scale))
    found, best = ft.solve(problem), ft.solve(problem, "exhaustive").value
    oracle.assert_sound(problem, found, 1e-7)
    close(found.value, best, 1e-3)
    assert found.optimal.all()
    with mock.patch.object(few_layouts, "covers", lambda problem: False):
        searched = ft.solve(problem)
    oracle.assert_sound(problem, searched, 1e-7)
    assert (searched.value > 0.99 * best).all() and not searched.optimal.any()
    assert (ft.upper_bound(problem, "sharp") >= best).all()


@pytest.mark.parametrize("objective", ["capacity", "zf"])
def test_many_fixed_antennas_are_searched_in_the_directions_that_matter(objective, compiled_only):
    array = ft.FluidArray(1 + (objective == "capacity"), 1.0, ports=12)
    problem = tabled((array, ft.FixedArray(24)), 2, objective=objective)
    close(ft.solve(problem).value, ft.solve(problem, "exhaustive").value, 1e-6)


@pytest.mark.parametrize("moving", [0, 1])
@pytest.mark.parametrize("places", [UNEVEN, SCATTERED])
def test_a_rank_one_link_is_proven(places, moving):
    array = ft.FluidArray(3, places=places, min_spacing=0.5 if places is UNEVEN else 0.2)
    arrays = (array, ft.FixedArray(1))[:: 1 - 2 * moving]
    for problem in (tabled(arrays, 8, 1), ft.Problem(ft.random_paths(8, 1, planar=True), *arrays)):
        found = ft.solve(problem)
        assert found.optimal.all()
        close(found.value, brute_force(problem))


@pytest.mark.parametrize("name", TABLE_CASES)
def test_auto_reaches_its_share_and_the_bound_is_near(name):
    problem, case = table_problem(name)
    found = ft.solve(problem)
    assert (found.value.numpy() - case["fixed"]).mean() > 0.99 * (
        case["best"] - case["fixed"]
    ).mean()
    places = case["places"][case["best_ports"]]
    station = None if found.bs_positions is None else case["bs_places"][case["best_bs_ports"]]
    close(ft.evaluate(problem, places, station), case["best"], 1e-8)
    gap = ft.upper_bound(problem[:8], "sharp").numpy() - case["best"][:8]
    assert gap.min() > 0 and (gap.mean() < 2.5 or name == "both_ends")
    assert torch.equal(ft.solve(problem[5]).positions, found.positions[5])


def test_paths_with_places_at_one_end_are_refined_at_the_other(compiled_only):
    users, station = ft.FluidArray(2, places=UNEVEN, min_spacing=0.5), ft.FluidArray(2, 1.5, 0.5)
    problem = ft.Problem(ft.random_paths(2, 1, 4), users, station)
    found = ft.solve(problem)
    oracle.assert_sound(problem, found)
    assert (found.value >= ft.solve(problem, "exhaustive", intervals=60).value).all()


def test_a_start_an_own_covariance_and_no_samples():
    problem = tabled(port_geometries(2)["users"])
    start = ft.solve(problem, "exhaustive")
    close(ft.solve(problem, effort="fast", backend="torch", start=start).value, start.value)
    even = torch.eye(2).expand(2, 2, 2) * 5
    own = ft.solve(problem, lambda problem: (start.positions, even))
    oracle.assert_sound(problem, own)
    assert (own.value < start.value).all()
    for method in ("auto", "exhaustive", "fixed", "pso"):
        assert ft.solve(problem[:0], method).ports.shape == (0, 2, 2)


@pytest.mark.parametrize("name", ["users", "station's plane"])
def test_the_plot_shows_each_ports_value_and_names_the_chosen(name):
    found = ft.solve(tabled(port_geometries(1)[name], 1))
    axes = found.plot().axes[0]
    chosen = found.bs_ports[0] if found.ports is None else found.ports[0, 0]
    assert [int(text.get_text()) for text in axes.texts] == chosen.tolist()
    if name == "users":
        x, y = axes.lines[0].get_data()
        trials = [[[[place], found.positions[0, 1].tolist()]] for place in sorted(UNEVEN)]
        assert x.tolist() == sorted(UNEVEN)
        close(ft.evaluate(found.problem, trials)[:, 0], y, 1e-5)
