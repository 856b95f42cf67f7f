"""Runs that fail or change: what their folders then accept, and what TensorBoard shows."""

from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import api_pb2, metadata

import fastorch as ft
from fastorch.learning.checkpoint import read_checkpoint
from fastorch.learning.training import monitor
from tests.helpers import close
from tests.learning.nets import Constant

SETTING = {"users": 1, "antennas": 1, "fixed_users": True, "bs_antennas": 1, "bs_size": 2}
CONFIG = {"steps": 2, "batch": 1, "validation_size": 1, "setting": SETTING}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(monitor, "placement_figure", lambda *_: None)
    monkeypatch.setattr(monitor.Log, "figure", lambda *_: None)


class Failing(Constant):
    """Its loss is NaN at the call with this number."""

    def __init__(self, call=0):
        super().__init__(bs_positions=[0.5])
        self.left = call

    def loss(self, problem):
        self.left -= 1
        return self.raw["bs_positions"].sum() * (1 if self.left else torch.nan)


def status(folder):
    shown = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
    end = metadata.parse_session_end_info_plugin_data(shown[metadata.SESSION_END_INFO_TAG])
    return api_pb2.Status.Name(end.status)


@pytest.mark.parametrize("step", [1, 2])
def test_a_run_that_diverges_before_a_checkpoint_gives_way(tmp_path, step):
    net = Failing(step)
    with pytest.raises(ValueError, match=f"diverged at step {step}.*lower learning_rate$"):
        ft.train(CONFIG | {"learning_rate": 0.2}, tmp_path, model=net)
    assert step == 1 or status(tmp_path) == "STATUS_FAILURE"
    ft.train(CONFIG | {"learning_rate": 0.01}, tmp_path, model=net)
    # Under a constant gradient Adam moves by its rate, which the second step halves.
    close(net.raw["bs_positions"], 0.5 - 0.015, 1e-6)
    assert status(tmp_path) == "STATUS_SUCCESS"


def test_the_status_and_the_advice_follow_a_run_that_fails_resumes_and_grows(tmp_path):
    config = CONFIG | {"validate_every": 1, "steps": 3}
    with pytest.raises(ValueError, match="in another output folder.*checkpoint of step 1"):
        ft.train(config, tmp_path, model=Failing(2))
    assert status(tmp_path) == "STATUS_FAILURE"
    with pytest.raises(ValueError, match="is at step 1 of its 3 steps and cannot be shortened"):
        ft.train(config | {"steps": 2}, tmp_path, model=Failing())
    ft.train(config, tmp_path, model=Failing())
    assert status(tmp_path) == "STATUS_SUCCESS"
    with pytest.raises(ValueError, match="has finished its 3 steps and cannot be shortened"):
        ft.train(config | {"steps": 2}, tmp_path, model=Failing())
    with pytest.raises(ValueError, match="diverged at step 4"):
        ft.train(config | {"steps": 4}, tmp_path, model=Failing(1))
    assert status(tmp_path) == "STATUS_FAILURE"
    losses = EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss")
    assert [event.step for event in losses] == [1, 2, 3]


@pytest.mark.filterwarnings("error:the code of")
def test_an_earlier_releases_compiled_run_resumes_and_a_new_one_notices_a_default(
    tmp_path, monkeypatch
):
    trained = ft.train(CONFIG, tmp_path, model=Failing()).raw["bs_positions"]
    monkeypatch.setattr(Failing.__init__, "__defaults__", (-1,))
    with pytest.warns(ft.FastorchWarning, match="the code of Failing has changed"):
        ft.train(CONFIG, tmp_path, model=Failing())

    now = read_checkpoint(file := tmp_path / "checkpoint.safetensors")
    replace(
        now,
        state={f"_orig_mod.{name}": value for name, value in now.state.items()},
        about={key: value for key, value in now.about.items() if key != "full_code"},
        config=now.config | {"model": "OptimizedModule"},
    ).write(file)
    close(ft.train(CONFIG, tmp_path, model=Failing()).raw["bs_positions"], trained, 0)
