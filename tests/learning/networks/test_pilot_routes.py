"""From pilots to positions: the three routes, training, studies and the command line."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fastorch as ft
from fastorch.cli import main
from fastorch.estimation.frame import NormalisedPilots
from fastorch.learning.networks.pilots.loss import pilot_loss
from fastorch.learning.networks.pilots.placing import CapacityModel
from fastorch.learning.training.curriculum import Curriculum
from fastorch.learning.training.monitor import Monitor
from tests import oracle
from tests.helpers import DATA, MUNICH, close, make

LINE = ft.FluidArray(4, 10.0, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")


@pytest.mark.slow
def test_hedging_and_the_trained_network_beat_trusting_the_estimate():
    truth = make(256, 2, 5, LINE, 16, seed=77)
    pilots = ft.sound(truth, 8, -5)
    trusting = ft.solve(truth.replace(paths=ft.estimate_paths(pilots))).positions
    untrained = ft.predict_positions(pilots, LINE, model=ft.PilotPredictor())
    trained = ft.capacity(truth, ft.predict_positions(pilots, LINE))
    assert (trained - ft.capacity(truth, trusting)).mean() > 0.15
    assert (trained - ft.capacity(truth, untrained)).mean() > 0.1
    few = truth[:64]
    hedged = ft.solve(few.replace(paths=ft.estimate_paths(pilots[:64], draws=16)), effort="fast")
    assert (ft.capacity(few, hedged.positions) - ft.capacity(few, trusting[:64])).mean() > 0


def test_a_place_scores_what_it_adds_to_the_determinant():
    stream = np.random.default_rng(0)
    root, pairs = stream.normal(size=(9, 4, 2)) @ [1, 1j], stream.normal(size=(9, 9))
    kernel, pairs = root @ root.conj().T + np.eye(9), pairs + pairs.T
    outlook = CapacityModel(*(torch.tensor(a)[None] for a in (kernel, pairs, [0.7])))

    def value(places):
        own = np.ix_(places, places)
        return 0.7 * np.linalg.slogdet(kernel[own])[1] + np.triu(pairs[own], 1).sum()

    close(outlook.value(torch.tensor([[[5, 0, 7]]])), value([5, 0, 7]), 1e-6)
    added = [value([5, 0, 7, place]) - value([5, 0, 7]) for place in (1, 2, 3, 4)]
    close(outlook.scores(torch.tensor([[[5, 0, 7]]]))[0, 0, 1:5], added, 1e-6)


@settings(max_examples=10)
@given(
    st.lists(
        st.sampled_from(
            [
                LINE,
                ft.FluidArray(1, 0.0),
                ft.FluidArray(5, 2.0, 0.5),
                ft.FluidArray(3, 6.0, ports=9),
            ]
        ),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([1, 2, 7]),
    st.sampled_from([-60, 0, 200]),
    st.sampled_from([-100, 10, 90]),
    st.sampled_from([ft.FixedArray(1), ft.FixedArray((2, 3)), ft.FixedArray(16)]),
)
def test_predictions_are_feasible_whatever_the_pilots(arrays, probes, noise, snr_db, station):
    problem = make(2, len(arrays), 3, arrays, station, planar=True)
    pilots = ft.sound(problem, ft.default_probes(LINE, probes), noise)
    positions = ft.predict_positions(pilots, arrays, snr_db)
    assert positions.shape == (2, len(arrays), problem.antennas)
    for user, array in enumerate(arrays):
        own = positions[1, user, : array.antennas]
        oracle.assert_within(array, oracle.as_points(own, False), 1e-9)


def test_neither_the_batch_nor_the_users_order_nor_the_unit_of_gain_matters():
    arrays = [LINE, ft.FluidArray(3, 6.0, 0.5)]
    pilots = ft.sound(make(6, 2, 5, arrays, 16), ft.default_probes(LINE), 5)
    whole = ft.predict_positions(pilots, arrays, [10, 0])
    other = ft.Pilots(1e-5 * pilots.measured[4].flip(0), pilots.probes, pilots.base_station, 105)
    close(ft.predict_positions(other, arrays[::-1], [100, 110]).flip(0), whole[4], 1e-3)
    assert ft.predict_positions(pilots[:0], arrays).shape == (0, 2, 4)


def test_the_predictor_says_what_it_does_not_cover():
    problem = make(8, 2, 5, LINE, 16)
    pilots = ft.sound(problem, 8, 0)
    for changed, users, cause in (
        (pilots, ft.FluidArray(4, 30.0), "size 30"),
        (ft.sound(problem, 40, 0), LINE, "probes 40"),
        (ft.sound(problem, 8, 60), LINE, "pilot SNR"),
    ):
        with pytest.warns(ft.FastorchWarning, match=f"outside its trained range.*{cause}"):
            ft.predict_positions(changed, users)
    with pytest.raises(ft.NotApplicableError, match="on a line.*estimate_paths"):
        ft.predict_positions(pilots, ft.FluidArray(4, (2, 2)))
    with pytest.raises(ValueError, match="lists 3 arrays"):
        ft.predict_positions(pilots, [LINE] * 3)
    with pytest.raises(ValueError, match="is a Predictor"):
        ft.predict_positions(pilots, LINE, model="default")
    with pytest.raises(ValueError, match="is a PilotPredictor"):
        ft.solve(problem, "predictor", model="pilots")


def test_a_stored_model_predicts_as_when_it_was_written():
    folder = DATA / "pilots_v1"
    pilots = ft.sound(make(2, 2, 3, LINE, 8), [0, 1.3, 5.9, 8.4], 10)
    found = ft.predict_positions(pilots, LINE, model=folder / "model.safetensors")
    close(found, json.loads((folder / "predicted.json").read_text()), 1e-2)


@pytest.mark.slow
def test_training_on_traced_channels_learns_logs_and_resumes(tmp_path, monkeypatch):
    config = {
        "file": str(MUNICH),
        "steps": 24,
        "batch": 4,
        "rollouts": 2,
        "learning_rate": 0.01,
        "validate_every": 20,
        "network": {"width": 8, "slots": 3},
        "setting": {"size": 4, "bs_antennas": 8, "snr_db": 110, "pilot_snr_db": 95},
        "vary": {"probes": [4, 6]},
    }
    whole = ft.train(config, tmp_path / "whole")
    assert isinstance(whole, ft.PilotPredictor) and whole.ranges["probes"] == (4, 6)

    def record(self, step, record=Monitor.record, **values):
        record(self, step, **values)
        if step == 22:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Monitor, "record", record)
        ft.train(config, tmp_path / "broken")
    ft.train(config, tmp_path / "broken")
    resumed = ft.load_predictor(tmp_path / "broken")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    events = EventAccumulator(str(tmp_path / "broken")).Reload()
    assert [event.step for event in events.Scalars("train/loss")] == list(range(1, 25))
    truth, pilots, _ = Curriculum(config | {"batch": 64}).at(99)
    before, after = (
        pilot_loss(model, truth, NormalisedPilots(pilots), 4, 0)[0]
        for model in (ft.PilotPredictor(**config["network"]), whole)
    )
    assert after < 0.97 * before
    assert len(events.Scalars("validation/capacity/auto_on_truth")) == 3


@pytest.mark.slow
def test_a_study_chooses_from_pilots_and_scores_on_the_truth(tmp_path):
    seen = []

    def spy(problem):
        seen.append(problem.paths)
        return ft.solve(problem, "spread")

    study = {
        "draws": 12,
        "setting": {"bs_antennas": 16, "min_spacing": 0.5, "probes": 16},
        "sweep": {"pilot_snr_db": [-15, 40]},
        "methods": [
            {"method": "auto", "setting": {"probes": 0}},
            "auto",
            {"method": "auto", "effort": "fast", "setting": {"aware": True, "members": 4}},
            {"method": "pilot-predictor", "chunk": 5},
            spy,
            {"method": "spread", "setting": {"probes": 0}},
        ],
    }
    values = ft.compare(study, tmp_path / "run").capacity
    faint, clear = values.mean(-1)
    assert (faint[1:4] < faint[0] - 1).all() and (clear[1:4] > clear[0] - 0.7).all()
    assert clear[1] == pytest.approx(clear[0], abs=0.05)
    np.testing.assert_allclose(values[:, 4], values[:, 5])
    assert not torch.equal(seen[0].gain[..., 0], seen[1].gain[..., 0])


@pytest.mark.parametrize(
    ("setting", "method", "message"),
    [
        ({}, "pilot-predictor", "needs pilots"),
        ({"probes": 8, "objective": "zf", "antennas": 1}, "pilot-predictor", "sum capacity"),
        ({"probes": 8, "aod_error_deg": 1}, "auto", "aod_error_deg cannot be set"),
        ({"probes": "many"}, "auto", "probes"),
        ({"pilot_paths": 3}, "auto", "no effect without pilots"),
    ],
)
def test_a_bad_pilot_study_is_refused(tmp_path, setting, method, message):
    with pytest.raises(ValueError, match=message):
        ft.compare({"draws": 2, "setting": setting, "methods": [method]}, tmp_path / "run")


def test_the_command_line_takes_pilots_by_every_route(tmp_path, capsys):
    truth = make(2, 2, 3, LINE, 8)
    pilots, file = ft.sound(truth, 8, 40), str(tmp_path / "pilots.mat")
    pilots.save(file)
    best = ft.solve(truth).capacity

    def run(*flags):
        assert main(["solve", file, "--min-spacing", "0.5", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    hedged = run("--members", "4", "--paths", "3", "--out", str(tmp_path / "s.npz"))
    for answer in (hedged, run("--plug-in")):
        close(ft.capacity(truth, answer["positions"]), best, 0.1)
    close(best, hedged["fresh_value"], 0.1)
    close(ft.load_solution(tmp_path / "s.npz").positions, hedged["positions"])
    predicted = run("--method", "pilot-predictor", "--plug-in")["positions"]
    close(ft.predict_positions(pilots, LINE), predicted)
    for flags, message in (
        ([file, "--bs-antennas", "16"], "8 antennas"),
        ([file, "--fading"], "fading cannot be set"),
        (["--plug-in"], "only for a file of pilots"),
    ):
        assert main(["solve", *flags]) != 0
        assert message in capsys.readouterr().err
