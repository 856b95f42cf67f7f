"""Files written by each released format version still open whole. Never regenerate these."""

import json
import shutil

import pytest

import fastorch as ft
from tests.helpers import DATA, close

V1 = DATA / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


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
