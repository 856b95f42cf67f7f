"""Histories in studies, and the figure of convergence."""

import numpy as np
import pytest
import torch

import fastorch as ft

SETTING = {"users": 1, "antennas": 1, "bs_antennas": 2}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("fastorch.studies.output.selection.write_figures", lambda *_: None)


def ramp(problem, history=False):
    """Its history is as long as its batch plus 1, and infeasible at first in later rows."""
    count = len(problem)
    steps = torch.arange(count + 1.0).repeat(count, 1)
    steps[1:, 0] = -torch.inf
    points = ft.Layout(problem).spread.expand(count, -1, -1)
    return ft.Placement(points, history=steps if history else None)


def study(**keys):
    return {"draws": 5, "chunk": 3, "setting": SETTING, "methods": ["fixed", ramp]} | keys


def test_histories_of_other_lengths_survive_chunks_files_and_resuming(tmp_path):
    assert ft.compare(study(keep="rates"), tmp_path).history is None
    results = ft.compare(study(plot="convergence"), tmp_path)  # the chunks lack them, so anew
    first, later = [0, 1, 2, 3], [-np.inf, 1, 2, 3]
    expected = [first, later, later, [0, 1, 2, 2], [-np.inf, 1, 2, 2]]
    np.testing.assert_array_equal(results.history[0, 1], expected)
    assert np.isnan(results.history[0, 0]).all()
    for file in ("results.npz", "results.mat"):
        np.testing.assert_array_equal(ft.load_results(tmp_path / file).history, results.history)
    stored = {file: file.stat().st_mtime_ns for file in (tmp_path / "chunks").iterdir()}
    grown = ft.compare(study(keep="history", draws=6), tmp_path)
    np.testing.assert_array_equal(grown.history[0, 1], [*expected, [0, 1, 1, 1]])
    assert sum(f.exists() and f.stat().st_mtime_ns == t for f, t in stored.items()) == 2

    level, curve = results.plot(kind="convergence").axes[0].lines
    np.testing.assert_allclose(level.get_ydata(), results.value[0, 0].mean())
    np.testing.assert_allclose(curve.get_ydata(), [np.nan, 1, 2, 2.6])


def test_a_built_in_history_ends_at_the_value(tmp_path):
    method = {"method": "pso", "max_iterations": 3}
    results = ft.compare(study(methods=[method, "upper-bound"], keep="history"), tmp_path)
    np.testing.assert_allclose(results.history[0, 0, :, -1], results.value[0, 0], 1e-6)


def test_convergence_without_histories_names_the_key(tmp_path):
    with pytest.raises(ValueError, match='keep = "history"'):
        ft.compare(study(methods=["fixed"]), tmp_path).plot(kind="convergence")


def test_the_command_reports_a_history(run):
    line = "solve --antennas 1 --bs-antennas 2 --batch 1 --bound none --history --method"
    assert "iteration 0:" in run(f"{line} pso --option max_iterations=2")[1]
    assert "keeps none" in run(f"{line} spread")[2]
