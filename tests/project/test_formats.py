"""Files written by each released format version still open whole. Never regenerate these."""

import json
import runpy
import shutil

import pytest
import torch

import fastorch as ft
from tests.helpers import DATA, close

V1 = DATA / "v1"
SECOND = DATA / "6ffa21c"
EXPECTED, STORED = (json.loads((own / "expected.json").read_text()) for own in (V1, SECOND))
THIRD = DATA / "3ff3324"
THIRD_STORED = json.loads((THIRD / "expected.json").read_text())


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_version_1_paths(suffix):
    paths = ft.load_paths(V1 / f"paths{suffix}")
    close(paths.gain, [[[1j, 0.5], [-2, 0]]])
    close(paths.aod, [[[1.0, 2.0], [3.0, 0.0]]])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_1_solutions(suffix):
    s = ft.load_solution(V1 / f"solution{suffix}")
    close(s.capacity, EXPECTED["capacity"])
    close(
        ft.capacity(s.problem, s.positions, s.covariance, bs_positions=s.bs_positions), s.capacity
    )
    assert s.problem.base_station == ft.FluidArray(3, 3.0, ports=7) and s.bs_ports.shape == (2, 3)


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@pytest.mark.slow
def test_version_1_checkpoints_predict_and_resume(tmp_path):
    problem = ft.Problem(
        ft.load_paths(V1 / "channels.npz"), ft.FluidArray(3, 4.0), ft.FixedArray(8)
    )
    model = V1 / "training" / "checkpoint.safetensors"
    close(ft.solve(problem, "predictor", model=model).positions, EXPECTED["predicted"], 1e-6)
    run = shutil.copytree(V1 / "training", tmp_path / "run")
    assert ft.train(V1 / "training.toml", run).ranges["antennas"] == (3, 3)
    assert (run / "model.safetensors").exists()


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_version_1_studies_open_and_resume(tmp_path):
    resumed = ft.compare(V1 / "study.toml", shutil.copytree(V1 / "study", tmp_path / "run"))
    for results in (
        resumed,
        *(ft.load_results(V1 / "study" / f"results{s}") for s in (".npz", ".mat")),
    ):
        assert results.capacity.tolist() == EXPECTED["study"]
        assert results.seconds.tolist() == EXPECTED["seconds"]
        assert (results.methods, results.points) == (["fixed", "auto"], [[2], [4]])


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_the_second_releases_paths(suffix):
    stored = ft.load_paths(SECOND / f"paths{suffix}")
    drawn = ft.random_paths(2, 2, 3, 1, planar=True, delay_spread=50e-9)
    for name in ("gain", "arrival", "departure", "delay"):
        close(getattr(stored, name), getattr(drawn, name), 1e-14)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_second_releases_solutions(suffix, tmp_path):
    s = ft.load_solution(SECOND / f"solution{suffix}")
    for name in ("value", "upper_bound", "ports"):
        assert getattr(s, name).tolist() == STORED[name]
    close(ft.evaluate(s.problem, s.positions), s.value)
    s.save(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == (SECOND / "solution.csv").read_text()


def test_the_second_releases_ensembles():
    s = ft.load_solution(SECOND / "ensemble.npz")
    assert (s.value.tolist(), s.fresh_value.tolist()) == (STORED["ensemble"], STORED["fresh"])
    again = ft.solve(s.problem, lambda problem: (None, None, s.bs_positions))
    close(again.value, s.value)
    close(again.fresh_value, s.fresh_value)


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@pytest.mark.slow
def test_the_second_releases_pilots_and_checkpoints(tmp_path):
    problem = ft.Problem(ft.random_paths(2, 2, 3, 1), ft.FluidArray(3, 4.0), ft.FixedArray(8))
    for suffix in (".npz", ".mat"):
        pilots = ft.load_pilots(SECOND / f"pilots{suffix}")
        close(pilots.measured, ft.sound(problem, 6, 10).measured)
    predict = {
        "predictor": lambda model: ft.solve(problem, "predictor", model=model).positions,
        "pilot_predictor": lambda model: ft.predict_positions(
            pilots, problem.users[0], model=model
        ),
    }
    for name, positions in predict.items():
        stored = ft.load_predictor(SECOND / name / "checkpoint.safetensors")
        close(positions(stored), STORED[name], 1e-2 if "pilot" in name else 1e-6)
        run = shutil.copytree(SECOND / name, tmp_path / name)
        trained = ft.train(SECOND / f"{name}.toml", run)
        assert not all(map(torch.equal, trained.parameters(), stored.parameters()))


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_the_second_releases_studies_open_resume_and_grow(tmp_path):
    run = shutil.copytree(SECOND / "study", tmp_path / "run")
    resumed = ft.compare(SECOND / "study.toml", run)
    for results in (
        resumed,
        *(ft.load_results(SECOND / f"study/results.{s}") for s in ("npz", "mat")),
    ):
        assert results.capacity.tolist() == STORED["study"]
        assert results.seconds.tolist() == STORED["seconds"]
        assert results.rates.shape == (2, 4, 3, 2) and results.positions.shape == (2, 4, 3, 2, 2)
    grown = ft.compare(SECOND / "study.toml", run, draws=4)
    assert grown.capacity[:, 2, :3].tolist() == [point[2] for point in STORED["study"]]


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_the_third_releases_channels_by_port(suffix):
    stored = ft.load_channels(THIRD / f"channels.{suffix}")
    close(torch.view_as_real(stored.values), THIRD_STORED["channels"], 1e-7)
    close(stored.places, [0, 0.3, 0.9, 1.4])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_third_releases_solutions(suffix, tmp_path):
    table = ft.load_solution(THIRD / f"table_solution.{suffix}")
    close(table.value, THIRD_STORED["table"], 1e-6)
    close(ft.evaluate(table.problem, table.positions), table.value, 1e-5)

    solution = ft.load_solution(THIRD / f"model_solution.{suffix}")
    assert solution.value.tolist() == THIRD_STORED["model"]
    assert solution.fresh_value.tolist() == THIRD_STORED["fresh"]
    solution.save(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == (THIRD / "model_solution.csv").read_text()
    code = runpy.run_path(str(THIRD / "model.py"))
    members = [ft.ChannelModel(code["ramp"], 1, **code["draw"](2, seed)) for seed in (0, 1)]
    problem = solution.problem.replace(
        paths=ft.Ensemble(members), objective=code["energy"], subject_to=[code["near"]]
    )
    where = {"bs_positions": solution.bs_positions, "variables": solution.variables}
    close(ft.evaluate(problem, **where), solution.value)


@pytest.mark.filterwarnings("ignore:.*other library versions")
@pytest.mark.parametrize("name", ["own_study", "port_study"])
def test_the_third_releases_studies_open_and_resume(name, tmp_path):
    resumed = ft.compare(THIRD / f"{name}.toml", shutil.copytree(THIRD / name, tmp_path / "run"))
    for results in (resumed, ft.load_results(THIRD / name / "results.npz")):
        assert results.value.tolist() == THIRD_STORED[name]
        assert results.seconds.tolist() == THIRD_STORED[f"{name} seconds"]


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_the_third_releases_probes_are_read(tmp_path):
    run = shutil.copytree(THIRD / "own_study", tmp_path / "run")
    probes = json.loads((run / "probes.json").read_text())
    for probe in probes.values():
        probe["channel"][0] += 1
    (run / "probes.json").write_text(json.dumps(probes))
    with pytest.raises(ValueError, match="holds a run with another channel"):
        ft.compare(THIRD / "own_study.toml", run)


@pytest.mark.slow
def test_the_third_releases_candidate_predictor_predicts_and_resumes(tmp_path):
    arrays = ft.FixedArray(1), ft.FluidArray(3, 2, 0.5)
    problem = ft.Problem(ft.random_paths(2, 2, 3, 1), *arrays, objective="zf")
    stored = ft.load_predictor(THIRD / "candidates" / "checkpoint.safetensors")
    close(ft.solve(problem, stored).bs_positions, THIRD_STORED["candidates"], 1e-6)
    run = shutil.copytree(THIRD / "candidates", tmp_path / "run")
    trained = ft.train(THIRD / "candidates.toml", run)
    assert not all(map(torch.equal, trained.parameters(), stored.parameters()))
