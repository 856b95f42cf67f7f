"""What a transmission delivers on another channel, against plain NumPy."""

import csv
import json

import numpy as np
import pytest
import torch
from scipy.linalg import orth

import fastorch as ft
from tests import oracle
from tests.helpers import close, tabled
from tests.objective_oracle import OBJECTIVES, achieved, describe, log_det
from tests.oracle import array_of

pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
TRUTH = ft.random_paths(3, 2, 4, seed=1, delay_spread=50e-9)
ESTIMATE = ft.perturb_paths(TRUTH, aod_error_deg=3, gain_error=0.2, seed=2)
ONE, TWO, STATION = ft.FluidArray(1, 3), ft.FluidArray(2, 3, 0.5), ft.FixedArray(4)
LINKS = [
    (name, downlink)
    for name in OBJECTIVES
    for downlink in (False, True)
    if not (downlink and "capacity" in name)
]


def delivered(problem, believed, actual, covariance, precoder):
    """Each user's rate, for one sample's matrices `[U, M, N]`."""
    kind = describe(problem)[0]
    if precoder is not None or kind == "capacity":
        return achieved(problem, actual, covariance, precoder)
    expected, heard = (g @ covariance @ g.conj().swapaxes(1, 2) for g in (believed, actual))
    noise, rates = np.eye(len(heard[0])), []
    for u in range(len(heard)):
        if kind == "zf":
            receiver = np.linalg.pinv(believed[..., 0].T)[u].conj()[:, None]
        else:
            receiver = np.linalg.solve(noise + expected.sum(0), orth(expected[u], 1e-9))
        wanted, rest = (
            receiver.conj().T @ own @ receiver
            for own in (heard[u], noise + heard.sum(0) - heard[u])
        )
        rates.append(log_det(np.linalg.solve(rest, wanted)) if believed[u].any() else 0)
    return np.array(rates)


def rates_on(solution, paths):
    """`[B, U]`, for a solution and a truth without members."""
    known, rows = solution.problem, []
    for b in range(len(known)):
        ends = [
            t if t is None else array_of(t[b]) for t in (solution.positions, solution.bs_positions)
        ]
        sent = [
            t if t is None else array_of(t[b]) for t in (solution.covariance, solution.precoder)
        ]
        matrices = (oracle.channels(own[b], *ends) for own in (known, known.replace(paths=paths)))
        rows.append(delivered(known, *matrices, *sent))
    return np.array(rows)


def on_estimate(users=ONE, station=STATION, paths=ESTIMATE, **wanted):
    return ft.solve(ft.Problem(paths, users, station, 15, **wanted), "spread")


@pytest.mark.parametrize(("name", "downlink"), LINKS)
def test_every_objective_on_both_links(name, downlink):
    made = on_estimate(objective=OBJECTIVES[name], downlink=downlink)
    same, scored = made.rescore(ESTIMATE), made.rescore(TRUTH)
    close(same.rates, made.rates)
    close(same.value, made.value)
    assert same.feasible.all()
    rates = rates_on(made, TRUTH)
    close(scored.rates, rates)
    close(scored.capacity, rates.sum(1))
    if name == "least-power":
        close(scored.value, made.value)
        assert scored.feasible.tolist() == (rates >= 1.5).all(1).tolist() != [True] * 3
    else:
        close(
            scored.value, rates.min(1) if name == "min-rate" else rates @ describe(made.problem)[1]
        )
        assert (scored.value < ft.evaluate(scored.problem, made.positions) + 1e-9).all()
    assert (made.csi, scored.csi) == ("perfect", "estimate")
    assert torch.equal(scored.covariance, made.covariance)


@pytest.mark.parametrize(
    ("objective", "downlink"),
    [
        ("capacity", False),
        (ft.SumRate("capacity", [3, 1]), False),
        ("mmse", False),
        (ft.SumRate("mmse", streams=1), False),
        ("mmse", True),
    ],
)
def test_several_antennas_with_padding_coupling_and_a_fluid_station(objective, downlink):
    users = [ft.FluidArray(3, 1.0, 0.2, coupling=ft.Coupling(0.9)), TWO]
    made = on_estimate(users, ft.FluidArray(5, 4, 0.5), objective=objective, downlink=downlink)
    close(made.rescore(TRUTH).rates, rates_on(made, TRUTH), 1e-7)
    close(made.rescore(ESTIMATE).rates, made.rates, 1e-7)


@pytest.mark.parametrize(("objective", "downlink"), [("zf", False), ("zf", True), ("fama", True)])
def test_tables(objective, downlink):
    arrays = ft.FluidArray(1, 2, ports=6), ft.FixedArray(2)
    known, truth = (tabled(arrays, seed=s, objective=objective, downlink=downlink) for s in (0, 1))
    made = ft.solve(known, "exhaustive")
    scored, rates = made.rescore(truth.paths), rates_on(made, truth.paths)
    close(scored.rates, rates)
    close(scored.value, rates.sum(1))
    assert made.optimal.all() and not scored.optimal.any()


@pytest.mark.parametrize("downlink", [False, True])
def test_ensembles(downlink):
    made = on_estimate(objective="zf", downlink=downlink)
    truth = ft.Ensemble.uncertain(ESTIMATE, 3, draws=4, quantile=0.25)
    scored = made.rescore(truth)
    each = np.stack([rates_on(made, member) for member in truth.members], 1)
    close(scored.member_values, each.sum(2))
    close(scored.rates, each.mean(1))
    close(scored.value, np.quantile(each.sum(2), 0.25, axis=1))
    fresh = [rates_on(made, member).sum(1) for member in truth._fresh.members]
    close(scored.fresh_value, np.quantile(fresh, 0.25, axis=0))

    believed, actual = (ft.Ensemble.wideband(own, 1e8, 3) for own in (ESTIMATE, TRUTH))
    wide = on_estimate(paths=believed, objective="zf", downlink=downlink)
    pairs = zip(believed.members, actual.members, strict=True)
    each = [rates_on(on_estimate(paths=a, objective="zf", downlink=downlink), b) for a, b in pairs]
    close(wide.rescore(actual).member_values, np.sum(each, 2).T)
    with pytest.raises(ft.NotApplicableError, match="each of 3 members"):
        wide.rescore(TRUTH)


def test_a_function_is_scored_on_the_truth():
    def strength(channel, positions):
        return channel.abs().sum((1, 2, 3)) + positions.sum((1, 2))

    made = on_estimate(TWO, objective=strength)
    scored = made.rescore(TRUTH)
    close(scored.value, ft.evaluate(scored.problem, made.positions))
    close(scored.rates, ft.rates(scored.problem, made.positions, made.covariance), 1e-7)


def test_one_sample_in_single_precision():
    made = on_estimate(TWO, objective=ft.SumRate("mmse", streams=1))
    single = on_estimate(TWO, paths=ESTIMATE[1].to(torch.float32), objective=made.problem.objective)
    scored = single.rescore(TRUTH[1].to(torch.float32))
    assert scored.rates.dtype == torch.float32 and scored.rates.shape == (2,)
    close(scored.rates, made.rescore(TRUTH).rates[1], 1e-3)


def test_refusals_and_a_missed_rate():
    for objective in ("capacity", lambda channel: channel.abs().sum((1, 2, 3))):
        with pytest.raises(ft.NotApplicableError, match="dirty-paper"):
            on_estimate(objective=objective, downlink=True).rescore(TRUTH)
    made = on_estimate(objective=ft.LeastPower(2))
    with pytest.raises(ValueError, match="has 2 samples of 2 users, but the solution has 3"):
        made.rescore(TRUTH[:2])
    with pytest.raises(ValueError, match="not a Problem"):
        made.rescore(made.problem)
    with pytest.warns(ft.FastorchWarning, match="solution.feasible marks"):
        assert not made.rescore(TRUTH).converged.all()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("truth", [TRUTH, ft.Ensemble.fading(TRUTH, 2)], ids=["paths", "members"])
def test_it_saves_whole_and_keeps_its_receivers(tmp_path, suffix, truth):
    made = on_estimate(objective="mmse")
    scored = made.certify().rescore(truth)
    scored.save(tmp_path / f"s{suffix}")
    loaded = ft.load_solution(tmp_path / f"s{suffix}")
    assert loaded.csi == "estimate" and loaded.upper_bound is None
    for name, tensor in vars(scored).items():
        assert not torch.is_tensor(tensor) or torch.equal(getattr(loaded, name), tensor), name
    close(loaded.rescore(truth).rates, scored.rates)
    assert torch.equal(loaded.rescore(truth).info["promised_value"], made.value)
    scored.save(tmp_path / "s.csv")
    row = next(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert (row["csi"], float(row["promised_value"])) == ("estimate", made.value[0].item())


@pytest.mark.parametrize("band", ["", " --bandwidth 1e8 --subcarriers 2 --delay-spread 5e-8"])
def test_the_command_line_scores_an_estimate_on_its_errors(run, band):
    line = "solve --batch 2 --antennas 1 --bs-antennas 4 --method spread --objective zf --downlink"
    doubted = f"{line} --gain-error 0.3 --members 3{band} --out s.npz"
    assert "CSI perfect" in run(doubted)[1]
    said = json.loads(run(f"{doubted} --csi estimate --json")[1])
    saved, drawn = ft.load_solution("s.npz"), ft.random_paths(2, delay_spread=5e-8)
    believed = ft.Ensemble.wideband(drawn, 1e8, 2).members * 3 if band else [drawn] * 3
    each = [
        rates_on(ft.solve(saved.problem.replace(paths=known), "spread"), actual).sum(1)
        for known, actual in zip(believed, saved.problem.paths.members, strict=True)
    ]
    assert said["csi"] == "estimate"
    np.testing.assert_allclose(said["value"], np.mean(each, 0))
    status, _, error = run(f"{line} --csi estimate")
    assert status == 2 and "needs an error" in error


def test_the_command_line_scores_an_estimate_on_its_posterior(run):
    pilots = ft.sound(ft.Problem(TRUTH, ONE, STATION), 6, 5)
    pilots.save("p.npz")
    line = "solve p.npz --antennas 1 --method spread --objective zf --members 2 --out s.npz"
    assert "CSI estimate" in run(f"{line} --csi estimate")[1]
    saved = ft.load_solution("s.npz")
    made = ft.solve(saved.problem.replace(paths=ft.estimate_paths(pilots)), "spread")
    close(saved.rates, np.mean([rates_on(made, own) for own in saved.problem.paths.members], 0))
