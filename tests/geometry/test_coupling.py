"""Mutual coupling: the model against outside figures, its gradients, and the search."""

import warnings

import numpy as np
import pytest
import torch

import fastorch as ft
from benchmarks.common import real_problem
from tests import oracle
from tests.helpers import close, make
from tests.objective_oracle import assert_achieved

COUPLED = ft.Coupling(0.9)
ARRAYS = {
    "users": (
        [ft.FluidArray(3, (1, 1), 0.1, coupling=COUPLED), ft.FluidArray(2, 2.0, 0.5)],
        ft.FixedArray(9),
    ),
    "fixed station": (ft.FluidArray(2, 2.0, 0.5), ft.FixedArray(12, 0.3, coupling=COUPLED)),
    "fluid station": (
        ft.FixedArray(2, 0.2, coupling=COUPLED),
        ft.FluidArray(3, 1.5, coupling=COUPLED),
    ),
}


def array_gains(count, spacing, cosines):
    """Of lossless antennas beamforming along each direction."""
    ways = torch.as_tensor(cosines).double()[:, None, None].acos()
    array = ft.FixedArray(count, spacing, coupling=ft.Coupling(1.0))
    paths = ft.Paths(torch.ones_like(ways), ways, ways)
    ends = (array, ft.FixedArray(1)), (ft.FixedArray(1), array)
    sent, received = (
        ft.channel(ft.Problem(paths, *own)).abs().square().sum((1, 2, 3)) for own in ends
    )
    close(sent, received)
    return sent


@pytest.mark.parametrize(("spacing", "gain"), [(0.5, 4.0), (0.25, 12.77), (0.1, 15.50)])
def test_the_endfire_gain_of_four_antennas(spacing, gain):
    close(array_gains(4, spacing, [1.0]), gain, 0.005)


@pytest.mark.parametrize(("count", "spacing"), [(2, 0.05), (4, 0.2), (7, 0.37)])
def test_the_gain_averages_n_over_the_sphere(count, spacing):
    cosines, weights = np.polynomial.legendre.leggauss(40)
    assert array_gains(count, spacing, cosines).numpy() @ weights / 2 == pytest.approx(count)


@pytest.mark.parametrize("name", ARRAYS)
def test_solutions_are_sound_in_numpy_and_beat_ignoring_it(name):
    problem = make(3, 2, 4, *ARRAYS[name], snr_db=0, planar=True)
    solution = ft.solve(problem)
    oracle.assert_sound(problem, solution)
    close(
        ft.capacity(problem, solution.positions, bs_positions=solution.bs_positions), solution.value
    )
    assert (
        solution.value
        >= ft.solve(problem, "pso", particles=10, max_iterations=8, patience=2, tolerance=9).value
    ).all()


@pytest.mark.parametrize("objective", ["capacity", "zf", "min-rate", ft.LeastPower(2)])
def test_any_objective_matches_brute_force_on_coupled_ports(objective):
    station = ft.FluidArray(3, 1.0, ports=8, coupling=COUPLED)
    for downlink in (False, True):
        problem = make(2, array=ft.FixedArray(1), station=station).replace(
            objective=objective, downlink=downlink
        )
        solution = ft.solve(problem)
        assert_achieved(problem, solution)
        close(solution.value, ft.solve(problem, "exhaustive").value, 1e-7)


@pytest.mark.parametrize("users", [ft.FixedArray(1), ft.FluidArray(1, 0.6, ports=2)])
def test_a_coupled_base_station_matches_brute_force(users):
    station = ft.FluidArray(3, 1.0, 0.1, coupling=COUPLED)
    problem = make(4, array=users, station=station, snr_db=0).replace(objective="mmse")
    fine = problem.replace(base_station=ft.FluidArray(3, 1.0, 0.1, ports=21, coupling=COUPLED))
    solution, best = ft.solve(problem), ft.solve(fine, "exhaustive").value
    assert_achieved(problem, solution)
    assert (solution.value >= best - 1e-6).all()
    # On ports no refinement follows, so the search's own scores must be right.
    found = ft.solve(fine)
    assert not found.optimal.any()
    close(found.value, best, 1e-6)
    blind = ft.solve(fine.replace(base_station=ft.FluidArray(3, 1.0, 0.1, ports=21)))
    assert (ft.evaluate(fine, blind.positions, blind.bs_positions) < best - 0.01).any()


@pytest.mark.parametrize("places", [[0, 0.5, 1.0], [0.1, 0.25, 0.9], [0.3, 0.3, 0.8]])
def test_gradients_are_right_where_eigenvalues_repeat_and_antennas_meet(places):
    array = ft.FluidArray(3, 2.0, coupling=COUPLED)
    problem = make(1, array=array, station=array)
    positions = torch.tensor([places] * 2).double().requires_grad_()
    station = torch.tensor(places).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *p: ft.evaluate(problem, *p), (positions, station))


@pytest.mark.parametrize("name", ["weak", "compact"])
def test_auto_reaches_the_best_known(name):
    problem, case = real_problem(f"coupling/{name}")
    close(ft.solve(problem, "fixed").value, case["fixed"])
    gain = ft.solve(problem).value.numpy() - case["fixed"]
    assert gain.mean() > 0.98 * (case["best"] - case["fixed"]).mean()


def test_a_singular_matrix_and_other_bad_input_name_the_cause():
    lossless = ft.FluidArray(4, 2, coupling=ft.Coupling(1))
    for attempt, message in [
        (lambda: ft.solve(make(array=lossless)), "efficiency=1 makes.*singular at min_spacing=0"),
        (lambda: ft.channel(make(array=lossless), [[0, 0, 1, 2]] * 2), "singular at these"),
        (lambda: ft.FixedArray(16, 0.1, coupling=ft.Coupling(1)), "singular"),
        (lambda: ft.Coupling(1.1), "at most 1"),
        (lambda: ft.Coupling(0), "above 0"),
        (lambda: ft.FluidArray(2, 2, coupling=0.9), r"Coupling\(efficiency"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()


def test_crowding_is_warned_of_once_and_only_without_coupling():
    def crowding(array, *method, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ft.solve(make(8, array=array, snr_db=-10), *method, **options)
        return [str(w.message) for w in caught]

    (message,) = crowding(ft.FluidArray(4, 10), start="auto")
    assert "min_spacing" in message and "coupling" in message
    assert not crowding(ft.FluidArray(4, 10, 0.5)) and not crowding(ft.FluidArray(4, 10), "spread")
    assert not crowding(ft.FluidArray(4, 10, coupling=COUPLED), effort="fast")
