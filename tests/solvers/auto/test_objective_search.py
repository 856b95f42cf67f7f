"""Searching positions for any objective."""

import functools
import runpy

import numpy as np
import pytest
import torch

import fastorch as ft
from benchmarks.common import OBJECTIVE_CASES, objective_problem
from fastorch.solvers.registry import METHODS
from tests.helpers import ROOT, close, make, same_bits
from tests.objective_oracle import OBJECTIVES, assert_achieved

LINKS = pytest.mark.parametrize("downlink", [False, True], ids=["uplink", "downlink"])
SINGLES = {
    "line": (ft.FixedArray(1), ft.FluidArray(3, 4.0, 0.5)),
    "plane": (ft.FixedArray(1), ft.FluidArray(3, (1.5, 1.0), 0.5)),
    "vertical line, no spacing": (ft.FixedArray(1), ft.FluidArray(2, (0, 2.0))),
    "users": (ft.FluidArray(1, (1.0, 2.0)), ft.FixedArray((2, 2))),
    "large station": (ft.FluidArray(1, 3.0), ft.FixedArray(24)),
    "both ends": (ft.FluidArray(1, 2.0), ft.FluidArray(3, (1.5, 1.5), 0.5, ports=(7, 7))),
    "unequal": (
        [ft.FixedArray(positions=[0.7]), ft.FluidArray(1, 2.0, ports=9)],
        ft.FluidArray(3, 1.0, 0.5),
    ),
}
GENERAL = {
    "gradient": {"starts": 2, "steps": 8},
    "pso": {"particles": 6, "max_iterations": 4},
    "aps": {"intervals": 8},
    "exhaustive": {"intervals": 8},
    **{name: {} for name in ("auto", "random", "spread", "fixed", "fixed-planar")},
}


def posed(objective, downlink, arrays, batch=3, users=2, **others):
    problem = make(batch, users, 4, *arrays, planar=True, **others)
    return problem.replace(objective=OBJECTIVES.get(objective, objective), downlink=downlink)


def score(solution):
    return (
        -solution.value if isinstance(solution.problem.objective, ft.LeastPower) else solution.value
    )


def received(channel):
    return channel.abs().square().sum((-3, -2, -1))


def mmse(channel, power):
    gram = channel[..., 0].conj() @ channel[..., 0].mT * power[..., None]
    errors = torch.linalg.inv(gram + torch.eye(gram.shape[-1])).diagonal(dim1=-2, dim2=-1)
    return -errors.real.log2().sum(-1)


@pytest.mark.parametrize("name", OBJECTIVE_CASES)
def test_auto_reaches_the_best_known(name):
    problem, case = objective_problem(name)
    solution, fixed = ft.solve(problem[:8]), case["fixed"][:8]
    assert_achieved(problem[:8], solution)
    assert (solution.value.numpy() - fixed).mean() / (case["best"][:8] - fixed).mean() > 0.99


@LINKS
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_auto_matches_brute_force_on_ports_at_both_ends(objective, downlink):
    arrays = ft.FluidArray(1, 1.5, ports=4), ft.FluidArray(2, 2.0, 0.5, ports=6)
    problem = posed(objective, downlink, arrays, batch=4)
    close(ft.solve(problem).value, ft.solve(problem, "exhaustive").value, 1e-6)


@pytest.mark.parametrize("geometry", SINGLES)
def test_every_geometry_solves_to_a_sound_local_optimum(geometry):
    for index, objective in enumerate(OBJECTIVES):
        problem = posed(objective, (index + len(geometry)) % 2 == 0, SINGLES[geometry], batch=2)
        solution = ft.solve(problem)
        assert_achieved(problem, solution)
        close(ft.evaluate(problem, solution.positions, solution.bs_positions), solution.value, 1e-7)
        rival = ft.solve(problem, "random", seed=1)
        assert solution.converged.all() and (score(solution) >= score(rival) - 1e-9).all()


@LINKS
@pytest.mark.parametrize("objective", ["capacity", "mmse", "weighted capacity"])
def test_users_with_several_antennas(objective, downlink):
    arrays = [ft.FluidArray(2, (1.5, 1), 0.5), ft.FluidArray(1, 2.0)], ft.FluidArray(3, 3.0, 0.5)
    problem = posed(objective, downlink, arrays, batch=2)
    solution = ft.solve(problem, effort="fast")
    assert_achieved(problem, solution)
    even = problem.replace(
        objective="capacity", downlink=False, snr_db=10 - 10 * np.log10(1 + downlink)
    )
    rival = ft.solve(even, effort="fast")
    assert (
        solution.value >= ft.evaluate(problem, rival.positions, rival.bs_positions) - 1e-7
    ).all()
    assert not downlink or not solution.precoder[:, 1, :, 1].any()


@pytest.mark.filterwarnings("ignore::fastorch.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_each_method_takes_any_objective_or_names_one_that_does(method):
    for objective, downlink in (
        ("zf", True),
        ("min-rate", False),
        ("least-power", True),
        (mmse, False),
    ):
        problem = posed(objective, downlink, (ft.FluidArray(1, 2.0), ft.FixedArray(3)), batch=2)
        if method not in GENERAL:
            with pytest.raises(ft.NotApplicableError, match="method='auto'"):
                ft.solve(problem, method)
            continue
        solution = ft.solve(problem, method, **GENERAL[method])
        close(solution.value, ft.evaluate(problem, solution.positions), 1e-7)
        assert (
            score(solution) >= score(ft.solve(problem, "fixed")) - 1e-9
        ).all() or method == "random"
        if solution.history is not None:
            close(solution.history[:, -1], solution.value, 1e-3)
        assert ft.solve(problem[:0], method, **GENERAL[method]).rates.shape == (0, 2)
        assert ft.solve(problem[0], method, **GENERAL[method]).value.shape == ()


@pytest.mark.parametrize(
    ("method", "options"),
    [("gradient", {"steps": 80}), ("pso", {}), ("auto", {"backend": "torch"})],
)
def test_the_other_searches_come_near_the_compiled_one(method, options):
    problem = posed("least-power", False, SINGLES["line"])
    fixed, best = (score(ft.solve(problem, name)).mean() for name in ("fixed", "auto"))
    assert (
        0.8 < (score(ft.solve(problem, method, **options)).mean() - fixed) / (best - fixed) < 1.001
    )


@pytest.mark.parametrize("snr_db", [-40, 70])
@pytest.mark.parametrize("objective", ["zf", "mmse", "min-rate"])
def test_the_search_is_as_good_at_extreme_snr_and_absolute_gains(objective, snr_db):
    problem = posed(
        objective, True, (ft.FixedArray(1), ft.FluidArray(3, 3.0, 0.5)), users=3, snr_db=snr_db
    )
    paths = ft.Paths.from_cosines(
        problem.paths.gain * 1e-7, problem.paths.arrival, problem.paths.departure
    )
    found = ft.solve(problem.replace(paths=paths, snr_db=snr_db + 140))
    assert (found.value >= ft.solve(problem, "exhaustive", intervals=12).value * (1 - 1e-6)).all()


@pytest.mark.parametrize("objective", ["zf", mmse])
def test_an_answer_depends_on_its_seed_and_not_on_its_batch_or_autograd_mode(objective):
    problem = posed(objective, False, SINGLES["plane"], batch=5)
    whole = ft.solve(problem, effort="fast")
    with torch.inference_mode():
        assert same_bits(whole, ft.solve(problem, effort="fast"))
    close(ft.solve(problem[3:], effort="fast").value, whole.value[3:], 1e-6)
    assert (ft.solve(problem, seed=5, start=whole, effort="fast").value >= whole.value - 1e-9).all()
    single = ft.solve(problem.replace(paths=problem.paths.to(torch.float32)), effort="fast")
    assert single.value.dtype == single.rates.dtype == torch.float32


@LINKS
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_blocked_and_inseparable_users_are_flagged_and_the_rest_is_kept(
    objective, downlink, recwarn
):
    problem = posed(objective, downlink, SINGLES["line"], batch=4)
    gain, arrival = problem.paths.gain.clone(), problem.paths.arrival.clone()
    gain[0, 0], gain[1], gain[2, 1], arrival[2, 1] = 0, 0, gain[2, 0], arrival[2, 0]
    hard = problem.replace(paths=ft.Paths.from_cosines(gain, arrival, problem.paths.departure))
    solution = ft.solve(hard, effort="fast")
    flagged = {"zf": [2], "min-rate": [0, 1], "least-power": [0, 1, 2]}.get(
        objective.split()[-1], []
    )
    assert (~solution.feasible).nonzero()[:, 0].tolist() == flagged
    assert torch.equal(solution.converged, solution.feasible)
    assert [str(w.message).endswith("solution.feasible marks them") for w in recwarn] == [
        True
    ] * bool(flagged)
    assert not any(t.isnan().any() for t in vars(solution).values() if isinstance(t, torch.Tensor))
    close(solution.value[3], ft.solve(problem[3], effort="fast").value, 1e-6)
    free = solution.bs_positions.clone().requires_grad_()
    value = ft.evaluate(hard, None, free)
    close(value, solution.value, 1e-7)
    assert torch.autograd.grad(value.sum(), free)[0].isfinite().all()
    if "zf" not in objective:
        assert_achieved(hard, solution)


def test_a_function_finds_what_the_built_in_objective_does():
    problem = posed("mmse", False, SINGLES["plane"], users=3)
    close(
        ft.solve(problem.replace(objective=mmse)).value.mean(), ft.solve(problem).value.mean(), 0.05
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda channel: received(channel.detach()),
        lambda channel: (abs(channel.numpy()) ** 2).sum((-3, -2, -1)),
        lambda channel: received(channel) + (channel * 0).real.sum((-3, -2, -1)).sqrt(),
        lambda channel: 1e-9 * received(channel.mul_(1e9**0.5)),
        functools.partial(lambda channel, power: power * received(channel), power=1),
    ],
    ids=["detached", "numpy", "nan gradient", "in place", "partial"],
)
def test_awkward_functions_still_solve(function):
    problem = posed(received, False, (ft.FluidArray(1, 2.0), ft.FixedArray(2)), batch=2)
    close(ft.solve(problem.replace(objective=function)).value, ft.solve(problem).value, 1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e9, 0), (1, -100)])
def test_a_function_gets_the_positions_and_climbs_in_any_unit(scale, shift):
    def function(channel, positions, bs_positions):
        miss = (positions - 0.777).square().sum((-2, -1)) + (bs_positions - 1.234).square().sum(
            (-2, -1)
        )
        return shift - scale * miss

    solution = ft.solve(posed(function, False, (ft.FluidArray(1, 2.0), ft.FluidArray(1, (2, 2)))))
    close(solution.positions, 0.777, 1e-3)
    close(solution.bs_positions, 1.234, 1e-3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda channel: channel.abs().sum(), r"returned shape \[\] for a channel"),
        (lambda channel: channel.abs().sum((-2, -1)), "last three axes"),
        (lambda channel: None, "returned NoneType"),
        (lambda channel: channel.sum((-3, -2, -1)), "complex"),
        (lambda channel: (-1 - received(channel)).sqrt(), "returned NaN"),
        (lambda channel: received(channel) / 0, "returned infinity"),
        (lambda channel, noise: received(channel), "'noise', which nothing supplies"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(function, message):
    with pytest.raises(ValueError, match=message):
        ft.solve(posed(function, False, SINGLES["line"]))


def test_a_solvers_own_covariance_is_refused_where_the_objective_chooses_it():
    problem = posed("zf", False, (ft.FluidArray(1, 2.0), ft.FixedArray(3)))
    with pytest.raises(ft.NotApplicableError, match="own covariance"):
        ft.solve(problem, lambda problem: ([[0], [1]], np.ones((2, 1, 1))))


@pytest.mark.parametrize("script", ["secrecy_rate", "sensing_tradeoff"])
def test_an_example_beats_fixed_antennas(script):
    fixed, found = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))["main"]()
    assert found > fixed + 0.3


def test_planar_fixed_arrays_and_their_baseline():
    assert ft.FixedArray((2, 3), 0.4) == ft.FixedArray(
        spacing=0.4, positions=[[0.4 * i, 0.4 * j] for i in range(2) for j in range(3)]
    )
    problem = posed("zf", True, (ft.FixedArray(1), ft.FluidArray(8, (3, 3), 0.5)))
    grid = problem.replace(base_station=ft.FixedArray((4, 2)))
    close(ft.solve(problem, "fixed-planar").value, ft.evaluate(grid))
    close(
        ft.solve(problem, "fixed").value,
        ft.evaluate(problem.replace(base_station=ft.FixedArray(8))),
    )
    for count, size, reach in (
        (5, (3, 3), [1, 0.5]),
        (6, (1, 4), [0.5, 1]),
        (3, (0, 4), [0, 1]),
        (3, (4, 0), [1, 0]),
    ):
        own = problem.replace(base_station=ft.FluidArray(count, size))
        close(ft.solve(own, "fixed-planar").bs_positions.amax(1), reach)
    for bad in ((2, 0), (2, 2, 2), (2.5, 2), (300, 300)):
        with pytest.raises(ValueError, match="antennas"):
            ft.FixedArray(bad)
