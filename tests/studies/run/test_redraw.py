"""A study's draws can be had back, and its figures' axes suit its sweep."""

import pickle
import warnings

import numpy as np
import pytest

import fastorch as ft
from fastorch.studies.paper.reproduce import _study
from fastorch.studies.run.runner import compare
from tests import own_model
from tests.helpers import close
from tests.studying import no_figures  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = {"antennas": 2, "bs_antennas": 4, "min_spacing": 0.5}


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"aod_error_deg": 3, "fading": True, "members": 2},
        {"correlation": "jakes", "ports": 9, "objective": "mmse"},
        {"probes": 6},
    ],
)
def test_any_draw_gives_its_value_again(setting, tmp_path):
    small = {"method": "spread", "label": "small", "setting": {"snr_db": 3}}
    study = {"draws": 1003, "seed": 4, "setting": SMALL | setting, "sweep": {"users": [1, 2]}}
    results = ft.compare(study | {"methods": ["spread", small]}, tmp_path)
    for own in (results, ft.load_results(tmp_path), pickle.loads(pickle.dumps(results))):
        close(ft.solve(own.problem(1, 1002), "spread").value, results.value[1, 0, 1002], 1e-6)
        run = own.problem(0, slice(5, 8), "small")
        close(ft.solve(run, "spread").value, results.value[0, 1, 5:8], 1e-6)
    assert len(results.problem()) == 1000
    told = results.problem(1, 7, told=True)
    assert isinstance(told, ft.Pilots if "probes" in setting else ft.Problem)
    for bad in ({"draws": slice(999, 1001)}, {"draws": 1003}, {"point": 2}, {"method": "none"}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            results.problem(**bad)


def test_stored_results_ask_for_what_they_do_not_hold(tmp_path):
    paths = ft.random_paths(3, seed=9)
    study = {"file": paths, "setting": SMALL, "methods": ["fixed"]}
    assert ft.compare(study, tmp_path / "a").problem(0, 2).paths.gain.equal(paths.gain[2])
    stored = ft.load_results(tmp_path / "a")
    assert stored.problem(file=paths).paths.gain.equal(paths.gain)
    for given in ({}, {"file": ft.random_paths(3)}):
        with pytest.raises(ValueError, match="give file="):
            stored.problem(**given)
    setting = own_model.setting()
    results = ft.compare({"draws": 2, "setting": setting, "methods": ["fixed"]}, tmp_path / "b")
    with pytest.raises(ValueError, match="give channel="):
        ft.load_results(tmp_path / "b").problem()
    code = {key: setting[key] for key in ("channel", "data", "subject_to")}
    gain = ft.load_results(tmp_path / "b").problem(**code).paths.data["gain"]
    np.testing.assert_allclose(results.value[0, 0], own_model.capacity(gain, 0), 1e-5)


def test_the_planar_study_is_silent_and_resumes_a_released_folder(tmp_path):
    study = _study("planar", True, 1, "torch")
    study["sweep"]["case"], study["methods"] = study["sweep"]["case"][:1], study["methods"][1:2]
    released = study["methods"][0] | {"setting": {"fixed_bs": True}}
    with pytest.warns(ft.FastorchWarning, match="is a line"):
        first = compare(study | {"methods": [released]}, tmp_path / "old")
    with warnings.catch_warnings(action="error", category=ft.FastorchWarning):
        assert compare(study, tmp_path / "new").value == first.value
    with warnings.catch_warnings(action="ignore"):  # its stored draws keep their messages
        assert compare(study, tmp_path / "old").seconds == first.seconds


@pytest.mark.parametrize("style", ["default", "column"])
@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([2**k for k in range(9)], "log"),
        ([1, 2, 5, 10, 20, 50, 100], "log"),
        ([1, 2, 3, 4, 6, 8], "linear"),
        ([0, 1, 2, 4, 8, 16, 32, 64, 128, 256], "linear"),
    ],
)
def test_ticks_never_collide(values, scale, style):
    shape = len(values), 1, 2
    arrays = np.ones(shape), np.zeros(shape, np.int8), np.ones(shape[:2])
    results = ft.Results("", ["size"], [[v] for v in values], ["a"], [], "a", *arrays, [], {})
    figure = results.plot(style=style)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    boxes = [own.get_window_extent() for own in axes.get_xticklabels() if own.get_text()]
    assert axes.get_xscale() == scale and len(boxes) >= (len(values) if scale == "log" else 5)
    assert all(left.x1 < right.x0 for left, right in zip(boxes, boxes[1:], strict=False))
