"""Each objective at a given layout, against NumPy, CVXPY, duality and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks import objectives_reference as reference
from benchmarks.common import OBJECTIVE_CASES, objective_problem
from tests.helpers import close
from tests.objective_oracle import OBJECTIVES, achieved, assert_achieved
from tests.oracle import array_of

LINKS = pytest.mark.parametrize("downlink", [False, True], ids=["uplink", "downlink"])


def still(objective, downlink, users=3, antennas=1, station=4, snr_db=10.0, batch=3, seed=0):
    paths = ft.random_paths(batch, users, 6, seed)
    arrays = ft.FixedArray(antennas), ft.FixedArray(station)
    return ft.Problem(paths, *arrays, snr_db, objective=objective, downlink=downlink)


def matrices(problem):
    """H `[B, M, U]`."""
    return array_of(ft.channel(problem))[..., 0].swapaxes(1, 2)


@pytest.mark.parametrize(
    "name",
    [
        "uplink_zf",
        "uplink_mmse",
        "uplink_min_rate",
        "downlink_zf",
        "downlink_mmse",
        "downlink_min_rate",
        "downlink_capacity",
    ],
)
@pytest.mark.parametrize("snr_db", [0, 15])
def test_values_match_numpy(name, snr_db):
    link, _, objective = name.partition("_")
    problem = still(objective.replace("_", "-"), link == "downlink", 4, 1, 6, snr_db, batch=24)
    h = matrices(problem)
    close(
        ft.evaluate(problem),
        getattr(reference, name)(h.conj().swapaxes(1, 2) @ h, 10 ** (snr_db / 10)),
        1e-5,
    )


@pytest.mark.parametrize("name", OBJECTIVE_CASES)
def test_the_case_sets_fixed_values(name):
    problem, case = objective_problem(name)
    places = case["fixed_positions"]
    value = (
        ft.evaluate(problem, places[:, None])
        if name == "least_power"
        else ft.evaluate(problem, None, places)
    )
    close(value, case["fixed"], 2e-3 if name == "downlink_mmse" else 1e-5)


def cone_power(h, sinr):
    """The least downlink power for these SINRs: a second-order cone programme."""
    beams = cp.Variable(h.shape, complex=True)
    heard, rules = h.T @ beams, []
    for u, target in enumerate(sinr):
        everything = cp.norm(cp.hstack([heard[u], np.ones(1)]))
        rules += [
            cp.imag(heard[u, u]) == 0,
            everything <= np.sqrt(1 + 1 / target) * cp.real(heard[u, u]),
        ]
    return cp.Problem(cp.Minimize(cp.norm(beams, "fro")), rules).solve(cp.CLARABEL) ** 2


@LINKS
@pytest.mark.parametrize(("station", "rate"), [(4, [1, 3, 2]), (2, [1, 0.5, 1.2])])
def test_least_power_matches_the_cone_programme(downlink, station, rate):
    problem = still(ft.LeastPower(rate), downlink, station=station)
    expected = [cone_power(h, 2 ** np.array(rate, float) - 1) for h in matrices(problem)]
    close(ft.evaluate(problem), 10 * np.log10(expected), 1e-4)


@pytest.mark.parametrize("station", [2, 4])
def test_the_least_rate_takes_all_the_power_in_the_cone_programme(station):
    problem = still("min-rate", True, station=station)
    for h, rate in zip(matrices(problem), ft.evaluate(problem).tolist(), strict=True):
        assert cone_power(h, [2**rate - 1] * 3) == pytest.approx(10, rel=1e-4)


@LINKS
@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 3, 2)])
def test_capacity_matches_the_concave_programme(downlink, weights):
    problem = still(ft.SumRate("capacity", weights), downlink, antennas=2, station=3, batch=1)
    g, order = array_of(ft.channel(problem))[0], np.argsort(weights)[::-1]
    covariances = [cp.Variable((2, 2), hermitian=True) for _ in g]
    traces = [cp.real(cp.trace(q)) for q in covariances]
    rules = [q >> 0 for q in covariances] + (
        [sum(traces) <= 10] if downlink else [t <= 10 for t in traces]
    )
    received, total = np.eye(3), 0
    for u, step in zip(order, -np.diff([*np.array(weights)[order], 0]), strict=True):
        received = received + g[u] @ covariances[u] @ g[u].conj().T
        total = total + step * cp.log_det(received)
    close(
        ft.evaluate(problem),
        cp.Problem(cp.Maximize(total), rules).solve(cp.SCS, eps=1e-8) / np.log(2),
        1e-4,
    )


def test_weighted_zero_forcing_matches_the_concave_programme():
    problem, weights = still(ft.SumRate("zf", [1, 0.1, 3]), True, snr_db=3), np.array([1, 0.1, 3])
    for h, value in zip(matrices(problem), ft.evaluate(problem).tolist(), strict=True):
        gains, powers = (
            1 / np.linalg.inv(h.conj().T @ h).diagonal().real,
            cp.Variable(3, nonneg=True),
        )
        goal = cp.Maximize(weights @ cp.log1p(cp.multiply(gains, powers)) / np.log(2))
        assert value == pytest.approx(
            cp.Problem(goal, [cp.sum(powers) <= 10**0.3]).solve(cp.CLARABEL), abs=1e-5
        )


@LINKS
@pytest.mark.parametrize("streams", [None, 1])
def test_no_nearby_linear_transmission_is_better(downlink, streams):
    problem = still(ft.SumRate("mmse", [1, 2, 1], streams), downlink, antennas=2, batch=1)
    solution, g, count = ft.solve(problem), array_of(ft.channel(problem))[0], streams or 2
    assert_achieved(problem, solution)
    powers, modes = np.linalg.eigh(array_of(solution.covariance[0]))
    own = (
        array_of(solution.precoder[0])
        if downlink
        else (modes * np.sqrt(abs(powers))[:, None])[..., ::-1]
    )
    assert abs(own[..., count:]).max(initial=0) < 1e-6

    def loss(x):
        v = x.view(complex).reshape(own[..., :count].shape)
        v = v * np.sqrt(10 / (abs(v) ** 2).sum(None if downlink else (1, 2), keepdims=True))
        return -achieved(problem, g, v @ v.conj().swapaxes(1, 2), v if downlink else None) @ [
            1,
            2,
            1,
        ]

    start = own[..., :count].copy().view(float).ravel()
    start += np.random.default_rng(0).normal(0, 0.01, start.shape)
    assert -scipy.optimize.minimize(loss, start).fun == pytest.approx(
        solution.value.item(), abs=1e-5
    )


def test_one_user_has_the_same_rate_under_all_processing_on_both_links():
    for antennas, names in ((1, ["zf", "mmse", "min-rate"]), (3, ["mmse"])):
        expected = ft.capacity(still("capacity", False, 1, antennas))
        for name in ("capacity", *names):
            for downlink in (False, True):
                close(ft.evaluate(still(name, downlink, 1, antennas)), expected, 1e-8)


def test_capacity_and_rates_follow_the_link_and_not_the_objective():
    problem = still("mmse", True, antennas=2)
    coded = ft.solve(problem.replace(objective="capacity"))
    close(ft.capacity(problem), coded.value)
    close(ft.rates(problem), coded.rates, 1e-5)
    uplink = ft.solve(still("capacity", False, antennas=2))
    close(uplink.rates, ft.rates(uplink.problem, None, uplink.covariance))
    assert torch.equal(uplink.value, uplink.capacity) and uplink.precoder is None


@given(st.integers(0, 999), st.integers(2, 5), st.integers(0, 3), st.floats(-40, 60))
def test_objectives_are_ordered_and_dual(seed, users, spare, snr_db):
    def value(objective, downlink):
        problem = still(objective, downlink, users, 1, users + spare, snr_db, 1, seed)
        solution = ft.solve(problem)
        assert_achieved(problem, solution, 1e-6)
        close(ft.evaluate(problem), solution.value, 1e-6)
        return solution.value.item()

    slack = 1 + 1e-6
    assert value("zf", False) <= slack * value("mmse", False) <= slack**2 * value("capacity", False)
    least = value("min-rate", True)
    assert max(value("zf", True), value("mmse", True), users * least) <= slack * value(
        "capacity", True
    )
    assert least <= slack * value("min-rate", False)
    for downlink in (False, True):
        assert value(ft.LeastPower(least), downlink) == pytest.approx(snr_db, abs=1e-4)


@LINKS
@pytest.mark.parametrize("name", [*OBJECTIVES, "several antennas"])
def test_evaluate_passes_gradcheck(name, downlink):
    antennas = 1 if name in OBJECTIVES else 2
    paths, arrays = ft.random_paths(1, 2, 2, 3), (ft.FluidArray(antennas, 3), ft.FluidArray(3, 3))

    def value(positions, bs_positions, gain, snr_db):
        wanted = {"objective": OBJECTIVES.get(name, "mmse"), "downlink": downlink}
        problem = ft.Problem(ft.Paths(gain, paths.aoa, paths.aod), *arrays, snr_db, **wanted)
        return ft.evaluate(problem, positions, bs_positions)

    positions = torch.tensor([[[0.3, 1.1], [1.9, 2.6]]]).double()[..., :antennas]
    inputs = (
        positions,
        torch.tensor([[0.2, 1.0, 2.3]]).double(),
        paths.gain,
        torch.tensor(8.0).double(),
    )
    assert torch.autograd.gradcheck(
        value, [t.clone().requires_grad_() for t in inputs], fast_mode=True
    )


@pytest.mark.parametrize("name", ["zf", "min-rate", "least-power"])
def test_a_callers_training_loop_improves_the_objective(name):
    problem = still(OBJECTIVES[name], True).replace(base_station=ft.FluidArray(4, 5, 0.5))
    module, sign = ft.FeasiblePositions(problem, starts=2), -1 if name == "least-power" else 1
    optimiser, values = torch.optim.Adam(module.parameters(), 0.05, maximize=True), []
    for _ in range(20):
        optimiser.zero_grad()
        values.append(sign * ft.evaluate(problem, module(), module.bs_positions()))
        values[-1].sum().backward()
        optimiser.step()
    assert values[0].shape == (2, 3) and (values[-1] - values[0]).mean() > 0.2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: still("zf", True, users=5), "5 users and 4 antennas"),
        (lambda: still(ft.LeastPower(3), False, users=5), "cannot be met"),
        (lambda: still("min-rate", False, antennas=2), "one antenna.*'mmse'"),
        (lambda: ft.SumRate("mmse", [1, -1]), "weights must not be negative"),
        (lambda: ft.SumRate("mmse", [0, 0]), "all zero"),
        (lambda: ft.SumRate("mmse", [1, float("nan")]), "weights holds NaN"),
        (lambda: ft.SumRate("min-rate"), "unknown processing"),
        (lambda: ft.SumRate("zf", streams=0), "streams must be at least 1"),
        (lambda: ft.LeastPower(0), "rate must be above 0"),
        (lambda: still(ft.SumRate("zf", [1, 2]), True), "2 numbers, but there are 3 users"),
        (lambda: still(ft.LeastPower([1, 2]), True), "2 numbers, but there are 3 users"),
        (lambda: still("least-power", True), "LeastPower"),
        (lambda: still(ft.LeastPower, True), "call it"),
        (lambda: still("minrate", True), "did you mean 'min-rate'"),
        (lambda: still("zf", "yes"), "downlink must be True or False"),
        (lambda: still("zf", True, snr_db=[1, 2, 3]), "total power"),
        (lambda: ft.upper_bound(still("min-rate", False)), "covers only"),
        (lambda: ft.approximation(still("capacity", True)), "covers only"),
        (lambda: ft.ConvexStep()(still("mmse", False), None), "covers only"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
