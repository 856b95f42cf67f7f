"""Derivatives of a solve, against SciPy's solves of nearby problems."""

import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

import fastorch as ft

ONE, FIXED = ft.FixedArray(1), ft.FixedArray(4)
CASES = {
    "line": (3, 1.7, False, {}),
    "plane": (3, (0.8, 0.7), False, {}),
    "coupled": (3, 1.2, False, {}),
    "fading": (2, 1.0, False, {}),
    "zf": (3, 1.6, True, {"objective": "zf", "downlink": True}),
    "least power": (3, 1.6, True, {"objective": ft.LeastPower(2)}),
}


def problem_of(case, x):
    """`x` moves the gains, the directions, the SNR, the size and the spacing."""
    antennas, size, station, options = CASES[case]
    paths, other = (ft.random_paths(None, 1 + station, 4, seed, planar=True) for seed in (3, 4))
    arrival, departure = (
        0.9 * getattr(paths, end) + x[1] * getattr(other, end) for end in ("arrival", "departure")
    )
    paths = ft.Paths.from_cosines(paths.gain + x[0] * other.gain, arrival, departure)
    size = tuple(side + x[3] for side in size) if case == "plane" else size + x[3]
    coupling = ft.Coupling() if case == "coupled" else None
    array = ft.FluidArray(antennas, size, 0.5 + x[4], coupling=coupling)
    paths = ft.Ensemble.fading(paths, 2) if case == "fading" else paths
    return ft.Problem(paths, *((ONE, array) if station else (array, FIXED)), 3 + x[2], **options)


def nearby_optimum(problem, start, station, sign):
    array = problem.base_station if station else problem.users[0]

    def loss(flat):
        points = torch.tensor(flat, requires_grad=True)
        value = -sign * ft.evaluate(problem, *[None] * station, points.view(start.shape))
        return value.item() / 30, torch.autograd.grad(value, points)[0].numpy() / 30

    def apart(flat):
        return pdist(flat.reshape(array.antennas, -1)) - array.min_spacing

    found = minimize(
        loss,
        start.detach().flatten(),
        jac=True,
        method="SLSQP",
        bounds=[(0, side) for side in np.atleast_1d(array.size)] * array.antennas,
        constraints={"type": "ineq", "fun": apart},
        tol=1e-14,
    )
    return np.append(found.x, -sign * 30 * found.fun)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_solves_of_nearby_problems(case):
    x, station = torch.zeros(5, dtype=torch.float64, requires_grad=True), CASES[case][2]
    solution = ft.solve(problem_of(case, x), differentiable=True)
    plain = ft.solve(problem_of(case, x.detach()))
    assert torch.equal(solution.value, plain.value) and not solution.info["degenerate"]
    assert torch.equal(solution.positions, plain.positions)
    points = solution.bs_positions if station else solution.positions
    outputs = [*points.flatten(), solution.value]
    ours = np.stack([torch.autograd.grad(own, x, retain_graph=True)[0] for own in outputs], 1)
    sign = -1 if case == "least power" else 1
    ahead, behind = (
        np.stack([nearby_optimum(problem_of(case, s), points, station, sign) for s in steps])
        for steps in (1e-3 * torch.eye(5).double(), -1e-3 * torch.eye(5).double())
    )
    np.testing.assert_allclose(ours, (ahead - behind) / 2e-3, atol=3e-3, rtol=1e-3)
    assert abs(ours[3:]).max() > 0.1, "no wall or spacing holds an antenna back"


def traced(paths, *arguments, **options):
    gain = paths.gain.clone().requires_grad_()
    return gain, ft.Problem(ft.Paths(gain, paths.aoa, paths.aod), *arguments, **options)


def test_a_flat_optimum_is_flagged_and_leaves_the_other_samples_alone():
    paths = ft.random_paths(2, 1, 3)
    paths.gain[0, :, 1:] = 0  # with one path every place is as good
    gain, problem = traced(paths, ft.FluidArray(1, 3), FIXED)
    with pytest.warns(ft.FastorchWarning, match="1 of 2 samples the layout is no strict"):
        solution = ft.solve(problem, differentiable=True)
    (slope,) = torch.autograd.grad(solution.positions.sum(), gain)
    assert solution.info["degenerate"].tolist() == [True, False]
    assert slope[0].abs().max() == 0 and 0 < slope[1].abs().max() < 100


@pytest.mark.parametrize("why", ["random", "corner", "jammed"])
def test_what_is_no_smooth_optimum_is_flagged(why):
    size = torch.tensor(1.5 if why == "jammed" else 6.0).double().requires_grad_()
    objective = "min-rate" if why == "corner" else "mmse"
    gain, problem = traced(
        ft.random_paths(8, 3), ONE, ft.FluidArray(4, size, 0.5), objective=objective
    )
    with pytest.warns(ft.FastorchWarning, match="no strict, smooth optimum"):
        solution = ft.solve(problem, "random" if why == "random" else "auto", differentiable=True)
    assert solution.info["degenerate"].sum() >= (4 if why == "corner" else 8)
    assert torch.autograd.grad(solution.bs_positions.sum(), gain)[0].abs().max() < 100


def test_at_a_corner_the_value_follows_both_sides():
    def lesser(positions, slope):  # at its best, slope · size / (1 + slope)
        first, second = positions[:, 0].sort(-1).values.unbind(-1)
        return torch.minimum(slope * first, second - first)

    slope = torch.tensor([0.5, 1.0, 3.0]).double().requires_grad_()
    size = torch.tensor(4.0).double().requires_grad_()
    arrays = ft.FluidArray(2, size, 0.5), FIXED
    problem = ft.Problem(ft.random_paths(3, 1), *arrays, objective=lesser, data={"slope": slope})
    with pytest.warns(ft.FastorchWarning, match="no strict, smooth optimum"):
        value = ft.solve(problem, differentiable=True).value
    exact = slope * size / (1 + slope)
    ours, theirs = (torch.autograd.grad(own.sum(), (slope, size)) for own in (value, exact))
    torch.testing.assert_close(ours, theirs, rtol=5e-3, atol=0)


def test_the_least_rate_has_its_derivative_where_two_users_need_all_their_power():
    paths = ft.random_paths(6, 3, 4, seed=5)[3]

    def turned(turn):
        own = ft.Paths(paths.gain, paths.aoa + turn, paths.aod)
        return ft.Problem(own, ONE, ft.FluidArray(4, 4, 0.5), objective="min-rate")

    def best(problem, start):  # by a search without slopes, which a corner does not stop
        def loss(x):
            outside = np.maximum(0, [-x[0], x[-1] - 4, *(0.5 - np.diff(x))]).sum()
            return 100 * outside - ft.evaluate(problem, None, x).item()

        simplex = start + 2e-3 * np.eye(5, 4)
        options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-8}
        return -minimize(loss, start, method="Nelder-Mead", options=options).fun

    turn = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with pytest.warns(ft.FastorchWarning, match="no strict, smooth optimum"):
        solution = ft.solve(turned(turn), differentiable=True)
    start = solution.bs_positions.detach().numpy()
    ahead, behind = (best(turned(step), start) for step in (1e-3, -1e-3))
    (ours,) = torch.autograd.grad(solution.value, turn)
    assert ours.item() == pytest.approx((ahead - behind) / 2e-3, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "fixed"])
def test_ports_have_no_derivative_but_their_value_has(method):
    gain, problem = traced(ft.random_paths(2), ft.FluidArray(2, 2, 0.5, ports=5), FIXED)
    solution = ft.solve(problem, method, differentiable=True)
    with pytest.warns(ft.FastorchWarning, match="have a derivative of 0"):
        assert not torch.autograd.grad(solution.positions.sum(), gain, retain_graph=True)[0].any()
    held = ft.capacity(problem, solution.positions.detach())
    torch.testing.assert_close(
        *(torch.autograd.grad(v.sum(), gain) for v in (solution.value, held))
    )


def test_modes_and_precisions():
    gain, problem = traced(ft.random_paths(3, dtype=torch.float32), ft.FluidArray(2, 1, 0.5), FIXED)
    slopes = [
        torch.autograd.grad(ft.solve(own, differentiable=True).positions.sum(), gain)[0]
        for own in (problem, problem.to(torch.float64))
    ]
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=1e-3)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode(), warnings.catch_warnings(action="error"):
            solution = ft.solve(problem, differentiable=True)
        assert not solution.value.requires_grad and not solution.info["degenerate"].any()
    assert ft.solve(problem[:0], differentiable=True).value.shape == (0,)
    assert not ft.solve(problem).value.requires_grad
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(
            ft.solve(problem, differentiable=True).value.sum(), gain, None, True, True
        )
    with pytest.raises(ValueError, match="does not run under torch.func"):
        torch.func.grad(lambda snr: ft.solve(problem.replace(snr_db=snr)).value.sum())(
            torch.ones(())
        )


def test_a_differentiable_solution_is_saved_and_drawn_like_any_other(tmp_path):
    size = torch.tensor(2.0, requires_grad=True)
    problem = traced(ft.random_paths(2), ft.FluidArray(2, size, 0.5), FIXED)[1]
    solution = ft.solve(problem, differentiable=True)
    for name in ("a.npz", "a.mat", "a.csv"):
        solution.save(tmp_path / name)
    solution.certify().plot(tmp_path / "a.png")
    loaded = ft.load_solution(tmp_path / "a.mat")
    assert torch.equal(loaded.positions, solution.positions) and loaded.problem.users[0].size == 2
    assert loaded.info["degenerate"].tolist() == [False, False]
