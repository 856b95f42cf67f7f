"""Tables, one-line summaries and progress, with a stand-in for Jupyter's shell."""

import dataclasses
import sys
import threading
import types
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.solvers.display import progress_bars as bars
from fastorch.studies.results import Results
from tests.helpers import GEOMETRIES, geometry, make
from tests.kernels.test_compiler import compiles, fresh  # noqa: F401
from tests.learning.nets import Constant
from tests.studying import no_figures  # noqa: F401

MARKUP = '<b a="1">$x$ & co</b>'


def read(shown):
    """The rows of its tables, and all of its text. Markup that is not closed would not parse."""
    page = ElementTree.fromstring(f"<page>{shown._repr_html_()}</page>")
    assert all("mathjax_ignore" in part.get("class") for part in page) and not page.findall(".//b")
    return [[cell.text or "" for cell in row] for row in page.iter("tr")], "".join(page.itertext())


def results_of(points, methods, /, draws=3, **others):
    values = np.arange(points * len(methods) * draws, dtype=float).reshape(points, -1, draws)
    status, seconds = np.zeros(values.shape, np.int8), np.ones(values.shape[:2])
    swept = [[n] for n in range(points)]
    plain = Results("t", ["size"], swept, methods, [], methods[0], values, status, seconds, [], {})
    return dataclasses.replace(plain, **others)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_solutions_table_has_its_numbers(name):
    problem = geometry(name)
    batch, lone = ft.solve(problem, "spread"), ft.solve(problem[2], "spread")
    (heads, *rows), _ = read(batch)
    assert [float(row[1]) for row in rows] == pytest.approx(batch.value.tolist(), abs=1e-4)
    assert read(lone)[0] == [heads, ["0", *rows[2][1:]]]
    cells = dict(zip(heads, rows[2], strict=True))
    assert any("base station" in head for head in heads) == (batch.bs_positions is not None)
    if name == "line":
        assert cells["user 1: positions (λ)"] == "0.00, 2.00, 4.00"
    elif name == "station ports":
        assert cells["base station: ports"] == "0, 3, 6"
    elif name == "unequal":  # without the padding
        assert cells["user 0: positions (λ)"].count("(") == 1


def test_a_large_batch_stays_short_and_marks_its_faults():
    solution = ft.solve(make(300, users=9, array=ft.FluidArray(8, 6.0)), "spread")
    converged, feasible = torch.arange(300) > 1, torch.arange(300) > 0
    solution = dataclasses.replace(solution, converged=converged, feasible=feasible)
    rows, text = read(solution)
    assert [row[0] for row in rows[1:]] == ["0", "1", "2", "… 294 more …", "297", "298", "299"]
    assert [row[-1] for row in rows[1:4]] == ["not feasible", "not converged", "converged"]
    assert "converged=298" in text and len(text) < 2000


def test_a_callers_words_stay_text():
    wanted = ft.Maximise(lambda g: g.abs().sum((1, 2, 3)), MARKUP, "<i>")
    solution = ft.solve(make().replace(objective=wanted), "spread")
    rows, text = read(dataclasses.replace(solution, method=MARKUP))
    assert rows[0][1] == f"{MARKUP} (<i>)" and text.startswith(MARKUP)
    assert not any("rates" in head for head in rows[0])
    results = results_of(1, [MARKUP, "b"], title=MARKUP, parameters=[MARKUP], points=[[MARKUP]])
    rows, text = read(results)
    assert rows[0][0] == rows[1][0] == rows[1][1] == MARKUP and text.startswith(MARKUP)


def test_results_show_their_means_and_outages():
    outage = {"outage": {"threshold": [1.5], "threshold_on": "value"}}
    rows, _ = read(results_of(1, ["a", "b"], provenance=outage))
    assert rows[2][:4] == ["0", "b", "4.000 ± 2.484", "+3.000 ± 0.000"]  # t is 4.303, s is 1
    assert [row[3] for row in rows[4:]] == ["0.667", "0"]
    rows, _ = read(results_of(2, ["a"], quantities=["rate", "power"], units=["bit", "dB"]))
    assert [row[2] for row in rows] == ["quantity", "rate (bit)", "power (dB)"]


def test_a_large_sweep_stays_short_and_hides_no_failure():
    results = results_of(30, [f"{n}" * 500 for n in range(10)], draws=50)
    results.status[15, 3, :7], results.capacity[15, 3, :7] = 3, np.nan
    rows, text = read(results)
    assert len(rows) == 18 and "7 failed" in text and len(text) < 4000
    assert len(repr(results)) < 400 and "array" not in repr(results)
    assert len(str(results).splitlines()) == 301
    short = "Results(title='t', parameters=['size'], points=2, methods=['a'], draws=3)"
    assert repr(results_of(2, ["a"])) == short


def shell(monkeypatch, **members):
    own = types.SimpleNamespace(**members)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: own))


@pytest.fixture
def opened(monkeypatch):
    """The name of each bar that would show if its work took long enough."""
    names, bar = [], bars._Bar

    def spy(total, **look):
        names.append(look["desc"])
        return bar(total, **look | {"delay": 1e6})

    monkeypatch.setattr(bars, "_Bar", spy)
    return names


def test_only_a_cells_own_solve_has_a_bar_unasked(monkeypatch, opened):
    problem = make()
    ft.solve(problem, "fixed")
    shell(monkeypatch)  # a terminal's, which has no kernel
    ft.solve(problem, "fixed")
    shell(monkeypatch, kernel=True)
    ft.solve(problem, "fixed", progress=False)
    ft.solve(problem, lambda own: ft.solve(own, "fixed"), progress=False)
    thread = threading.Thread(target=ft.solve, args=(problem, "fixed"))
    thread.start()
    thread.join()
    with pytest.raises(ValueError, match="effort"):
        ft.solve(problem, effort="none")
    assert opened == []
    ft.solve(problem, "spread")
    ft.solve(problem, lambda own: ft.solve(own, "fixed"))
    assert opened == ["spread", "<lambda>"]


@pytest.mark.usefixtures("no_figures")
def test_a_study_and_a_training_have_one_bar_each(monkeypatch, opened, tmp_path, capsys):
    shell(monkeypatch, kernel=True)
    study = {"name": "own", "draws": 2, "methods": ["fixed", "spread"], "sweep": {"size": [2, 3]}}
    ft.compare(study, tmp_path / "quiet", progress=False)
    ft.compare(study, tmp_path / "study")
    setting = {"antennas": 1, "fixed_users": True, "bs_antennas": 4, "bs_size": 6}
    config = {"steps": 1, "validation_size": 2, "setting": setting}
    ft.train(config, tmp_path / "network", model=Constant(bs_positions=[0.0, 1, 2, 3]))
    assert opened == ["own"] and "1/1 [" in capsys.readouterr().err


def test_a_quick_solve_draws_no_bar_and_starts_no_thread(monkeypatch, opened):
    shell(monkeypatch, kernel=True)
    first = ft.solve(make(), "spread")
    monkeypatch.setattr(bars, "tqdm", None)
    monkeypatch.setattr(threading, "Thread", None)
    assert torch.equal(ft.solve(make(), "spread").value, first.value)


@pytest.mark.usefixtures("opened")
@pytest.mark.parametrize("options", [{}, {"progress": False}])
def test_compiling_is_told_and_loading_is_not(monkeypatch, fresh, capsys, options):  # noqa: F811
    shell(monkeypatch, kernel=True)
    problem, compiled = make(), []
    answer = ft.solve(problem, "spread", progress=False)
    for told in (not options, False):
        ft.solve(problem, lambda _: compiled.append(compiles(fresh())) or answer, **options)
        assert capsys.readouterr().err.count("compiling") == told
    assert compiled == [True, False]
