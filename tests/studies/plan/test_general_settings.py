"""Settings with stated rates, feeds, baselines, discrete variables, or no channel."""

import itertools
import json
import re
import tomllib
import warnings

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.studies.plan.study import Study
from tests.helpers import ROOT

SINGLE = {"users": 2, "antennas": 1, "fixed_users": True, "bs_antennas": 2}
MODEL = """
import torch
def draw(batch, seed, users):
    return {"worth": torch.rand(batch, users, generator=torch.Generator().manual_seed(seed))}
def total(served, worth):
    return worth.gather(1, served).sum(1)
def shares(served, worth):
    return torch.zeros_like(worth).scatter(1, served, 1.0)
"""


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("fastorch.studies.output.selection.write_figures", lambda *_: None)


def strengths(channel):
    return channel.abs().square().sum((2, 3))


def strength(channel):
    return strengths(channel).sum(1)


def test_the_capacitys_rates_are_never_kept_or_used_in_silence(tmp_path):
    setting = SINGLE | {"objective": strength, "bs_size": 2}
    study = {"draws": 3, "methods": ["fixed"], "setting": setting, "keep": "rates"}
    with pytest.warns(ft.FastorchWarning, match="rates="):
        ft.compare(study, tmp_path / "a")
    with pytest.warns(ft.FastorchWarning, match="rates="):
        ft.load_results(tmp_path / "a").outage(1, "rate")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ft.FastorchWarning)
        ft.load_results(tmp_path / "a").outage(1)
        stated = ft.compare(study, tmp_path / "b", setting=setting | {"rates": strengths})
        stated.outage(1, "rate")
    np.testing.assert_allclose(stated.rates.sum(-1), stated.value)


def test_antenna_selection_in_the_manual_picks_the_best_of_a_half_wave_array(tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text(), re.S)
    study = tomllib.loads(next(block for block in blocks if "antenna selection" in block))
    results = ft.compare(study, tmp_path, draws=3, methods=study["methods"][1:2])
    paths = results.problem().paths
    phases = np.cos(paths.aoa.numpy())[..., None] * np.arange(8) / 2
    whole = (paths.gain.numpy()[..., None] * np.exp(-2j * np.pi * phases)).sum(2)
    chosen = np.stack([whole[..., kept] for kept in itertools.combinations(range(8), 3)])
    capacity = np.log2(np.linalg.det(np.eye(2) + 10 * chosen @ chosen.conj().swapaxes(-1, -2)).real)
    np.testing.assert_allclose(results.value[0, 0], capacity.max(0))


def test_a_problem_without_a_channel_in_a_study_a_dataset_and_the_command(run, tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    served = {"kind": "subset", "shape": 2, "among": "users", "baseline": [0, 1]}
    setting = {"channel": "none", "bs_antennas": 0, "users": 4, "variables": {"served": served}}
    setting |= {"objective": "m.py:total", "data": "m.py:draw", "rates": "m.py:shares"}
    study = {"draws": 3, "methods": ["fixed", {"method": "auto", "effort": "fast"}]}
    results = ft.compare(study, "a", setting=setting, keep=["variables", "rates", "positions"])
    worth = results.problem().data["worth"].numpy()
    best = np.sort(worth.argsort(1)[:, 2:], 1)
    np.testing.assert_array_equal(results.variables["served"][0], [[[0, 1]] * 3, best])
    assert results.positions is None and results.rates.shape == (1, 2, 3, 4)
    assert next(iter(ft.ProblemDataset(setting, 5))).data["worth"].shape == (5, 4)

    line = (
        "solve --channel none --bs-antennas 0 --users 4 --objective m.py:total --data m.py:draw "
        '--optimise served={kind="subset",shape=2,among=4,baseline=[0,1]} --batch 2 --effort fast'
    )
    record = json.loads(run(f"{line} --json --rates m.py:shares")[1])
    assert record["rates_of"] == "objective" and record["users"] == [] and "positions" not in record
    assert np.all(np.greater_equal(record["value"], record["fixed_value"]))
    status, table, _ = run(f"{line} --plot a.png --dpi 30")
    assert status == 0 and "served:" in table and "Positions" not in table


def aligned(channel, turn):
    return (channel[:, 0, 0, 0].angle() + turn[:, 0]).cos()


TURN = {"kind": "phases", "shape": 1}
STILL = SINGLE | {"objective": aligned}


def test_a_baseline_stays_held_with_perfect_csi(tmp_path):
    setting = STILL | {"gain_error": 0.5, "variables": {"turn": TURN | {"baseline": 0.25}}}
    methods = ["fixed", {"method": "auto", "effort": "fast"}]
    study = {"draws": 2, "setting": setting, "methods": methods, "keep": "variables"}
    results = ft.compare(study, tmp_path)
    np.testing.assert_allclose(results.variables["turn"][0, 0], 0.25)
    np.testing.assert_allclose(results.value[0, 1], 1, 1e-5)


def test_members_variables_follow_the_scored_fading_and_an_idle_baseline_warns(tmp_path):
    setting = STILL | {
        "fading": True,
        "members": 3,
        "variables": {"turn": TURN | {"per": "member"}},
    }
    study = {"draws": 2, "setting": setting, "methods": ["fixed"], "keep": "variables"}
    with pytest.warns(ft.FastorchWarning, match="nothing to hold"):
        results = ft.compare(study, tmp_path)
    assert results.variables["turn"].shape == (1, 1, 2, 3, 1)
    np.testing.assert_allclose(results.value, 1, 1e-4)


def test_an_array_that_a_method_fixes_counts_as_held():
    methods = ["fixed", {"method": "fixed", "setting": {"fixed_users": True}}]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Study({"draws": 1, "methods": methods}).warn_of_idle_baselines()


def guide(bs_positions):
    return torch.exp(2j * torch.pi * bs_positions).sum(1)[:, None, None, None]


def test_feeds_reach_the_array_and_name_a_side():
    beams = {"kind": "beams", "shape": "bs_feeds", "of": "base_station", "budget": "antenna"}
    setting = SINGLE | {"users": 1, "channel": guide, "bs_size": 2, "bs_feeds": 1}
    setting |= {"objective": lambda channel, w: (channel[:, 0, :, 0] * w).abs().sum(1)}
    problem = next(iter(ft.ProblemDataset(setting | {"variables": {"w": beams}}, 2)))
    assert problem.base_station.feeds == 1 and problem.variables["w"].shape == (1,)


def test_a_constant_may_still_be_called_rates():
    setting = SINGLE | {"objective": lambda rates: rates, "constants": {"rates": 2}}
    assert next(iter(ft.ProblemDataset(setting, 1))).data["rates"].item() == 2


NONE = {"channel": "none", "objective": lambda bs_positions: bs_positions.sum(1), "bs_size": 40}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setting": {"channel": "none"}}, "needs a channel"),
        ({"setting": NONE | {"size": 3}}, "no user has antennas, so size"),
        ({"setting": NONE | {"fading": True}}, "fading cannot be set"),
        ({"setting": NONE | {"bs_antennas": 0}}, "bs_size cannot be set"),
        ({"setting": NONE, "keep": "rates"}, "the key rates"),
        ({"setting": {"rates": strengths}}, "a plain function as the objective"),
        ({"setting": {"bs_feeds": 2}}, "give bs_size"),
        ({"setting": STILL | {"variables": {"turn": {"kind": "choice", "shape": 1}}}}, "values"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(keys, message):
    with pytest.raises(ValueError, match=message):
        Study({"draws": 2, "methods": ["fixed"]} | keys)
