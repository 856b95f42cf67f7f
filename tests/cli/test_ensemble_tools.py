"""Ensembles and coupling in files, on the command line, in studies and in plots."""

import json

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.studies.figures import means as figures
from tests.channels.test_ensembles import drawn
from tests.helpers import DATA, MUNICH, MUNICH_DELAYS, close

SMALL = {"antennas": 2, "size": 3, "min_spacing": 0.5, "bs_antennas": 4, "subcarriers": 4}


def stored_problem():
    ensemble = ft.Ensemble.wideband(ft.Ensemble.fading(drawn(), 2, quantile=0.25), 1e8, 3, 1e9)
    users = ft.FluidArray(2, 2, 0.1, coupling=ft.Coupling(0.9))
    return ft.Problem(ensemble, users, ft.FixedArray(3, coupling=ft.Coupling(0.8)))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_solution_keeps_its_members_and_coupling(tmp_path, suffix):
    for problem in (stored_problem(), stored_problem()[1]):
        solution = ft.solve(problem, "spread")
        solution.save(tmp_path / f"s{suffix}")
        loaded = ft.load_solution(tmp_path / f"s{suffix}")
        assert repr(loaded.problem) == repr(problem)
        for own in (loaded, ft.solve(loaded.problem, "spread")):
            for name in ("value", "fresh_value", "member_values"):
                assert torch.equal(getattr(own, name), getattr(solution, name))


def test_a_stored_ensemble_of_version_2():
    stored = ft.load_solution(DATA / "v2" / "ensemble_solution.npz")
    close(ft.solve(stored.problem, "spread").fresh_value, stored.fresh_value)
    close(ft.evaluate(stored.problem, stored.positions), stored.value)


def test_munich_over_a_band(run):
    flags = "--antennas 4 --size 10 --min-spacing 0.5 --bs-antennas 16 --snr-db 110"
    status, out, err = run(
        f"solve {MUNICH_DELAYS} {flags} --bandwidth 100e6 --subcarriers 32 --json"
    )
    answer = json.loads(out)
    np.testing.assert_allclose(
        answer["fixed_capacity"], [35.8242, 33.6372, 41.3554, 22.4961, 32.8698], atol=1e-4
    )
    assert status == 0 and np.mean(answer["capacity"]) >= 35.8 and "warning" not in err


def test_flags_pose_the_same_problem_as_python(run):
    line = f"solve {MUNICH_DELAYS} --antennas 2 --bs-antennas 4 --snr-db 110 --method spread"
    band = (
        "--bandwidth 4e9 --subcarriers 3 --frequency 28e9 --pooled --quantile 0.2 --efficiency 0.9"
    )
    answer = json.loads(run(f"{line} --size 0.3 {band} --json")[1])
    ensemble = ft.Ensemble.pooled(
        ft.Ensemble.wideband(ft.load_paths(MUNICH_DELAYS), 4e9, 3, 28e9), quantile=0.2
    )
    problem = ft.Problem(
        ensemble, ft.FluidArray(2, 0.3, coupling=ft.Coupling(0.9)), ft.FixedArray(4), 110
    )
    close(ft.solve(problem, "spread").value, answer["value"])
    status, out, _ = run(f"{line} --fading --aod-error-deg 1 --members 2 --out s.mat --plot p.png")
    solution = ft.load_solution("s.mat")
    assert (
        status == 0 and "mean of 4 members" in out and f"{solution.fresh_value.mean():.4f}" in out
    )
    curve = solution.plot().axes[0].lines[0].get_ydata()
    assert curve[0] == pytest.approx(solution.value[0].item(), abs=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{MUNICH} --bandwidth 1e8", "needs each path's delay"),
        ("--subcarriers 8", "--subcarriers has no effect without a bandwidth"),
        ("--quantile 0.1", "--quantile has no effect"),
        ("--efficiency 1", "singular"),
        ("--fading --method alternating", "does not cover an ensemble"),
    ],
)
def test_bad_flags_exit_2(run, flags, message):
    status, out, err = run(f"solve {flags}")
    assert (status, out) == (2, "") and message in err


@pytest.mark.slow
def test_a_study_scores_every_method_on_the_real_channel(tmp_path):
    paths = drawn(4)
    study = {
        "file": paths,
        "plot": "difference",
        "methods": ["fixed", "auto", {"method": "auto", "setting": {"aware": False}}],
        "setting": SMALL | {"min_spacing": 0.1},
        "sweep": {"bandwidth": [1e7, 1e8], "efficiency": [0.9]},
    }
    results = ft.compare(study, tmp_path / "run")
    ideal = ft.Problem(paths, ft.FluidArray(2, 3, 0.1), ft.FixedArray(4))
    real = ideal.replace(
        paths=ft.Ensemble.wideband(paths, 1e8, 4),
        users=ft.FluidArray(2, 3, 0.1, coupling=ft.Coupling(0.9)),
    )
    fixed, aware, ignoring = results.value[1]
    close(ft.solve(real, "fixed").value, fixed)
    close(ft.evaluate(real, ft.solve(ideal).positions), ignoring, 1e-2)
    assert aware.mean() > ignoring.mean() + 0.1 and not results.messages
    axes = figures.means(results, results.summary(), True).axes[0]
    assert (axes.get_xlabel(), axes.get_xticks().tolist()) == ("bandwidth (MHz)", [10, 100])
    later = ft.Paths.from_cosines(paths.gain, paths.arrival, paths.departure, delay=2 * paths.delay)
    with pytest.raises(ValueError, match="different file"):
        ft.compare(study | {"file": later}, tmp_path / "run")


@pytest.mark.slow
def test_a_study_hedges_pools_and_fades_whatever_its_chunks(tmp_path):
    methods = [
        "auto",
        {"method": "auto", "setting": {"aware": True}},
        {"method": "auto", "setting": {"pooled": True}},
    ]
    cases = [{"aod_error_deg": 8, "size": 8}, {"fading": True}]
    study = {
        "file": drawn(24),
        "methods": methods,
        "setting": {"antennas": 2, "bs_antennas": 4, "min_spacing": 0.5, "members": 12},
        "sweep": {"case": cases},
    }
    whole, parts = (
        ft.compare(study | {"chunk": n}, tmp_path / str(n)).value.mean(-1) for n in (24, 13)
    )
    np.testing.assert_allclose(whole, parts, atol=0.1)
    assert whole[0, 1] > whole[0, 0] + 0.1 and whole[1, 0] == whole[1, 1] > whole[1, 2]
