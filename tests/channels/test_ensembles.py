"""One layout for many channels."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks.common import real_problem
from fastorch import limits
from fastorch.solvers.registry import METHODS
from tests import oracle
from tests.helpers import GEOMETRIES, close, make
from tests.objective_oracle import OBJECTIVES, achieved
from tests.oracle import array_of
from tests.solvers.auto.test_objective_search import GENERAL, received


def drawn(batch=2, users=2, seed=0, planar=True):
    return ft.random_paths(batch, users, 4, seed, planar=planar, delay_spread=30e-9)


def unrelated(count, quantile=None, batch=2):
    return ft.Ensemble([drawn(batch, seed=seed) for seed in range(count)], quantile)


@pytest.mark.parametrize("frequency", [None, 1e9])
def test_subcarriers_match_numpy(frequency):
    paths, coupling = drawn(None), ft.Coupling(0.9)
    band = ft.Ensemble.wideband(paths, 200e6, 3, frequency)
    places = np.array([[0.2, 1.9], [0.0, 0.3]])
    problem = ft.Problem(
        band, ft.FluidArray(2, 2, coupling=coupling), ft.FixedArray(3, 0.4, coupling=coupling)
    )
    for offset, channel in zip(
        [-200e6 / 3, 0, 200e6 / 3], ft.channel(problem, places), strict=True
    ):
        gain, scale = (
            array_of(paths.gain) * np.exp(-2j * np.pi * offset * array_of(paths.delay)),
            1 + (offset / frequency if frequency else 0),
        )
        own = ft.Paths.from_cosines(gain, paths.arrival, paths.departure)
        one = problem.replace(
            paths=own, base_station=ft.FixedArray(3, 0.4 * scale, coupling=coupling)
        )
        close(channel, oracle.channels(one, places * scale))


def test_sampled_members_have_the_stated_statistics_and_follow_their_seed():
    paths = drawn(2, planar=False)
    fading, rayleigh = (
        torch.stack([m.gain for m in ft.Ensemble.fading(paths, 400, rayleigh=r).members])
        / paths.gain
        for r in (False, True)
    )
    close(fading.abs(), 1)
    assert (
        fading.mean(0).abs().max() < 0.2
        and abs(rayleigh.abs().square().mean() - 1) < 0.05 < rayleigh.abs().std()
    )
    members = ft.Ensemble.uncertain(paths, 3, 200).members
    assert torch.stack([m.aod - paths.aod for m in members]).rad2deg().std() == pytest.approx(
        3, abs=0.2
    )
    assert torch.equal(members[7].aoa, paths.aoa) and torch.equal(members[7].gain, paths.gain)
    assert torch.equal(ft.Ensemble.uncertain(paths[:1], 3, 8).members[7].aod, members[7].aod[:1])
    assert not torch.equal(
        ft.Ensemble.uncertain(paths, 3, 8, seed=1).members[7].aod, members[7].aod
    )


@given(
    st.sampled_from(sorted(OBJECTIVES)),
    st.booleans(),
    st.integers(1, 5),
    st.none() | st.floats(0, 1),
)
def test_the_value_is_the_members_mean_or_quantile_and_each_is_achieved(
    objective, downlink, count, quantile
):
    ensemble = unrelated(count, quantile)
    problem = ft.Problem(
        ensemble,
        ft.FluidArray(1, 2),
        ft.FixedArray(3),
        [[0], [9]],
        objective=OBJECTIVES[objective],
        downlink=downlink,
    )
    solution = ft.solve(problem, "random")
    singles = [problem.replace(paths=member) for member in ensemble.members]
    each = np.stack([array_of(ft.evaluate(one, solution.positions)) for one in singles], 1)
    level = quantile if quantile is None or objective != "least-power" else 1 - quantile
    close(solution.member_values, each, 1e-7)
    close(solution.value, each.mean(1) if quantile is None else np.quantile(each, level, 1), 1e-7)
    close(ft.evaluate(problem, solution.positions), solution.value, 1e-7)
    sent = [
        (
            array_of(solution.covariance[1, s]),
            array_of(solution.precoder[1, s]) if downlink else None,
        )
        for s in range(count)
    ]
    rates = [
        achieved(one, oracle.channels(one[1], solution.positions[1]), *own)
        for one, own in zip(singles, sent, strict=True)
    ]
    close(solution.rates[1], np.mean(rates, 0), 1e-7)


def test_capacity_and_rates_take_each_members_covariance():
    problem = ft.Problem(unrelated(3), ft.FluidArray(2, 3, 0.5), ft.FixedArray(4))
    solution = ft.solve(problem, "spread")
    close(ft.capacity(problem, solution.positions), solution.capacity)
    close(ft.rates(problem, solution.positions, solution.covariance), solution.rates)
    even = ft.capacity(
        problem, ft.FeasiblePositions(problem, 5)(), ft.FeasibleCovariance(problem, 5)()
    )
    assert even.shape == (5, 2) and ft.solve(problem[0], "spread").covariance.shape == (3, 2, 2, 2)


@pytest.mark.parametrize(
    ("objective", "quantile"), [("capacity", None), ("capacity", 0.3), ("min-rate", None)]
)
def test_evaluate_passes_gradcheck_through_the_members(objective, quantile):
    paths = drawn(1)

    def value(positions, gain, delay_ns):
        own = ft.Paths.from_cosines(gain, paths.arrival, paths.departure, delay=delay_ns * 1e-9)
        band = ft.Ensemble.wideband(own, 50e6, 3, 1e9, quantile=quantile)
        return ft.evaluate(
            ft.Problem(band, ft.FluidArray(1, 2), ft.FixedArray(3), objective=objective), positions
        )

    inputs = torch.tensor([[0.3], [1.2]]).double(), paths.gain, paths.delay * 1e9
    assert torch.autograd.gradcheck(
        value, [t.clone().requires_grad_() for t in inputs], fast_mode=True
    )


@pytest.mark.parametrize("name", ["wideband", "uncertain", "fading"])
def test_auto_reaches_the_best_known(name):
    problem, case = real_problem(f"ensembles/{name}")
    close(ft.solve(problem, "fixed").value, case["fixed"])
    gain = ft.solve(problem).value.numpy() - case["fixed"]
    assert gain.mean() > 0.99 * (case["best"] - case["fixed"]).mean()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_equal_members_solve_as_one_channel_on_every_geometry(name):
    problem = make(3, 2, 4, *GEOMETRIES[name], planar=True)
    solution = ft.solve(problem.replace(paths=ft.Ensemble([problem.paths] * 2)))
    close(ft.evaluate(problem, solution.positions, solution.bs_positions), solution.value, 1e-7)
    assert (
        solution.converged.all() and solution.value.mean() > ft.solve(problem).value.mean() - 0.05
    )


@pytest.mark.parametrize("quantile", [None, 0.2])
@pytest.mark.parametrize(
    "objective", ["capacity", "zf", "weighted mmse", "min-rate", "least-power", received]
)
def test_auto_matches_brute_force_on_ports(objective, quantile):
    arrays = ft.FluidArray(1, 1.5, ports=4), ft.FluidArray(2, 2.0, 0.5, ports=6)
    wanted = {"objective": OBJECTIVES.get(objective, objective), "downlink": objective == "zf"}
    problem = ft.Problem(unrelated(5, quantile), *arrays, **wanted)
    close(ft.solve(problem).value, ft.solve(problem, "exhaustive").value, 1e-6)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_the_mean_and_the_outage_each_win_on_their_own_measure(backend):
    fading = ft.Ensemble.fading(drawn(4), 12, rayleigh=True)
    mean, outage = (
        ft.Problem(ft.Ensemble(fading.members, q), ft.FluidArray(2, 4, 0.5), ft.FixedArray(4))
        for q in (None, 0.1)
    )
    for own, other in ((mean, outage), (outage, mean)):
        found = ft.solve(own, backend=backend, effort="fast")
        assert (found.value - ft.evaluate(own, ft.solve(other).positions)).mean() > 0.02


def test_few_members_overfit_and_the_fresh_value_shows_it():
    paths = drawn(24, planar=False)
    problem = ft.Problem(ft.Ensemble.fading(paths, 2), ft.FluidArray(3, 6, 0.5), ft.FixedArray(4))
    solution = ft.solve(problem)
    truth = ft.evaluate(
        problem.replace(paths=ft.Ensemble.fading(paths, 64, seed=9)), solution.positions
    )
    assert abs((solution.fresh_value - truth).mean()) < 0.25 < (solution.value - truth).mean()
    assert "on fresh members" in repr(solution)
    assert (
        ft.solve(problem.replace(paths=ft.Ensemble.wideband(paths, 1e8, 2)), "fixed").fresh_value
        is None
    )


def test_a_pool_is_one_sample_of_all_the_channels():
    problem = make(6, array=ft.FluidArray(2, 3, 0.5))
    solution = ft.solve(problem.replace(paths=ft.Ensemble.pooled(problem.paths)))
    close(solution.member_values[0], ft.capacity(problem, solution.positions), 1e-8)
    assert solution.value.shape == (1,) and solution.value < ft.solve(problem).value.mean()


@pytest.mark.filterwarnings("ignore::fastorch.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_each_method_covers_ensembles_and_coupling_or_refuses(method):
    plain = make(2, array=ft.FluidArray(2, 2, 0.5), station=3)
    coupled = plain.replace(users=ft.FluidArray(2, 2, 0.25, coupling=ft.Coupling()))
    for problem in (plain.replace(paths=unrelated(2)), coupled):
        if method not in GENERAL:
            with pytest.raises(ft.NotApplicableError, match="does not cover"):
                ft.solve(problem, method)
            continue
        options = GENERAL[method] | ({"intervals": 4} if method == "exhaustive" else {})
        solution = ft.solve(problem, method, search_paths=3, **options)
        close(solution.value, ft.evaluate(problem, solution.positions), 1e-7)
        assert ft.solve(problem[:0], method, **options).value.shape == (0,)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ft.Ensemble.wideband(ft.random_paths(2)), "needs each path's delay"),
        (lambda: ft.Ensemble([drawn(2), drawn(3)]), r"member 1 has \[3, 2, 4\]"),
        (lambda: ft.Ensemble(drawn()), "list of one or more Paths"),
        (lambda: ft.Ensemble([]), "list of one or more Paths"),
        (lambda: ft.Ensemble([drawn()], 5), "quantile"),
        (lambda: ft.Ensemble([drawn()], fresh=[drawn(3)]), "fresh must have"),
        (lambda: ft.Ensemble.wideband(drawn(), 100), "looks like MHz"),
        (lambda: ft.Ensemble.wideband(drawn(), frequency=28), "frequency is in Hz"),
        (lambda: ft.Ensemble.fading(drawn(), 0), "draws must be at least 1"),
        (lambda: ft.Ensemble.fading(drawn(10**4), 10**5), "lower draws"),
        (lambda: ft.approximation(make().replace(paths=unrelated(2))), "not cover an ensemble"),
        (
            lambda: ft.approximation(make(array=ft.FixedArray(2, coupling=ft.Coupling()))),
            "coupling",
        ),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_the_limit_on_members_holds_however_they_come_about(monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS", 12)
    faded = ft.Ensemble.fading(drawn(4), 4)
    assert len(ft.Ensemble.wideband(faded, 1e8, 3).members) == 12
    for build in (
        lambda: ft.Ensemble.wideband(faded, 1e8, 4),
        lambda: ft.Ensemble.uncertain(faded, draws=4),
        lambda: ft.Ensemble.pooled(faded),
        lambda: ft.Ensemble([drawn()] * 16),
    ):
        with pytest.raises(ValueError, match="16 members, past the limit of 12"):
            build()
