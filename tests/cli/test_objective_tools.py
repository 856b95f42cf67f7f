"""Objectives in files, on the command line, in studies and in plots."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.objectives.mmse import Mmse
from fastorch.objectives.registry import OBJECTIVES as REGISTERED
from fastorch.studies.figures import means as figures
from tests.helpers import DATA, MUNICH, ROOT, close, make
from tests.objective_oracle import OBJECTIVES
from tests.release import blocks

OWN = "def gain(channel):\n    return channel.abs().square().sum((-3, -2, -1))\n"
SWARM = np.array([14.44, 10.44, 16.48, 8.73, 14.26])  # from benchmarks.objectives
SMALL = {"antennas": 1, "size": 2, "bs_antennas": 3}


def gain(channel):
    return channel.abs().square().sum((-3, -2, -1))


def posed(objective, downlink=True):
    return make(2, array=ft.FluidArray(1, 2.0), station=3).replace(
        objective=objective, downlink=downlink
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "objective", [*OBJECTIVES.values(), ft.LeastPower([1, 2]), ft.SumRate("mmse", streams=1), gain]
)
def test_a_solution_keeps_its_objective(tmp_path, objective, suffix):
    solution = ft.solve(posed(objective), "spread")
    solution.save(tmp_path / f"s{suffix}")
    loaded = ft.load_solution(tmp_path / f"s{suffix}")
    for name in ("value", "rates", "precoder", "feasible", "covariance"):
        assert torch.equal(getattr(loaded, name), getattr(solution, name))
    assert loaded.problem.downlink and repr(loaded) == repr(solution)
    if objective is gain:
        loaded.save(tmp_path / "again.npz")
        with pytest.raises(ValueError, match=r"replace\(objective=gain\)"):
            ft.evaluate(ft.load_solution(tmp_path / "again.npz").problem, loaded.positions)
    else:
        assert loaded.problem.objective == objective


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_stored_solutions_of_both_versions(suffix):
    old, new = (ft.load_solution(DATA / version / f"solution{suffix}") for version in ("v1", "v2"))
    close(old.rates.sum(-1), old.value)
    assert old.feasible.all() and old.problem.objective == "capacity"
    assert new.problem.objective == ft.SumRate("mmse", [1, 2]) and new.precoder.shape == (
        2,
        2,
        3,
        1,
    )
    close(ft.evaluate(new.problem, new.positions), new.value, 1e-7)


def test_stored_results_of_both_versions():
    assert ft.load_results(DATA / "v1" / "study").units == ["bit/s/Hz"] * 2
    results = ft.load_results(DATA / "v2" / "results.npz")
    assert results.units == ["bit/s/Hz", "dB"] and np.isfinite(results.value).all()


def test_zero_forcing_on_munich_is_ahead_of_the_swarm(run):
    flags = "--antennas 1 --fixed-users --bs-antennas 8 --bs-size 10 --bs-min-spacing 0.5"
    status, out, err = run(f"solve {MUNICH} {flags} --snr-db 110 --downlink --objective zf --json")
    answer = json.loads(out)
    assert status == 0 and "warning" not in err
    assert np.shape(answer["bs_positions"]) == (5, 8) and "upper_bound" not in answer
    np.testing.assert_allclose(np.sum(answer["rates"], 1), answer["value"])
    assert (np.array(answer["value"]) > SWARM).all()


@pytest.mark.parametrize(
    ("flags", "heading", "objective"),
    [
        (
            "--objective least-power --rate 1,2",
            "Total power over noise in dB",
            ft.LeastPower([1, 2]),
        ),
        (
            "--objective mmse --weights 1,2 --downlink",
            "Weighted sum rate (mmse, downlink) in bit/s/Hz",
            ft.SumRate("mmse", [1, 2]),
        ),
        ("--objective own.py:gain", "gain (auto", gain),
    ],
)
def test_the_table_the_file_and_the_plot(run, tmp_path, flags, heading, objective):
    (tmp_path / "own.py").write_text(OWN)
    status, out, _ = run(
        f"solve --batch 2 --antennas 1 --size 2 --bs-antennas 2x2 {flags} --out s.npz --plot p.png"
    )
    solution = ft.load_solution("s.npz")
    assert status == 0 and out.startswith(heading) and f"{solution.value.mean():.4f}" in out
    assert solution.problem.base_station == ft.FixedArray((2, 2)) and solution.problem.paths.planar
    problem = solution.problem.replace(objective=objective)
    axes = ft.solve(problem).plot().axes[0]
    curve = axes.lines[0].get_ydata()
    best = curve.min() if "dB" in heading else curve.max()
    assert axes.get_ylabel() in heading and best == pytest.approx(
        solution.value[0].item(), abs=0.01
    )


def test_json_has_null_for_a_rate_out_of_reach(run, tmp_path):
    paths = ft.random_paths(2, 2, 3)
    ft.save_paths(
        ft.Paths(paths.gain * torch.tensor([[1, 0], [1, 1]])[..., None], paths.aoa, paths.aod),
        "p.npz",
    )
    line = "solve p.npz --antennas 1 --bs-antennas 4 --objective least-power --rate 2"
    status, out, err = run(f"{line} --json")
    assert status == 0 and json.loads(out)["feasible"] == [False, True] and "no power" in err
    assert json.loads(out)["value"][0] is None and "nan" not in run(f"{line} --plot p.png")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--objective zf", "one antenna"),
        ("--objective least-power --antennas 1", "needs a rate"),
        ("--rate 2", "--rate has no effect without an objective"),
        ("--weights 1,-2", "negative"),
        ("--objective none.py:f", "cannot load the objective"),
        ("--downlink --method predictor", "method='auto'"),
    ],
)
def test_bad_flags_exit_2(run, flags, message):
    status, out, err = run(f"solve {flags}")
    assert (status, out) == (2, "") and message in err


@pytest.mark.slow
def test_a_study_sweeps_objectives_in_their_own_units_and_resumes(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    objectives = ["zf", ft.SumRate("mmse", [1, 2]), "least-power", f"{tmp_path}/own.py:gain"]
    paths = ft.random_paths(3, 2, 4)
    study = {
        "file": paths,
        "methods": ["fixed", "auto"],
        "setting": SMALL | {"rate": 2, "downlink": True},
        "sweep": {"objective": objectives},
    }
    results = ft.compare(study, tmp_path / "run")
    problem = posed("zf").replace(paths=paths)
    for values, objective in zip(
        results.value, [*objectives[:2], ft.LeastPower(2), gain], strict=True
    ):
        close(ft.solve(problem.replace(objective=objective)).value, values[1], 1e-3)
    assert results.units == ["bit/s/Hz", "bit/s/Hz", "dB", ""] and " dB " in str(results)
    labels = [axes.get_ylabel() for axes in figures.means(results, results.summary()).axes]
    assert labels == ["mean value (bit/s/Hz)", "mean total power over noise (dB)", "mean gain"]
    assert ft.compare(study, tmp_path / "run").seconds.tolist() == results.seconds.tolist()
    (tmp_path / "own.py").write_text(OWN.replace("square()", "sqrt()"))
    with pytest.raises(ValueError, match="different"):
        ft.compare(study, tmp_path / "run")


@pytest.mark.parametrize(
    ("setting", "method", "message"),
    [
        ({"rate": 2}, "auto", "rate is set, but has no effect"),
        (
            {"rate": 2},
            {"method": "auto", "setting": {"objective": "least-power"}},
            "different units",
        ),
        ({"objective": "min-rate"}, "upper-bound", "covers only"),
        ({"objective": {"rate": 2}}, "auto", "unknown objective name"),
        ({"objective": {"name": "zf", "rate": 2}}, "auto", "takes no rate"),
    ],
)
def test_a_study_refuses_what_cannot_be_compared(tmp_path, setting, method, message):
    with pytest.raises(ValueError, match=message):
        ft.compare({"methods": ["fixed", method], "setting": SMALL | setting}, tmp_path / "run")


def test_a_held_plane_is_a_line_with_a_warning_unless_its_grid_is_given(tmp_path):
    methods = ["fixed", "fixed-planar", {"method": "fixed", "setting": {"fixed_bs": True}}]
    study = {
        "draws": 2,
        "methods": methods,
        "setting": SMALL | {"bs_size": [2, 2], "bs_antennas": 4},
    }
    with pytest.warns(ft.FastorchWarning, match="is a line"):
        line, grid, held = ft.compare(study, tmp_path / "a").value[0]
    np.testing.assert_allclose(held, line)
    study["setting"]["bs_antennas"] = [2, 2]
    np.testing.assert_allclose(ft.compare(study, tmp_path / "b").value[0, 2], grid)
    assert abs(grid - line).min() > 1e-3


def test_the_manuals_new_objective_needs_only_its_registration(run, monkeypatch):
    scope = {"__name__": __name__}
    exec(
        next(c for c in blocks(ROOT / "docs" / "architecture.md", "python") if "Objective" in c),
        scope,
    )
    monkeypatch.setitem(REGISTERED, "matched", scope["Matched"])
    status, out, _ = run(
        "solve --antennas 1 --size 2 --objective matched --json --out s.npz --plot p.png"
    )
    answer = json.loads(out)
    assert status == 0 and (np.array(answer["value"]) > answer["fixed_value"]).all()
    assert ft.load_solution("s.npz").problem.objective == "matched"


@dataclass(frozen=True)
class Scaled(Mmse):
    """`quantile` is also a setting's key, which has nothing to do with this one."""

    scale: float = 2.0
    quantile: float = 1.0

    name = "scaled"

    def weight_array(self, users):
        return self.scale * self.quantile * super().weight_array(users)


def test_a_new_objectives_own_arguments_need_no_second_place(run, tmp_path, monkeypatch):
    monkeypatch.setitem(REGISTERED, "scaled", Scaled)
    command = "solve --antennas 1 --method spread --fading --quantile 0.25 --json --objective "
    plain, scaled = (json.loads(run(command + name)[1])["value"] for name in ("mmse", "scaled"))
    np.testing.assert_allclose(scaled, 2 * np.array(plain))

    sweep = {"objective": ["mmse", "scaled", {"name": "scaled", "scale": 3}]}
    study = {"draws": 2, "methods": ["spread"], "setting": SMALL, "sweep": sweep}
    values = ft.compare(study, tmp_path / "study").value[:, 0]
    np.testing.assert_allclose(values, np.outer([1, 2, 3], values[0]))

    ft.solve(posed(Scaled(scale=3)), "spread").save(tmp_path / "s.npz")
    assert ft.load_solution(tmp_path / "s.npz").problem.objective == Scaled(scale=3)
