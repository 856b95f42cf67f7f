"""Variables and constraints, against closed forms, brute force and a conic solver."""

import math

import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastorch as ft
from benchmarks.models import model_problem
from tests.helpers import close

PATHS = ft.random_paths(2, 2, 4, seed=2)
ONE, LINE = ft.FixedArray(1), ft.FluidArray(2, 3, 0.5)


def reflected(bs_positions, phases, hops):
    """One antenna, whose gain peaks at 1.3."""
    total = (hops * (1j * phases).exp()).sum(1) * (-(bs_positions[:, 0] - 1.3).square()).exp()
    return total[:, None, None, None]


def surface():
    hops = ft.random_paths(2, 1, 6).gain[:, 0]
    channel = ft.ChannelModel(reflected, 1, hops=hops)
    problem = ft.Problem(channel, ONE, ft.FluidArray(1, 2), variables={"phases": ft.Phases(6)})
    return problem, lambda x: (1 + 10 * (hops.abs().sum(1) * (-((x - 1.3) ** 2)).exp()) ** 2).log2()


@pytest.mark.parametrize("method", ["auto", "gradient", "pso", "fixed", "spread", "random"])
def test_every_general_method_brings_a_surface_into_step(method):
    problem, best_at = surface()
    found = ft.solve(problem, method)
    close(found.value, best_at(found.bs_positions[:, 0]), 2e-2 if method == "pso" else 1e-4)
    close(found.value, ft.evaluate(problem, None, found.bs_positions, variables=found.variables))
    assert found.variables["phases"].abs().max() <= math.pi and found.converged.all()
    if method in ("auto", "gradient", "pso"):
        close(found.bs_positions, 1.3, 5e-2)


def test_own_solvers_starts_and_gradients_take_variables():
    problem, best_at = surface()
    x, phases = torch.tensor([[0.5], [1.0]]).double(), torch.ones(2, 6).double().requires_grad_()
    close(
        ft.solve(problem, lambda own: ft.feasible(own, bs_positions=x)).value,
        best_at(x[:, 0]),
        1e-5,
    )
    kept = ft.solve(problem, lambda own: ft.feasible(own, None, x, variables={"phases": phases}))
    close(kept.variables["phases"], 1)
    assert torch.autograd.gradcheck(
        lambda p: ft.evaluate(problem, None, x, variables={"phases": p}), phases
    )
    best = ft.solve(problem)
    for method in ("auto", "gradient", "pso"):
        assert (
            ft.solve(problem, method, effort="fast", start=best).value > best.value - 1e-9
        ).all()
    assert ft.solve(problem[0], effort="fast").variables["phases"].shape == (6,)
    assert ft.solve(problem[:0]).variables["phases"].shape == (0, 6)
    with pytest.raises(ValueError, match="variable 'phases' needs a value"):
        ft.evaluate(problem, None, x)
    for refused in ({"method": "exhaustive"}, {"differentiable": True}):
        with pytest.raises(ft.NotApplicableError, match="variables"):
            ft.solve(problem, **refused)


def least_power(paths, station):
    def spent(beams):
        return beams.abs().square().sum((1, 2))

    def served(channel, beams):
        heard = (channel[..., 0] @ beams).abs().square()
        wanted = heard.diagonal(dim1=1, dim2=2)
        return wanted / (1 + heard.sum(2) - wanted) - 3

    wanted = {"objective": ft.Minimise(spent), "subject_to": [served], "downlink": True}
    beams = {"beams": ft.Beams((3, 2), of="base_station")}
    return ft.Problem(paths, ONE, station, 20, variables=beams, **wanted)


def test_least_power_beams_and_positions_come_near_the_built_in_objective():
    own = least_power(PATHS, ft.FluidArray(3, 5, 0.5))
    built_in = ft.Problem(PATHS, ONE, own.base_station, objective=ft.LeastPower(2), downlink=True)
    fixed, best = (ft.solve(built_in, method).value for method in ("fixed", "auto"))
    found = ft.solve(own)
    assert found.converged.all()
    assert (fixed - 10 * found.value.log10()).sum() > 0.9 * (fixed - best).sum()


def test_least_power_beams_match_the_conic_solver():
    problem = least_power(PATHS, ft.FixedArray(3))
    found = ft.solve(problem)
    assert found.converged.all() and (found.slack["served"] > -1e-6).all()
    for h, value in zip(ft.channel(problem)[..., 0].numpy(), found.value, strict=True):
        w = cp.Variable((3, 2), complex=True)
        cones = [
            cp.norm(cp.hstack([h[u] @ w[:, 1 - u], 1])) <= cp.real(h[u] @ w[:, u]) / 3**0.5
            for u in (0, 1)
        ]
        assert value == pytest.approx(
            cp.Problem(cp.Minimize(cp.sum_squares(w)), cones).solve(), 1e-3
        )


@pytest.mark.parametrize("method", ["auto", "gradient"])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_narrow_feasible_box_is_found_in_any_unit(method, scale):
    def within(bs_positions, centre):
        return scale * (0.05 - (bs_positions - centre).abs())

    centre = torch.tensor([[7.3, 2.1], [0.4, 9.0]]).double()
    wanted = {"objective": "mmse", "subject_to": [within], "data": {"centre": centre}}
    problem = ft.Problem(PATHS, ONE, ft.FluidArray(2, 10, 0.5), **wanted)
    found = ft.solve(problem, method)
    grid = torch.cartesian_prod(*[torch.linspace(-0.05, 0.05, 21).double()] * 2)[:, None]
    close(found.value, ft.evaluate(problem, None, centre + grid).amax(0), 1e-2)
    assert found.feasible.all() and found.slack["within"].min() >= -1e-6
    close(found.slack["within"], ft.slack(problem, None, found.bs_positions)["within"])


def test_an_equality_is_met_and_what_cannot_be_is_said():
    def apart(bs_positions, distance):
        miss = bs_positions[:, 1] - bs_positions[:, 0] - distance
        return torch.stack([miss, -miss], 1)

    problem = ft.Problem(PATHS, ONE, LINE, subject_to=[apart], data={"distance": [1.234, 5.0]})
    with pytest.warns(ft.FastorchWarning, match="1 of 2 samples .* constraint 'apart'"):
        found = ft.solve(problem)
    assert found.feasible.tolist() == found.converged.tolist() == [True, False]
    close(found.bs_positions.diff()[:, 0], [1.234, 3], 1e-6)
    with pytest.warns(ft.FastorchWarning, match="2 of 2 samples"):
        assert not ft.solve(problem, "spread").feasible.any()
    with pytest.raises(ft.NotApplicableError, match="constraints"):
        ft.solve(problem.replace(users=LINE, base_station=ONE), "alternating")


def test_constraints_on_ports_hold_for_every_member():
    def strong(channel):
        return channel[:, 0].abs().square().sum((1, 2)) - 1.2

    members = [ft.Paths(PATHS.gain * k, PATHS.aoa, PATHS.aod) for k in (1, 1.5)]
    problem = ft.Problem(
        ft.Ensemble(members), ONE, ft.FluidArray(2, 5, ports=11), subject_to=[strong]
    )
    layouts = torch.combinations(torch.arange(11).double() / 2)[:, None]
    allowed = strong(
        ft.channel(problem.replace(paths=members[0]), bs_positions=layouts).flatten(0, 1)
    )
    values = ft.evaluate(problem, None, layouts).where(allowed.view(-1, 2) >= 0, -math.inf)
    found = ft.solve(problem)
    close(found.value, values.amax(0))
    assert found.optimal.all() and values.isinf().any()


def test_a_box_without_a_gradient_on_an_ensemble():
    def bowl(level, bs_positions, best):
        miss = level.detach().numpy() - best.numpy()
        return -(miss**2).sum(1) - (bs_positions.detach().numpy()[:, 0] - 1) ** 2

    box = ft.Box(2, low=[-1, 0], high=[1, 0.25])
    wanted = {
        "objective": bowl,
        "variables": {"level": box},
        "data": {"best": [[0.3, 2], [-4, 0.1]]},
    }
    problem = ft.Problem(ft.Ensemble.fading(PATHS, 2), ONE, ft.FluidArray(1, 2), **wanted)
    found = ft.solve(problem, effort="fast")
    close(found.variables["level"], [[0.3, 0.25], [-1, 0.1]], 2e-2)
    close(found.fresh_value, found.value)


KINDS = [
    ft.Box((2, 3), -1, [0, 1, 2]),
    ft.Phases(()),
    ft.Beams((2, 3)),
    ft.Beams((2, 1, 2), of="users"),
]


@pytest.mark.parametrize("kind", KINDS, ids=repr)
@given(seed=st.integers(0, 99), scale=st.sampled_from([0, 0.1, 50]))
def test_any_values_are_brought_within_their_limits_and_then_kept(kind, seed, scale):
    problem = ft.Problem(PATHS, ONE, LINE, [0, 10], variables={"v": kind})
    dtype = torch.complex128 if isinstance(kind, ft.Beams) else torch.float64
    raw = scale * torch.randn(
        2, *kind.shape, dtype=dtype, generator=torch.Generator().manual_seed(seed)
    )
    placed = ft.feasible(problem, None, [0, 1], variables={"v": raw})
    value, kept = placed.variables["v"], ft.solve(problem, lambda _: placed).variables["v"]
    if isinstance(kind, ft.Phases):
        close((1j * kept).exp(), (1j * raw).exp())
        return
    close(kept, value)
    if isinstance(kind, ft.Box):
        assert (value >= -1).all() and (value <= torch.tensor([0, 1, 2])).all()
    else:
        energy = value.abs().square().flatten(1 + bool(kind.of)).sum(-1)
        assert (energy <= (problem.power if kind.of else 1) + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["near_field", "rotatable", "surface", "sensing"])
def test_the_search_comes_near_the_best_known(name):
    problem, case = model_problem(name)
    found = ft.solve(problem[:3])
    fixed, best = case["fixed"][:3].mean(), case["best"][:3].mean()
    assert found.feasible.all() and found.value.mean() - fixed > 0.9 * (best - fixed)
