"""A caller's own channel, data and arrays, against `Paths` and brute force."""

import itertools
import math

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.model.scoring.sampled_checks import seems_local
from fastorch.model.work import Work
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:antennas end up closer")
PATHS = ft.random_paths(3, 2, 4, seed=5, planar=True)
ONE, THREE, LINE = ft.FixedArray(1), ft.FixedArray(3), ft.FluidArray(2, 3, 0.5)
PLANE, PORTS = ft.FluidArray(2, (1.5, 1), 0.5), ft.FluidArray(2, 2, 0.5, ports=5)


def waves(positions, bs_positions, gain, arrival, departure):
    def phases(places, cosines):
        return cosines @ places.mT if places.ndim == 4 else cosines[..., :1] * places[:, :, None]

    heard = (-2j * math.pi * phases(bs_positions[:, None], arrival)).exp()
    return heard.mT @ (gain[..., None] * (2j * math.pi * phases(positions, departure)).exp())


def model(paths=PATHS, function=waves):
    data = {"gain": paths.gain, "arrival": paths.arrival, "departure": paths.departure}
    return ft.ChannelModel(function, users=2, **data)


@pytest.mark.parametrize(
    ("users", "station", "wanted"),
    [
        (LINE, THREE, {}),
        ([PLANE, ONE], LINE, {"downlink": True}),
        (ONE, PLANE, {"objective": "zf", "downlink": True}),
        (ft.FluidArray(1, 2), PORTS, {"objective": ft.LeastPower(1)}),
        (ft.FluidArray(2, 2, 0.2, coupling=ft.Coupling()), THREE, {}),
        (ft.FluidArray(1, 2, ports=9), ft.FixedArray(2), {"objective": "fama", "downlink": True}),
    ],
)
def test_a_model_of_plane_waves_is_solved_as_paths_are(users, station, wanted):
    own, theirs = (ft.Problem(known, users, station, **wanted) for known in (model(), PATHS))
    found, best = ft.solve(own), ft.solve(theirs)
    close(found.value, ft.evaluate(theirs, found.positions, found.bs_positions), 1e-7)
    close(found.value, best.value, 0.25 if Work.of(own).coupled else 0.02)  # in torch, if coupled
    assert found.converged.all() and seems_local(Work.of(own))
    close(ft.solve(own[1], "spread").value, ft.solve(theirs, "spread").value[1], 1e-7)
    assert ft.solve(own[:0]).value.shape == (0,)


def test_an_ensemble_of_models_and_its_gradients():
    others = ft.random_paths(3, 2, 4, seed=6, planar=True)
    gain = PATHS.gain.clone().requires_grad_()
    first = ft.Paths.from_cosines(gain, PATHS.arrival, PATHS.departure)
    own, theirs = (
        ft.Problem(ft.Ensemble([make(first), make(others)]), LINE, THREE)
        for make in (model, lambda paths: paths)
    )
    found = ft.solve(own)
    close(found.value, ft.solve(theirs).value, 0.05)
    close(
        *(
            torch.autograd.grad(ft.evaluate(p, found.positions).sum(), gain)[0]
            for p in (own, theirs)
        ),
        1e-6,
    )
    curvatures = (
        torch.func.hessian(lambda x, p=p: ft.evaluate(p[0], x))(found.positions[0])
        for p in (own, theirs)
    )
    close(*(t.detach() for t in curvatures), 1e-4)


@pytest.mark.parametrize(
    "factor",
    [
        lambda x: 1 + 0.01 * torch.arange(2),
        lambda x: (1j * x.mean(1, True)).exp(),
        lambda x: 1 - 0.5 * ((x[:, :1] - x[:, 1:]).abs() < 0.55),
    ],
    ids=["by number", "by the centre", "only at close range"],
)
def test_a_model_whose_antennas_interact_is_not_tabulated(factor):
    def interacting(positions, bs_positions, gain, arrival, departure):
        plain = waves(positions, bs_positions, gain, arrival, departure)
        return plain * factor(bs_positions)[..., None, :, None]

    station = ft.FluidArray(2, 10, 0.5, ports=21)
    problem = ft.Problem(model(function=interacting), ONE, station, objective="mmse")
    assert not seems_local(Work.of(problem))
    layouts = torch.tensor([*itertools.permutations(range(21), 2)]).double()[:, None] / 2
    close(ft.solve(problem).value, ft.evaluate(problem, None, layouts).amax(0), 1e-9)


def lopsided(channel, positions):
    """It wants the antennas in descending order."""
    return channel.abs().sum((1, 2, 3)) / 10 + (positions[..., 0] - positions[..., 1]).sum(1)


@pytest.mark.parametrize("method", ["auto", "gradient", "pso", "exhaustive"])
def test_antennas_are_sorted_only_where_that_changes_nothing(method):
    problem = ft.Problem(
        PATHS, PORTS if method == "exhaustive" else LINE, THREE, objective=lopsided
    )
    found = ft.solve(problem, method)
    assert (found.positions.diff() < -1).all()
    close(found.value, ft.evaluate(problem, found.positions))
    even = problem.replace(objective=lambda channel: channel.abs().sum((1, 2, 3)))
    assert (ft.solve(even, lambda _: found.positions).positions.diff() > 0).all()
    close(ft.FeasiblePositions(problem, positions=found.positions)(), found.positions)


@pytest.mark.parametrize("ordered", [False, True])
def test_few_ports_are_all_tried_and_that_is_a_proof(ordered):
    def wanted(channel, bs_positions):
        tilt = (bs_positions * torch.tensor([1.0, -2.0, 0.5])).sin().sum(1)
        return channel.sum(2).abs().sum((1, 2)) + ordered * tilt

    problem = ft.Problem(PATHS, ONE, ft.FluidArray(3, 4, ports=9), objective=wanted)
    layouts = torch.tensor([*itertools.permutations(range(9), 3)]).double()[:, None] / 2
    found = ft.solve(problem)
    close(found.value, ft.evaluate(problem, None, layouts).amax(0))
    assert found.optimal.all()
    if ordered:
        with pytest.warns(ft.FastorchWarning, match="in one order only"):
            assert not ft.solve(problem, "exhaustive", max_layouts=100).optimal.any()


def test_data_follow_samples_chunks_and_devices(monkeypatch):
    def near(bs_positions, target, weight):
        assert target.dtype == torch.int64 and weight.dtype == torch.float64
        return weight * (bs_positions[:, 0] - target).square()

    data = {"target": np.array([2, 0, 1]), "weight": 3.0}
    goal = ft.Minimise(near, "distance squared", "λ²")
    problem = ft.Problem(PATHS, ONE, ft.FluidArray(1, 3), objective=goal, data=data)
    monkeypatch.setattr("fastorch.limits.CHUNK_BYTES", 2**13)
    for own, targets in (
        (problem, [2, 0, 1]),
        (problem[[2, 0]].to(torch.float32), [1, 2]),
        (problem[0], 2),
        (problem.replace(paths=ft.Ensemble.fading(PATHS, 2)), [2, 0, 1]),
    ):
        close(ft.solve(own, effort="fast").bs_positions[..., 0], targets, 1e-2)
    assert problem.to("meta").data["target"].is_meta
    assert "distance squared=" in repr(ft.solve(problem, "fixed"))
    close(ft.solve(problem, "fixed").value, [12, 0, 3])


@pytest.mark.parametrize("method", ["auto", "gradient", "pso", "exhaustive", "random", "fixed"])
@pytest.mark.parametrize("ports", [None, 9])
def test_an_origin_is_a_turn_of_each_paths_phase(method, ports):
    arrays = [
        ft.FluidArray(1, (1, 1), ports=ports, origin=(2, -3)),
        ft.FluidArray(2, 2, 0.5, ports, origin=-5),
    ]
    origins = torch.tensor([[2.0, -3.0], [-5.0, 0.0]]).double()[:, None]
    turned = PATHS.gain * (2j * math.pi * (PATHS.departure * origins).sum(-1)).exp()
    home = [ft.FluidArray(1, (1, 1), ports=ports), ft.FluidArray(2, 2, 0.5, ports)]
    plain = ft.Problem(ft.Paths.from_cosines(turned, PATHS.arrival, PATHS.departure), home, THREE)
    problem, options = (
        ft.Problem(PATHS, arrays, THREE),
        {"intervals": 4} if method == "exhaustive" else {},
    )
    found, same = (ft.solve(own, method, **options) for own in (problem, plain))
    back = (found.positions - origins) * found.mask[..., None]
    close(found.value, ft.evaluate(plain, back), 1e-8)
    close(found.value, same.value, 0.1)
    close(ft.feasible(problem, found.positions).positions, found.positions)
    ft.solve(problem, lambda own: ft.feasible(own, found.positions + 7.3))


@pytest.mark.parametrize("objective", ["capacity", "mmse", lopsided])
def test_a_base_station_of_several_arrays(objective):
    arrays = [
        ft.FluidArray(2, 1, 0.5, ports=3),
        ft.FixedArray(positions=[5.0]),
        ft.FluidArray(1, 1, ports=5, origin=0.1),
    ]
    problem = ft.Problem(PATHS, ft.FixedArray(2), arrays, objective=objective)
    choices = itertools.product(itertools.combinations([0, 0.5, 1], 2), np.linspace(0.1, 1.1, 5))
    layouts = torch.tensor([[*pair, 5, last] for pair, last in choices])[:, None]
    one = problem.replace(base_station=ft.FluidArray(4, 6))
    found = ft.solve(problem)
    close(found.value, ft.evaluate(one, None, layouts).amax(0), 1e-6)
    assert (found.bs_ports[:, 2] == -1).all() and (found.bs_ports[:, 3] >= 0).all()
    free = problem.replace(
        base_station=[ft.FluidArray(2, 1, 0.5), arrays[1], ft.FluidArray(1, 1, origin=0.1)]
    )
    assert (ft.solve(free).value > found.value - 1e-6).all()
    with pytest.raises(ft.NotApplicableError):
        ft.upper_bound(free, "sharp")


def test_each_of_several_arrays_has_its_own_coupling():
    pair = ft.FluidArray(2, 1, 0.1, coupling=ft.Coupling())
    x = torch.tensor([0.0, 0.2, 0.1]).double()
    whole = ft.Problem(PATHS, ONE, [pair, ft.FluidArray(1, 1)])
    parts = zip(whole.base_station, x.split(2), strict=True)
    rows = [ft.channel(whole.replace(base_station=own), bs_positions=at) for own, at in parts]
    close(ft.channel(whole, bs_positions=x), torch.cat(rows, 2))
    found = ft.solve(whole, effort="fast")
    close(found.value, ft.capacity(whole, bs_positions=found.bs_positions))


@pytest.mark.parametrize("detach", [True, False])
def test_a_channel_without_a_gradient_still_solves(detach):
    def in_numpy(positions, bs_positions, gain, arrival, departure):
        plain = waves(positions, bs_positions, gain, arrival, departure)
        return (plain.detach() if detach else plain).numpy()

    own, theirs = (ft.Problem(known, ONE, LINE) for known in (model(function=in_numpy), PATHS))
    close(ft.solve(own).value, ft.solve(theirs).value, 1e-4)


def test_a_start_may_be_a_solution_or_a_feasible_layout():
    problem = ft.Problem(PATHS, ONE, ft.FluidArray(3, 6, 0.5), objective="mmse")
    best = ft.solve(problem)
    for start in (best, ft.feasible(problem, bs_positions=best.bs_positions)):
        assert (
            ft.solve(problem, "pso", start=start, max_iterations=30, patience=1).value
            >= best.value - 1e-9
        ).all()


def broken(result):
    def faulty(bs_positions):
        return result(torch.ones(len(bs_positions), 2, 2, 1, dtype=torch.complex128))

    return faulty


def solved(channel=PATHS, **wanted):
    return ft.solve(ft.Problem(channel, ONE, LINE, **wanted), effort="fast")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: solved(ft.ChannelModel(waves, 2)),
            "'waves' has the argument 'gain', which nothing",
        ),
        (
            lambda: solved(subject_to=[lambda aim: aim]),
            "constraint '<lambda>' has the argument 'aim'",
        ),
        (lambda: solved(objective=lambda aim: aim.missing), "nothing supplies 'aim'"),
        (lambda: solved(model(), data={"gain": 1}), "'gain' is used twice.*channel 'waves'"),
        (lambda: solved(data={"a": 1}, variables={"a": ft.Phases(1)}), "'a' is used twice"),
        (lambda: solved(data={"power": 1}), "'power' is used twice"),
        (lambda: solved(data={"a": [1, 2]}), r"'a' in data has shape \[2\].*batch of 3"),
        (lambda: ft.ChannelModel(waves, 2, a=[1, 2], b=[1]), "'b' in the data of channel 'waves'"),
        (lambda: solved(data={"a": [1, math.nan, 2]}), "a in data holds NaN"),
        (
            lambda: solved(ft.ChannelModel(broken(lambda g: g[..., 0]), 2)),
            "'faulty' returned shape",
        ),
        (lambda: solved(ft.ChannelModel(broken(lambda g: g.real), 2)), "'faulty' returned dtype"),
        (
            lambda: solved(ft.ChannelModel(broken(lambda g: g * math.nan), 2)),
            "'faulty' returned NaN",
        ),
        (lambda: solved(ft.ChannelModel(broken(lambda g: {}["x"]), 2)), "'faulty' raised KeyError"),
        (lambda: solved(subject_to=[broken(lambda g: g.real)]), "'faulty' returned shape"),
        (lambda: solved(subject_to=[broken(lambda g: g[:, 0, 0].real > 0)]), "dtype bool"),
        (lambda: solved(variables={"a": ft.Phases(3, of="base_station")}), r"begin with \[2\]"),
        (lambda: ft.Box(2, 1, 0), "low must not exceed high"),
        (lambda: ft.FluidArray(1, 2, origin=(1, 1)), "does not match size"),
        (lambda: ft.Ensemble([model(), model(function=len)]), "must all have channel 'waves'"),
    ],
)
def test_bad_input_names_the_function_and_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_an_error_in_a_function_keeps_its_kind():
    with pytest.raises(ZeroDivisionError, match="objective '<lambda>' raised ZeroDivisionError"):
        solved(objective=lambda channel: 1 / 0)


def turned(positions, bs_positions, gain, arrival, departure, phases=None):
    gain = gain if phases is None else gain * (1j * phases[:, None]).exp()
    return waves(positions, bs_positions, gain, arrival, departure)


@pytest.mark.parametrize(
    ("wanted", "idle"),
    [
        ({}, ["phases", "turn"]),
        ({"paths": model(function=turned)}, ["turn"]),
        ({"paths": ft.Ensemble([model(function=turned)] * 2)}, ["turn"]),
        ({"objective": lambda turn: turn.cos().sum(-1)}, ["phases"]),
        ({"subject_to": [lambda phases, turn: 2 + (phases + turn).cos()]}, []),
    ],
)
def test_a_variable_that_no_function_names_gets_a_warning(wanted, idle, recwarn):
    variables = {"phases": ft.Phases(4), "turn": ft.Phases(1)}
    problem = ft.Problem(PATHS, ONE, THREE, variables=variables).replace(**wanted)
    ft.solve(problem, "fixed", effort="fast")
    said = [str(own.message) for own in recwarn if "arbitrary" in str(own.message)]
    assert [message.split("'")[1] for message in said] == idle


@pytest.mark.parametrize("wrap", [lambda function: function, ft.Minimise])
@pytest.mark.parametrize("attempt", [ft.upper_bound, lambda problem: ft.solve(problem, "iwf-es")])
def test_a_refusal_names_an_own_objective(attempt, wrap):
    def width(positions):
        return positions.std((1, 2))

    with pytest.raises(ft.NotApplicableError, match="this is objective 'width'"):
        attempt(ft.Problem(PATHS, LINE, THREE, objective=wrap(width)))
