"""Per-member, discrete and baseline variables in evaluation, own solvers, rescoring and files."""

import csv
import math

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.model.probes import probe
from fastorch.model.work import Work

USER, STATION = ft.FixedArray(1), ft.FixedArray(2)
FADING = ft.Ensemble.fading(ft.random_paths(2, users=1), draws=3)
BEAM = ft.Beams(2, of="base_station", per="member")


def received(channel, beam):
    return (channel[:, 0, :, 0] * beam).sum(1).abs().square()


def beam_rates(channel, beam):
    return (1 + received(channel, beam)).log2()[:, None]


def weak_first(beam):
    return 1 - beam[:, 0].abs()


def total(value):
    return value.real.flatten(1).sum(1).double()


def with_beam(paths, beam=BEAM, **others):
    others.setdefault("objective", received)
    return ft.Problem(paths, USER, STATION, downlink=True, variables={"beam": beam}, **others)


def alone(variable, **others):
    return ft.Problem(None, None, None, objective=total, variables={"value": variable}, **others)


def returning(value):
    """A solver that returns this value without making it feasible first."""
    return lambda problem: type(ft.feasible(problem))(None, None, {"value": value})


def matched(problem):
    return ft.feasible(problem, variables={"beam": 1e3 * ft.channel(problem)[..., 0, :, 0].conj()})


def strongest(paths):
    """The received power of a matched beam, for each member."""
    return 10 * ft.channel(ft.Problem(paths, USER, STATION)).abs().square().sum((-3, -2, -1))


def test_each_member_gets_its_own_value():
    problem = with_beam(FADING, subject_to=[weak_first])
    beam = matched(problem).variables
    assert torch.allclose(ft.evaluate(problem, variables=beam), strongest(FADING).mean(1))
    worst = 1 - beam["beam"][..., 0].abs().amax(1)
    assert torch.allclose(ft.slack(problem, variables=beam)["weak_first"], worst)
    one = ft.evaluate(problem[1], variables={"beam": beam["beam"][1]})
    assert torch.allclose(one, strongest(FADING)[1].mean())
    with pytest.raises(ValueError, match=r'per="member", must have shape \[2, 3, 2\]'):
        ft.evaluate(problem, variables={"beam": [1, 0]})
    assert "objective" in probe(Work.of(problem))


def test_fresh_members_get_their_own_best_values():
    seen, fresh = (ft.Ensemble.fading(ft.random_paths(users=1), n, seed=n) for n in (3, 2))
    problem = with_beam(ft.Ensemble(seen.members, fresh=fresh.members))
    solution = ft.solve(problem, matched, effort="fast")
    assert solution.variables["beam"].shape == (3, 2)
    assert solution.fresh_value.item() == pytest.approx(strongest(fresh).mean().item(), rel=1e-3)


def test_rescoring_holds_each_members_value(tmp_path):
    objective = ft.Maximise(received, rates=beam_rates)
    members = ft.Ensemble(FADING.members)
    solution = ft.solve(with_beam(members, objective=objective), matched)
    assert torch.allclose(solution.rescore(members).member_values, strongest(FADING))
    with pytest.raises(ft.NotApplicableError, match="each of 3 members"):
        solution.rescore(FADING.members[0])
    single = ft.solve(with_beam(FADING.members[0], objective=objective), matched).rescore(FADING)
    assert single.variables["beam"].shape == (2, 3, 2) and single.fresh_value.shape == (2,)
    assert torch.allclose(single.member_values[:, 0], strongest(FADING)[:, 0])
    solution.save(tmp_path / "beams.csv")
    row = next(csv.DictReader((tmp_path / "beams.csv").read_text().splitlines()))
    assert float(row["variables_beam_member2[1]_im"]) == solution.variables["beam"][0, 2, 1].imag


def test_beams_on_an_ensemble_must_say_whether_they_are_shared():
    with pytest.warns(ft.FastorchWarning, match="per="):
        ft.solve(with_beam(FADING, ft.Beams(2, baseline=1)), "fixed")


def test_feasible_rounds_with_gradients_that_pass_straight_through():
    raw = torch.tensor([0.2, 0.6, 9.0], requires_grad=True)
    problem = alone(ft.Choice(3, [0.1, 0.7])).to(torch.float32)
    value = ft.feasible(problem, variables={"value": raw}).variables["value"]
    assert value.tolist() == [[0.1, 0.7, 0.7]]
    assert torch.autograd.grad(value.sum(), raw)[0].tolist() == [1, 1, 1]
    solution = ft.solve(problem, returning(value.float())).to(torch.float32)
    assert solution.variables["value"].tolist() == [[0.1, 0.7, 0.7]]
    chosen = ft.feasible(alone(ft.Subset(3, 5)), variables={"value": [7, 1.2, 0.9]}).variables
    assert chosen["value"].dtype == torch.int64 and chosen["value"].tolist() == [[0, 1, 4]]


def test_indices_reach_a_function_as_int64_and_are_checked():
    problem = alone(ft.Subset(2, 4)).replace(
        objective=lambda value: torch.tensor([5.0, 6, 7, 8])[value][:, 0]
    )
    assert ft.evaluate(problem, variables={"value": [3, 1]}).tolist() == [6]
    for wrong in ([1, 1], [0, 4], [0.5, 2]):
        with pytest.raises(ValueError, match="distinct whole numbers"):
            ft.evaluate(problem, variables={"value": wrong})


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
@pytest.mark.parametrize(
    ("make", "good", "bad"),
    [
        (lambda unit: ft.Box(1, 0, 0.3 * unit), 0.3, 0.3001),
        (lambda unit: ft.Choice(1, [0, 0.3 * unit]), 0.3, 0.2999),
        (lambda unit: ft.Choice(1, [0, 0.3 * unit]), 0.0, 0.0001),
        (lambda unit: ft.Beams(1), 1.0, 1.0001),
    ],
)
def test_the_limits_are_checked_alike_in_any_unit(unit, make, good, bad):
    problem = alone(make(unit), snr_db=20 * math.log10(unit))
    solution = ft.solve(problem, returning(torch.tensor([good * unit], dtype=torch.float32)))
    assert solution.value.item() / unit == pytest.approx(good)
    with pytest.raises(ValueError, match="does not keep the limits"):
        ft.solve(problem, returning([bad * unit]))
    with pytest.raises(ValueError, match="start: .*does not keep the limits"):
        ft.solve(problem, start=returning([bad * unit])(problem))


@pytest.mark.parametrize("method", ["fixed", "fixed-planar", "spread", "random"])
def test_baselines_hold_their_values_exactly(method):
    variables = {
        "beam": ft.Beams(2, per="member", baseline=[0.1, 0.3j]),
        "tilt": ft.Box(2, -1, 1, baseline=[0.1, -0.7]),
        "turn": ft.Phases(1, baseline=5.0),
        "step": ft.Phases(1, levels=4, baseline=-math.pi / 2),
        "served": ft.Subset(2, 5, baseline=[4, 1]),
    }
    problem = with_beam(FADING).replace(
        variables=variables,
        objective=lambda channel, beam, tilt, turn, step, served: received(channel, beam),
    )
    solution = ft.solve(problem, method)
    found = {name: value[1].tolist() for name, value in solution.variables.items()}
    expected = {"tilt": [0.1, -0.7], "turn": [5.0], "step": [1.5 * math.pi], "served": [1, 4]}
    assert found == {"beam": [[0.1, 0.3j]] * 3} | expected
    assert solution.fresh_value.shape == (2,)


def test_a_baseline_method_optimises_the_other_variables():
    variables = {"held": ft.Box(1, baseline=0.25), "free": ft.Box(1)}
    problem = ft.Problem(
        None,
        None,
        None,
        objective=lambda held, free: (held - (free - 2 * held - 0.1) ** 2)[:, 0],
        variables=variables,
    )
    found = ft.solve(problem, "fixed", effort="fast").variables
    assert found["held"].item() == 0.25 and found["free"].item() == pytest.approx(0.6, abs=5e-3)


@pytest.mark.parametrize(
    "variable",
    [
        ft.Box(2, 0, 1e-9, baseline=2e-9),
        ft.Beams(2, baseline=3),
        ft.Phases(1, levels=4, baseline=1.0),
        ft.Choice(1, [1j, 2], baseline=1),
        ft.Subset(2, 4, baseline=1),
    ],
)
def test_a_baseline_outside_its_limits_is_refused(variable):
    with pytest.raises(ValueError, match="baseline of variable 'value'"):
        alone(variable)


def singular(bs_positions, tilt):
    """NaN if the first antenna is at 0, as when spread evenly, or if `tilt` is in the middle."""
    product = bs_positions[:, :1] * tilt
    return (product / product + 0j * bs_positions)[:, None, :, None]


def test_a_channel_may_fail_at_the_evenly_spread_layout():
    model, arrays = ft.ChannelModel(singular, 1), (USER, ft.FluidArray(2, 3))
    problem = ft.Problem(model, *arrays, 0, variables={"tilt": ft.Box(1, -1, 1)})
    value = ft.evaluate(problem, bs_positions=[1, 2], variables={"tilt": [1]})
    assert value.item() == pytest.approx(np.log2(3))
    with pytest.raises(ValueError, match="received SNR"):
        problem.replace(snr_db=150)
    with pytest.raises(ValueError, match="'singular' returned NaN"):
        problem.replace(variables={"tilt": ft.Box(1, 0, 0)})
