import subprocess
import sys
import time

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fastorch as ft
from fastorch.learning.checkpoint import SHIPPED, read_checkpoint
from fastorch.learning.method import predictor
from fastorch.learning.training.curriculum import Curriculum
from fastorch.model.work import Work
from tests import oracle
from tests.helpers import close, make

TINY = """steps = 40
batch = 4
rollouts = 3
validate_every = 10
validation_size = 4
[network]
width = 8
passes = 1
[setting]
antennas = 2
size = 3
[vary]
users = [1, 2]
"""
PAPER = {"paths": 5, "array": ft.FluidArray(4, 10.0), "station": 64}


def test_the_shipped_model_has_learned():
    problem = make(400, **PAPER, seed=123)
    low, high = (ft.solve(problem, method).capacity.mean() for method in ("spread", "auto"))
    trained, untrained = (
        (ft.solve(problem, "predictor", model=model).capacity.mean() - low) / (high - low)
        for model in (None, ft.Predictor())
    )
    assert trained >= 0.9 and trained - untrained >= (1 - untrained) / 4
    assert all(file.stat().st_size < 2e6 for file in SHIPPED.iterdir())


def test_the_robust_model_beats_auto_on_a_poor_estimate():
    truth = make(600, **PAPER, seed=124)
    estimate = truth.replace(paths=ft.perturb_paths(truth.paths, aod_error_deg=2))
    learned, trusting = ft.solve(estimate, "predictor", model="robust"), ft.solve(estimate)
    assert (
        ft.capacity(truth, learned.positions) - ft.capacity(truth, trusting.positions)
    ).mean() > 0


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@settings(max_examples=8)
@given(st.permutations(range(3)), st.permutations(range(7)), st.integers(0, 99))
def test_order_and_padding_do_not_matter(users, order, seed):
    arrays = [ft.FluidArray(4, 10.0), ft.FluidArray(2, 5.0, 0.5), ft.FluidArray(3, 4.0, 0.25)]
    problem = make(4, 3, 5, arrays, 32, [0.0, 5.0, 10.0], seed)
    paths = problem.paths
    mixed = [
        torch.nn.functional.pad(t, (0, 2))[:, users][..., order]
        for t in (paths.gain, paths.aoa, paths.aod)
    ]
    other = ft.Problem(
        ft.Paths(*mixed), [arrays[u] for u in users], problem.base_station, problem.snr_db[users]
    )
    solution = ft.solve(problem, "predictor")
    oracle.assert_sound(problem, solution)
    close(ft.solve(other, "predictor").positions, solution.positions[:, users], 1e-6)


@pytest.mark.filterwarnings("ignore::fastorch.FastorchWarning")
@settings(max_examples=5)
@given(st.sampled_from([1, 2, 6]), st.sampled_from([-10.0, 25.0]), st.integers(0, 99))
def test_the_kernel_places_as_the_network_that_is_trained(paths, snr_db, seed):
    arrays = [ft.FluidArray(4, 10.0), ft.FluidArray(3, 1.5, 0.5), ft.FluidArray(1, 4.0)]
    problem, model = make(9, 3, paths, arrays, 8, snr_db, seed), ft.load_predictor()
    with torch.no_grad():
        expected = model.double()(Work.of(problem))[0][:, 0]
        close(predictor(Work.of(problem), model=model).points, expected, 1e-6)


def test_it_warns_outside_its_range_and_can_start_other_methods():
    with pytest.warns(ft.FastorchWarning, match="size 40"):
        ft.solve(make(array=ft.FluidArray(4, 40.0)), "predictor")
    problem = make(**PAPER)
    predicted = ft.solve(problem, "predictor")
    for method, options in (
        ("auto", {"effort": "fast"}),
        ("gradient", {"starts": 1, "learning_rate": 0.02}),
    ):
        gain = ft.solve(problem, method, start="predictor", **options).capacity - predicted.capacity
        assert gain.min() > -1e-9 and gain.mean() > 0


@pytest.mark.slow
def test_training_improves_the_model_and_logs_it(tmp_path):
    config = {
        "steps": 30,
        "batch": 16,
        "learning_rate": 0.01,
        "validate_every": 30,
        "network": {"passes": 1},
    }
    ft.train(config, tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    first, last = (event.value for event in events.Scalars("validation/share"))
    assert last > first + 0.02
    for name in ("loss", "learning_rate", "gradient_norm"):
        assert [event.step for event in events.Scalars(f"train/{name}")] == list(range(1, 31))
    fixed, spread, auto, own = (
        events.Scalars(f"validation/capacity/{name}")[-1].value
        for name in ("fixed", "spread", "auto", "predictor")
    )
    assert fixed < spread < own < auto and last == pytest.approx(
        (own - spread) / (auto - spread), 1e-4
    )
    assert len(events.Images("validation/placement")) == 2
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model_and_none_is_overwritten(tmp_path):
    config, broken = tmp_path / "tiny.toml", tmp_path / "broken"
    config.write_text(TINY.replace("\n", "\r\n"), "utf-8-sig", newline="")
    unbroken = ft.train(config, tmp_path / "whole").state_dict()
    checkpoint = broken / "checkpoint.safetensors"
    with subprocess.Popen(
        [sys.executable, "-m", "fastorch", "train", config, "--out", broken],
        stderr=subprocess.DEVNULL,
    ) as child:
        while child.poll() is None and not (
            checkpoint.exists() and read_checkpoint(checkpoint).step
        ):
            time.sleep(0.01)
        child.kill()
    assert 0 < read_checkpoint(checkpoint).step < 40
    (log,) = broken.glob("events.out.*")  # as if from a host whose clock is slightly ahead
    log.rename(broken / f"events.out.tfevents.{int(time.time()) + 2}.zzz")
    torch.testing.assert_close(ft.train(config, broken).state_dict(), unbroken, atol=0, rtol=0)
    torch.testing.assert_close(ft.load_predictor(broken).state_dict(), unbroken, atol=0, rtol=0)
    assert [e.step for e in EventAccumulator(str(broken)).Reload().Scalars("train/loss")] == list(
        range(1, 41)
    )

    before = {file: file.read_bytes() for file in broken.iterdir()}
    config.write_text(TINY.replace("size = 3", "size = 4"))
    with pytest.raises(ValueError, match="different setting"):
        ft.train(config, broken)
    with pytest.raises(ValueError, match="already holds"):
        ft.train(config, tmp_path)
    assert before == {file: file.read_bytes() for file in broken.iterdir()}


def test_training_on_a_file_holds_samples_out(tmp_path):
    ft.save_paths(ft.random_paths(10, 2, 3), tmp_path / "own.npz")
    config = {
        "file": str(tmp_path / "own.npz"),
        "steps": 2,
        "batch": 64,
        "held_out": 0.3,
        "setting": {"size": 3},
    }
    curriculum = Curriculum(config)
    held, used = (
        {*p.paths.aoa[:, 0, 0].tolist()} for p in (curriculum.validation[0], curriculum.at(0)[0])
    )
    assert (len(held), len(used), len(held | used)) == (3, 7, 10)
    assert ft.train(config | {"batch": 2}, tmp_path / "run").ranges["paths"] == (3, 3)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"step": 3}, "did you mean 'steps'"),
        ({"setting": {"antenas": 3}}, "did you mean 'antennas'"),
        ({"network": {"width": 0}}, "width"),
        ({"setting": {"fixed_users": True}}, "no antenna moves"),
        ({"steps": "many"}, "steps must be a whole"),
        ({"vary": {"size": []}}, "vary.size"),
        ({"vary": {"size": [1, 10], "min_spacing": [0, 0.5]}}, "cannot fit"),
        ({"setting": {"size": [2, 2]}, "model": "fastorch:Predictor"}, "on a line"),
    ],
)
def test_a_bad_configuration_is_refused_before_any_work(tmp_path, config, message):
    with pytest.raises(ValueError, match=message):
        ft.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_damaged_checkpoint_is_refused(tmp_path):
    whole = (SHIPPED / "default.safetensors").read_bytes()
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    for data in (
        b"",
        whole[:100],
        whole[:-4],
        flipped,
        whole.replace(b'passes\\": 2', b'passes\\": 3'),
    ):
        (tmp_path / "m.safetensors").write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            ft.load_predictor(tmp_path / "m.safetensors")
