"""Outages: their counts, their intervals, and the memory that many draws take."""

import csv
import dataclasses
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import fastorch as ft
from fastorch.studies.analysis import means
from fastorch.studies.analysis.outages import clopper_pearson
from fastorch.studies.output import selection as outputs
from fastorch.studies.output import tables
from fastorch.studies.results import Results
from tests.studying import SMALL, no_figures, work  # noqa: F401

NAN = np.nan


def results_of(rates, status=None):
    """Of one point and method, from `[D, U]`."""
    status = np.zeros(len(rates), np.int8) if status is None else np.array(status, np.int8)
    rates = np.array(rates, float)[None, None]
    value = np.where(status > 1, NAN, np.nansum(rates, -1))
    named = "", [], [[]], ["a"], [], "a"
    return Results(*named, value, status[None, None], np.ones((1, 1)), [], {}, rates=rates)


def exact(events, trials):
    interval = stats.binomtest(events, trials).proportion_ci()
    return events / trials, interval.low, interval.high


def test_a_users_outage_counts_failures_but_no_absent_user_or_draw():
    rates = [[0.9, 1.1, NAN], [3.4, 0.5, NAN], [NAN] * 3, [4, 4, NAN], [NAN] * 3]
    results = results_of(rates, [0, 1, 2, 0, 4])
    # 0 and 10 dB are rates of 1 and 3.46.
    found = np.array(results.outage([0, 10], "sinr_db"))[:, 0, 0].T
    np.testing.assert_allclose(found, [exact(2, 4), exact(3, 4)])
    np.testing.assert_allclose(results.outage([0.5, 0.6], "rate").probability, [[[2 / 8, 3 / 8]]])
    np.testing.assert_allclose(np.ravel(results.outage(9)), exact(4, 4))
    np.testing.assert_allclose(np.ravel(results_of([[1]] * 50).outage(1)), exact(0, 50))
    with pytest.raises(ValueError, match='keep = "rates"'):
        dataclasses.replace(results, rates=None).outage(1, "rate")


@pytest.mark.parametrize("users", [1, 3])
def test_intervals_cover_rare_events_of_independent_users(users):
    draws = 200
    events = np.arange(draws * users + 1)
    _, low, high = clopper_pearson(events / users, draws)
    for truth in np.geomspace(1e-5, 0.5, 60):
        covered = (low <= truth) & (truth <= high)
        assert stats.binom.pmf(events, draws * users, truth)[covered].sum() >= 0.95


def test_intervals_cover_users_who_fail_together():
    """Counting every user as a trial would cover two times in three."""
    draws, truth, covered = 100, 0.05, 0
    for events in range(30):
        rates = np.repeat(np.arange(draws)[:, None] >= events, 4, 1)
        _, low, high = np.ravel(results_of(rates).outage(0.5, "rate"))
        covered += stats.binom.pmf(events, draws, truth) * (low <= truth <= high)
    assert covered >= 0.95


def test_figures_show_intervals_and_the_limit_of_no_outage():
    results = results_of(np.arange(1, 11)[:, None])
    (axes,) = results.plot(kind="outage", threshold=[3.5, 0.5], threshold_on="rate").axes
    (line, _, (bars,)), (limit, *_) = axes.containers
    share, low, high = exact(3, 10)
    np.testing.assert_allclose(line.get_xydata(), [[0.5, NAN], [3.5, share]])
    np.testing.assert_allclose(bars.get_segments()[1], [[3.5, low], [3.5, high]])
    np.testing.assert_allclose(limit.get_xydata(), [[0.5, exact(0, 10)[2]]])
    assert axes.get_xlabel() == "rate threshold (bit/s/Hz)" and axes.get_ylim()[0] < low
    (band,) = results.plot(kind="outage", threshold=0.5).axes[0].collections
    corners = band.get_paths()[0].vertices
    for corner in ([3, low], [3, high], [0.5, exact(0, 10)[2]]):
        assert np.isclose(corners, corner).all(1).any()
    swept = dataclasses.replace(results, parameters=["size"], points=[[2]])
    titles = [axes.get_title() for axes in swept.plot(kind="outage", threshold=[2, 3]).axes]
    assert titles == ["threshold (bit/s/Hz) = 2", "threshold (bit/s/Hz) = 3"]


@pytest.mark.usefixtures("no_figures")
def test_thresholds_from_the_command_line_solve_once(run, tmp_path, work):  # noqa: F811
    methods = '[{method = "fixed", label = "=ours"}, "upper-bound"]'
    (tmp_path / "s.toml").write_text(f"draws = 40\nmethods = {methods}\nsweep.users = [1, 2]")
    command = "compare s.toml --out o --plot outage --threshold-on sinr_db --threshold"
    assert run(f"{command} 3")[0] == 0 and len(work) == 4
    status, printed, _ = run(f"{command}=-50,70")
    assert status == 0 and len(work) == 4
    results = ft.load_results("o")
    with open("o/outage.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    keys = [(row["users"], row["method"], row["threshold"], row["unit"]) for row in rows]
    assert keys == [(users, "'=ours", t, "dB") for users in "12" for t in ("-50.0", "70.0")]
    for row in rows:
        users = int(row["users"])
        sinr = 2 ** results.rates[users - 1, 0, :, :users] - 1
        assert float(row["outage"]) == (sinr < 10 ** (float(row["threshold"]) / 10)).mean()
    assert 0 < float(rows[1]["outage"]) < 1
    assert float(rows[0]["ci95_high"]) == pytest.approx(exact(0, 40)[2])
    assert "0 to 0.0881" in printed and printed.strip() == str(results).strip()
    assert np.isnan(results.outage(3, "rate").probability[:, 1]).all()
    assert run("compare s.toml --out o --draws 41")[0] == 0
    assert not (tmp_path / "o" / "outage.csv").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"threshold": []}, "at least one value"),
        ({"threshold": [1, 1.0]}, "each once"),
        ({"threshold": [1, "2"]}, "finite number, not '2'"),
        ({"threshold": 1, "threshold_on": "sinr"}, "did you mean 'sinr_db'"),
        ({"threshold_on": "rate"}, "no effect without a threshold"),
    ],
)
def test_a_bad_threshold_is_refused_before_any_work(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        ft.compare({"methods": ["fixed"], "plot": "outage"} | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_many_draws_are_summarised_and_drawn_in_pieces(monkeypatch):
    monkeypatch.setattr(means, "_PIECE", 700)
    values = np.random.default_rng(0).exponential(size=5000)
    results = results_of(values[:, None], [3] * 100 + [0] * 4900)
    values = values[100:]
    (row,) = results.summary()
    margin = stats.t.ppf(0.975, 4899) * stats.sem(values)
    assert (row.failed, *row.capacity) == pytest.approx((100, values.mean(), margin))
    for sign in (1, -1):
        figure = dataclasses.replace(results, signs=[sign]).plot(kind="outage")
        x, shares = figure.axes[0].lines[0].get_xydata()[1:].T
        assert len(x) < 2500 and {x[0], x[-1]} == {values.min(), values.max()}
        worse = (sign * values <= sign * x[:, None]).sum(1)
        np.testing.assert_allclose(shares, (100 + worse) / 5000)


@pytest.mark.usefixtures("no_figures")
def test_only_the_results_grow_with_the_draws(tmp_path, monkeypatch):
    """Of NumPy's and Python's memory, with small pieces standing in for many draws."""
    monkeypatch.setattr(means, "_PIECE", 1000)
    monkeypatch.setattr(tables, "_LINES", 500)
    monkeypatch.setattr(outputs, "save_results", lambda *_: None)  # SciPy copies an array
    study = {"setting": SMALL, "methods": ["fixed"], "plot": "outage", "keep": "rates"}
    study |= {"threshold": 1, "threshold_on": "rate"}

    def peak(draws):
        tracemalloc.start()
        try:
            ft.compare(study, tmp_path, draws=draws)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    ft.compare(study, tmp_path, draws=16_000)
    assert peak(16_000) - peak(4000) < 1.2 * 12_000 * (9 + 2 * 8)
    with open(tmp_path / "samples.csv", newline="") as file:
        assert [int(row["draw"]) for row in csv.DictReader(file)] == list(range(4000))
