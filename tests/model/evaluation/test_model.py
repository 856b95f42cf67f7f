import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, load_case
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from tests import oracle
from tests.helpers import GEOMETRIES, close, geometry, make


@given(
    st.integers(1, 3), st.integers(1, 6), st.integers(1, 6), st.sampled_from([1, 3, 16, 200]),
    st.floats(-20, 30), st.integers(0, 99),
)  # fmt: skip
def test_channel_and_capacity_match_the_reference(users, paths, antennas, station, snr_db, seed):
    problem = make(None, users, paths, ft.FluidArray(antennas, 5.0), station, snr_db, seed)
    stream = np.random.default_rng(seed)
    positions = stream.uniform(0, 5, (users, antennas))
    factor = stream.normal(size=(users, antennas, antennas, 2)) @ [1, 1j]
    covariance = factor @ reference.adjoint(factor)
    arrays = [
        oracle.array_of(t) for t in (problem.paths.gain, problem.paths.aoa, problem.paths.aod)
    ]
    channels = reference.channel(*arrays, positions, station)
    close(ft.channel(problem, positions), channels, 1e-11)
    close(
        ft.capacity(problem, positions, covariance), reference.capacity(channels, covariance), 1e-8
    )
    close(ft.capacity(problem, positions), oracle.water_filled(problem, positions), 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_case_sets_score_as_recorded(name):
    case = load_case(name)
    close(ft.solve(case_problem(case), "fixed").capacity, case["fixed"], 1e-6)
    close(ft.capacity(case_problem(case), case["best_positions"]), case["best"], 1e-6)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_compiled_and_torch_water_filling_match_numpy(name):
    problem = Work.of(geometry(name, 40, snr_db=[12.0, -3.0]))
    compiled, plain = Scorer(problem), Scorer(problem, compiled=False)
    points = compiled.layout.draw((40,), torch.Generator().manual_seed(1))
    close(compiled.fill(points).capacity, plain.fill(points).capacity)
    positions, station = compiled.layout.split(points[7])
    close(compiled.fill(points).capacity[7], oracle.water_filled(problem[7], positions, station))


@given(
    st.integers(9, 70),
    st.sampled_from([0.1, 0.5, 1.0, 2.3]),
    st.sampled_from(["distinct", "padded", "repeated", "end-fire"]),
    st.integers(0, 99),
)
def test_the_compiled_receiver_keeps_all_inner_products(antennas, spacing, kind, seed):
    drawn = ft.random_paths(2, 2, 4, seed)
    gain, aoa = drawn.gain.clone(), drawn.aoa.clone()
    if kind == "padded":
        gain[0, :, 1:3], aoa[0, :, 1:3] = 0, 0
    elif kind == "repeated":
        aoa[0] = aoa[0, 0, 0].item()
    elif kind == "end-fire":  # whole cycles apart, where the series' closed form is 0/0
        aoa[0, 0, :3] = torch.tensor([0, np.pi / 2, np.pi], dtype=torch.float64)
    problem = ft.Problem(
        ft.Paths(gain, aoa, drawn.aod), ft.FluidArray(2, 3), ft.FixedArray(antennas, spacing), 0
    )
    phase = np.cos(aoa.numpy().reshape(2, 8, 1)) * spacing * np.arange(antennas)
    full = torch.from_numpy(gain.numpy().reshape(2, 8, 1) * np.exp(-2j * np.pi * phase))
    short = torch.from_numpy(Scorer(Work.of(problem)).kernel.batch.receive).flatten(1, 2)
    close(short @ short.mH, full @ full.mH, 1e-10)


def test_water_filling_meets_the_kkt_conditions():
    channels = ft.channel(make(None, 3, 5, station=5), torch.tensor([0.1, 1.0, 2.7]).repeat(3, 1))
    power = torch.tensor([0.1, 1.0, 30.0], dtype=torch.float64)
    covariance = ft.iterative_water_fill(channels, power)
    noise = torch.eye(5) + (channels @ covariance @ channels.mH).sum(0)
    slope = channels.mH @ torch.linalg.solve(noise, channels)
    level = torch.linalg.eigvalsh(slope)[:, -1]
    close(covariance.diagonal(dim1=1, dim2=2).sum(-1).real, power)
    close(slope @ covariance, level[:, None, None] * covariance, 1e-5)


def awkward_paths(kind):
    paths = ft.random_paths(None, 2, 3, seed=3)
    gain, aoa, aod = paths.gain.clone(), paths.aoa.clone(), paths.aod.clone()
    if kind == "padded":
        gain[0, 1:] = 0
    if kind == "blocked":
        gain[1] = 0
    if kind == "duplicate":
        aoa[0, 1], aod[0, 1] = aoa[0, 0], aod[0, 0]
    if kind == "repeated eigenvalues":
        gain[:] = 1
        aoa[0] = aod[0] = torch.tensor([-0.5, 0.0, 0.5]).double().acos()
    return gain, aoa, aod


@pytest.mark.parametrize("station", [4, 32])
@pytest.mark.parametrize(
    "kind", ["plain", "padded", "blocked", "duplicate", "repeated eigenvalues"]
)
def test_water_filled_gradients_match_finite_differences(kind, station):
    def capacity(gain, aoa, aod, positions, snr_db):
        problem = ft.Problem(
            ft.Paths(gain, aoa, aod), ft.FluidArray(4, 5), ft.FixedArray(station), snr_db
        )
        return ft.capacity(problem, positions)

    positions = (0.5 * torch.arange(4.0).double()).repeat(2, 1)
    inputs = [*awkward_paths(kind), positions, torch.tensor([5.0, 0.0]).double()]
    assert torch.autograd.gradcheck(capacity, [t.requires_grad_() for t in inputs], atol=2e-5)


def test_rates_and_planes_are_differentiable():
    problem = geometry("both ends", None)
    start = ft.solve(problem, "random")

    def rates(positions, station, factor):
        return ft.rates(problem, positions, factor @ factor.mH, [1, 0], bs_positions=station)

    factor = torch.randn(
        2, 2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    inputs = [t.clone().requires_grad_() for t in (start.positions, start.bs_positions, factor)]
    assert torch.autograd.gradcheck(rates, inputs)


@given(st.permutations([0, 1, 2]))
def test_rates_are_those_of_successive_decoding(order):
    problem = make(None, 3)
    solution = ft.solve(problem, "random")
    rates = ft.rates(problem, solution.positions, solution.covariance, order)
    channels, covariance = oracle.channels(problem, solution.positions), solution.covariance.numpy()
    signals = channels @ covariance @ reference.adjoint(channels)
    for turn, user in enumerate(order):
        noise = np.eye(8) + signals[order[turn + 1 :]].sum(0)
        close(
            rates[user],
            np.log2(np.linalg.det(np.eye(8) + np.linalg.solve(noise, signals[user])).real),
        )
    close(rates.sum(), solution.capacity)


def test_leading_axes_broadcast_and_precision_follows_the_input():
    problem = make(3)
    positions = torch.rand(
        5, 3, 2, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    close(ft.capacity(problem, positions)[4], ft.capacity(problem, positions[4]))
    close(ft.capacity(problem[1], positions[:, 1]), ft.capacity(problem, positions)[:, 1])
    single = problem.replace(paths=problem.paths.to(torch.float32))
    assert ft.capacity(single, positions[0]).dtype == torch.float32
    assert ft.channel(single, positions[0]).dtype == torch.complex64
    assert ft.Paths([[1, 1j]], [[1, 2]], [[0.5, 3]]).dtype == torch.float64


def test_random_paths_have_the_stated_distribution():
    paths = ft.random_paths(20_000, 2, [5, 2], seed=1, rician_k=3.0, planar=True)
    power = paths.gain.abs().square().mean(0)
    close(power, [[0.75, *[0.0625] * 4], [0.75, 0.25, 0, 0, 0]], 0.02)
    close(paths.departure.square().mean((0, 1, 2)), [0.25, 0.5], 0.01)
    plain = ft.random_paths(20_000, 1, 4)
    close(plain.gain.abs().square().mean(0), 0.25, 0.01)
    close(plain.aoa.var(), np.pi**2 / 12, 0.02)
    assert torch.equal(ft.random_paths(3, 1, 4).aod, plain.aod[:3])


@pytest.mark.parametrize("planar", [False, True])
def test_estimation_errors_have_the_stated_size(planar):
    paths = ft.random_paths(5000, 2, [4, 1], planar=planar)
    estimate = ft.perturb_paths(paths, aod_error_deg=2, gain_error=0.1)
    inner = (paths.aod - np.pi / 2).abs() < 1.3
    close((estimate.aod - paths.aod)[inner].std().rad2deg(), 2, 0.05)
    close((estimate.gain / paths.gain - 1)[:, 0].abs().square().mean(), 0.01, 5e-4)
    assert torch.equal(estimate.arrival, paths.arrival) and (estimate.gain[:, 1, 1:] == 0).all()


def test_strongest_keeps_each_users_best_paths():
    paths = ft.Paths([[1, 3j, -2]], [[0.1, 0.2, 0.3]], [[1.1, 1.2, 1.3]]).strongest(2)
    assert (paths.gain.tolist(), paths.aod.tolist()) == ([[3j, -2]], [[1.2, 1.3]])


ONE = [[1.0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ft.Paths([[np.nan]], ONE, ONE), "gain holds NaN"),
        (lambda: ft.Paths(ONE, [[1.0, 2.0]], ONE), "aoa must have shape"),
        (lambda: ft.Paths([[1], [1, 2]], ONE, ONE), "rectangular"),
        (lambda: ft.Paths("paths.csv", ONE, ONE), "gain must be"),
        (lambda: ft.Paths(ONE, ONE, [[45.0]]), "aod .* degrees"),
        (lambda: ft.Paths.from_cosines(ONE, [[[2.0, 0]]], [[[0, 0]]]), "arrival"),
        (lambda: ft.FluidArray(4, 1.0, 0.5), "cannot fit 4 antennas"),
        (lambda: ft.FluidArray(5, 1.0, ports=4), "cannot fit"),
        (lambda: ft.FluidArray(3, 1.0, 0.4, ports=4), "cannot fit"),
        (lambda: ft.FluidArray(5, (1, 1), 0.72), "no packing"),
        (lambda: ft.FluidArray(2, (1, 1), ports=5), "pair"),
        (lambda: ft.FluidArray(2.5, 1.0), "antennas must be a whole"),
        (lambda: ft.FluidArray(2, 1e9), "size .* limit"),
        (lambda: ft.FixedArray(10**9), "antennas .* limit"),
        (lambda: ft.FixedArray(positions=[0, 0]), "twice"),
        (lambda: ft.random_paths(10**12), "lower batch"),
        (lambda: ft.FeasiblePositions(make(), starts=10**10), "lower starts"),
        (lambda: ft.solve(make(), "pso", particles=10**9), "lower particles"),
        (lambda: ft.solve(make(), "exhaustive", step=1e-12), "raise step"),
        (lambda: ft.solve(make(paths=4000)), "search_paths"),
        (lambda: make(snr_db=[1, 2, 3]), "snr_db must"),
        (lambda: make(snr_db=200), "received SNR"),
        (lambda: make(array=[ft.FluidArray(1, 1)]), "users lists 1"),
        (lambda: ft.capacity(make(), np.zeros((4, 2, 2))), "positions must have shape"),
        (
            lambda: ft.capacity(make(), np.zeros((2, 3)), -np.eye(3)[None].repeat(2, 0)),
            "semidefinite",
        ),
        (lambda: ft.capacity(geometry("fluid station")), "bs_positions is needed"),
        (lambda: ft.rates(make(), np.zeros((2, 3)), order=[0, 0]), "order"),
        (lambda: ft.solve(make(), "atuo"), "did you mean 'auto'"),
        (lambda: ft.solve(make(), starts=3), "unknown 'auto' option 'starts'"),
        (lambda: ft.solve(make(), effort="max"), "effort"),
        (lambda: ft.solve(make().paths), "must be a Problem"),
        (lambda: ft.solve(make(array=ft.FluidArray(2, (9e3, 9e3)), planar=True)), "lower size"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_plane_without_planar_angles_warns():
    with pytest.warns(ft.FastorchWarning, match="from_cosines"):
        make(array=ft.FluidArray(2, (1, 1)))
