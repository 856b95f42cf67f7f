"""Maximum-ratio transmission and combining, against NumPy."""

import numpy as np
import pytest
import torch

import fastorch as ft
from tests.helpers import close

PATHS = ft.random_paths(3, 3, 4, seed=2)
BOTH_LINKS = pytest.mark.parametrize("downlink", [False, True])


def posed(downlink, objective="mrt", paths=PATHS):
    snr_db = 10 if downlink else [10, 3, 7]
    station = ft.FluidArray(2, 2.0, 0.5, ports=9)
    wanted = {"objective": objective, "downlink": downlink}
    return ft.Problem(paths, ft.FixedArray(1), station, snr_db, **wanted)


def numpy_rates(problem, bs_positions, true_paths=None):
    """The rates `[B, U]` over the true channel, with filters that match the problem's."""
    known, true = (
        ft.channel(p, bs_positions=bs_positions).numpy()[..., 0]
        for p in (problem, problem.replace(paths=true_paths or problem.paths))
    )
    power = np.full(3, 10 / 3) if problem.downlink else 10 ** np.array([1, 0.3, 0.7])
    rates = np.zeros(known.shape[:2])
    for b, u in np.ndindex(rates.shape):
        filters = [h / np.linalg.norm(h) for h in known[b]]
        pairs = [(v, u) if problem.downlink else (u, v) for v in range(3)]
        heard = power * [abs(np.vdot(filters[f], true[b, c])) ** 2 for f, c in pairs]
        rates[b, u] = np.log2(1 + heard[u] / (1 + heard.sum() - heard[u]))
    return rates


@BOTH_LINKS
def test_the_search_finds_the_best_ports_of_numpy(downlink):
    problem = posed(downlink)
    layouts = [[a / 4, b / 4] for a in range(9) for b in range(a + 2, 9)]
    values = np.array([numpy_rates(problem, layout).sum(1) for layout in layouts])
    close(ft.evaluate(problem, bs_positions=layouts[5]), values[5])
    solution = ft.solve(problem)
    close(solution.value, values.max(0))
    close(solution.rates, numpy_rates(problem, solution.bs_positions))
    assert solution.optimal.all() and (solution.value <= ft.upper_bound(problem, "sharp")).all()


def test_the_precoder_shares_the_power_equally_and_achieves_the_rates():
    solution = ft.solve(posed(True, ft.SumRate("mrt", [1, 2, 0])), "spread")
    beams = solution.precoder[..., 0]
    channel = ft.channel(solution.problem, bs_positions=solution.bs_positions)[..., 0]
    heard = (channel @ beams.mT).abs().square()
    total = 1 + heard.sum(-1)
    close(beams.abs().square().sum(-1), 10 / 3)
    close(solution.rates, (total / (total - heard.diagonal(dim1=1, dim2=2))).log2())
    close(solution.value, solution.rates[:, 0] + 2 * solution.rates[:, 1])


@BOTH_LINKS
def test_derivatives_in_the_positions_and_the_power(downlink):
    problem = posed(downlink)[0].replace(base_station=ft.FluidArray(2, 2.0))

    def value(places, snr_db):
        return ft.evaluate(problem.replace(snr_db=snr_db), bs_positions=places)

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.2, 1.3], 4.0)]
    assert torch.autograd.gradcheck(value, inputs)
    assert torch.autograd.gradgradcheck(value, inputs)


@BOTH_LINKS
def test_a_blocked_user_has_no_rate(downlink):
    blocked = ft.Paths(PATHS.gain * torch.tensor([[1], [0], [1]]), PATHS.aoa, PATHS.aod)
    problem = posed(downlink, paths=blocked).replace(base_station=ft.FluidArray(2, 2.0, 0.5))
    solution = ft.solve(problem, effort="fast")
    assert (solution.rates[:, 1] == 0).all() and solution.feasible.all()
    assert (solution.value > ft.solve(problem, "fixed").value).all()


def test_users_with_several_antennas_are_refused():
    with pytest.raises(ft.NotApplicableError, match="'mrt' needs users with one antenna"):
        posed(True).replace(users=ft.FixedArray(2))


@pytest.mark.parametrize("objective", ["mrt", ft.SumRate("mrt", [1, 2, 3])])
def test_a_file_keeps_the_objective(objective, tmp_path):
    solution = ft.solve(posed(True, objective), "spread")
    solution.save(tmp_path / "mrt.npz")
    loaded = ft.load_solution(tmp_path / "mrt.npz")
    assert loaded.problem.objective == objective
    close(ft.evaluate(loaded.problem, bs_positions=loaded.bs_positions), solution.value)


@BOTH_LINKS
def test_rescore_holds_the_filters_that_match_the_estimate(downlink):
    problem = posed(downlink, paths=ft.perturb_paths(PATHS, aod_error_deg=0, gain_error=0.3))
    made = ft.solve(problem, "spread")
    close(made.rescore(PATHS).rates, numpy_rates(problem, made.bs_positions, PATHS))
    close(made.rescore(problem.paths).value, made.value)
