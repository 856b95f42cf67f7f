"""Studies on channels by port, and of FAMA."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fastorch as ft
from benchmarks.tables_reference import fama_sinr
from fastorch.studies.run import port_tables, tasks
from tests.helpers import ROOT
from tests.studying import no_figures, work  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures")
FAMA = {"objective": "fama", "correlation": "jakes", "users": 3, "ports": 12, "size": 2}


def test_the_ready_study_reproduces_the_published_curve(tmp_path):
    draws = 4000
    with np.load(ROOT / "benchmarks/cases/peers/fama_jakes.npz") as file:
        thresholds, published = file["threshold_db"], file["peer_outage"]
    results = ft.compare(ROOT / "train/fama_outage.toml", tmp_path, draws=draws)
    ours = results.outage(thresholds, "sinr_db").probability[0, 0]
    assert published[[10, 15]] == pytest.approx([0.063, 0.549], abs=5e-4)
    low, high = stats.binom.interval(0.999, 3 * draws, published)  # its users are independent
    assert (low <= ours * 3 * draws + 1e-6).all() and (ours * 3 * draws - 1e-6 <= high).all()


def test_one_port_has_the_closed_form(tmp_path):
    study = {"draws": 3000, "methods": ["auto"], "keep": "rates", "sweep": {"users": [2, 4]}}
    results = ft.compare(study | {"setting": FAMA | {"ports": 1, "snr_db": 10}}, tmp_path)
    thresholds_db, users = np.array([-10, -3, 4]), np.array([[2], [4]])
    ratio = 10 ** (thresholds_db / 10)
    wanted = 1 - np.exp(-ratio * users / 10) / (1 + ratio) ** (users - 1)
    found = results.outage(thresholds_db, "sinr_db").probability[:, 0]
    assert (abs(found - wanted) < 3.5 * np.sqrt(wanted * (1 - wanted) / (3000 * users))).all()


def test_all_methods_and_chunks_see_the_same_tables_drawn_once(tmp_path, monkeypatch, work):  # noqa: F811
    monkeypatch.setattr(port_tables, "_PART_BYTES", 16 * 3 * 3 * 12 * 10)  # parts of 10
    batches, draw = [], port_tables.rich_scattering
    monkeypatch.setattr(port_tables, "rich_scattering", lambda *a: batches.append(a[0]) or draw(*a))
    seen = []

    def spy(problem):
        seen.append(problem.paths.values)
        return ft.solve(problem, "fixed")

    zf = {"method": "fixed", "setting": {"objective": "zf"}, "label": "zf"}
    study = {"setting": FAMA, "keep": ["rates", "positions"], "draws": 20}
    study |= {"sweep": {"correlation": ["jakes", "clarke"]}}
    whole = ft.compare(
        study | {"methods": [spy, {"method": "auto", "chunk": 2}, zf]}, tmp_path / "a"
    )
    assert batches == [10] * (2 + 4)  # a check of each point, and the run
    tables = np.concatenate(seen)
    assert len(np.unique(tables[:, 0, 0, 0])) == 20  # the first port's is common to both models
    found = fama_sinr(tables, 10).reshape(2, 20, 3, 12)
    np.testing.assert_allclose(whole.rates[:, 1], np.log2(1 + found.max(-1)))
    np.testing.assert_allclose(whole.positions[:, 1, ..., 0], found.argmax(-1) * 2 / 11)
    assert not whole.status.any() and len(np.unique(whole.value[:, 1])) > 20
    for draws in (5, 20):
        work.clear()
        odd = study | {"methods": [{"method": "auto", "chunk": 7}], "draws": draws}
        grown = ft.compare(odd, tmp_path / "b")
    assert [piece[1:] for piece in work] == [(5, 2), (7, 7), (14, 6)] * 2
    assert np.array_equal(grown.rates[:, 0], whole.rates[:, 1])


def test_a_file_of_ports_has_bounds_and_gives_a_task_only_its_own(tmp_path, monkeypatch):
    values = np.random.default_rng(0).standard_normal((60, 1, 4, 5, 2)).view(complex)[..., 0]
    table = ft.PortChannels(values, places=[0, 0.5, 1.5, 2, 4])
    sizes, run = [], tasks.Task.run
    monkeypatch.setattr(tasks.Task, "run", lambda t: sizes.append(len(pickle.dumps(t))) or run(t))
    study = {"file": table, "chunk": 4, "draws": 8, "setting": {"antennas": 1}}
    study["methods"] = ["auto", {"method": "upper-bound", "kind": "sharp"}]
    results = ft.compare(study, tmp_path)
    best = np.log2(1 + 10 * (abs(values[:8, 0]) ** 2).sum(1).max(-1))
    np.testing.assert_allclose(results.value[0, 0], best)
    assert (results.value[0, 1] >= best - 1e-9).all() and max(sizes) < values.nbytes / 3
    with pytest.raises(ValueError, match="different file"):
        ft.compare(study | {"file": ft.PortChannels(2 * values, places=table.places)}, tmp_path)


def test_a_default_that_is_given_is_not_taken_for_one_left_out(tmp_path):
    values = np.random.default_rng(0).standard_normal((2, 1, 70, 1))
    table = ft.PortChannels(values, bs_places=np.arange(70))
    methods = ["fixed", {"method": "fixed", "setting": {"bs_antennas": 64}}]
    results = ft.compare({"file": table, "methods": methods}, tmp_path)
    for value, count in zip(results.value[0], (70, 64), strict=True):
        np.testing.assert_allclose(value, np.log2(1 + 10 * (values[:, 0, :count, 0] ** 2).sum(1)))


def test_pooled_tables_share_one_layout_whatever_the_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(port_tables, "_PART_BYTES", 16 * 3 * 3 * 12 * 250)
    members = []

    def spy(problem):
        members.append(len(problem.paths.members))
        return [[0.0]] * 3

    methods = ["fixed", {"method": spy, "setting": {"pooled": True}, "chunk": 1000}]
    results = ft.compare({"setting": FAMA, "draws": 300, "methods": methods}, tmp_path)
    assert members == [1000]
    np.testing.assert_allclose(*results.value[0])


@pytest.mark.parametrize(
    ("setting", "own", "message"),
    [
        ({"paths": 3}, {}, "paths is set, but has no effect"),
        ({"ports": None}, {}, "places= or ports="),
        ({"correlation": "jake"}, {}, "did you mean 'jakes'"),
        ({"users": 0}, {}, "at least 1"),
        ({"gain_error": 0.1}, {}, "paths"),
        ({}, {"correlation": "clarke"}, "same draws"),
        *(({}, own, "ports of the users") for own in ({"size": 3}, {"fixed_users": True})),
        ({}, {"objective": "zf", "bs_antennas": 4}, "ports of the base station"),
    ],
)
def test_a_bad_study_of_ports_is_refused_before_any_work(tmp_path, setting, own, message):
    study = {"setting": FAMA | setting, "methods": [{"method": "auto", "setting": own}]}
    with pytest.raises(ValueError, match=message):
        ft.compare(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()
