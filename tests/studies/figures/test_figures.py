"""Figures and tables that can go in a paper."""

import dataclasses
import itertools
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import fastorch as ft
from fastorch.config.setting import Setting
from fastorch.studies.figures.labels import AXES
from fastorch.studies.results import Results
from tests.helpers import MUNICH

NAN = np.nan
VALUES = np.array([[[4, 1, 3, 2], [5, NAN, 2, 8]], [[6, 7, 8, 9], [7, 8, 9, 10]]])
RESULTS = Results(
    "A title", ["rician_k"], [[0], [5]], ["a", "$b_1$"], [], "a", VALUES,
    3 * np.isnan(VALUES).astype(np.int8), np.array([[0.004, 0.04], [0.012, 0.36]]), [], {},
)  # fmt: skip


def curves(axes):
    return [line.get_xydata() for line in axes.lines if line.get_marker() in ("o", "s")]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_cdf_is_that_of_the_draws_that_succeeded():
    axes = RESULTS.plot(kind="cdf").axes[0]
    for drawn, values in zip(curves(axes), ([4, 1, 3, 2], [5, 2, 8]), strict=True):
        wanted = stats.ecdf(values).cdf
        np.testing.assert_allclose(drawn[1:].T, [wanted.quantiles, wanted.probabilities])
    assert axes.get_xlabel() == "sum capacity (bit/s/Hz)"


@pytest.mark.parametrize(
    ("sign", "shares", "targets"),
    [(1, [[0.5, NAN], [0.5, NAN]], [2, 5, 8]), (-1, [[0.25, 1], [0.75, 1]], [8, 5, 2])],
)
def test_an_outage_is_a_failure_or_a_worse_value(sign, shares, targets):
    results = dataclasses.replace(RESULTS, signs=[sign] * 2)
    axes = results.plot(kind="outage", threshold=3).axes[0]
    np.testing.assert_allclose([curve[:, 1] for curve in curves(axes)], shares)
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "outage probability at 3 bit/s/Hz")
    (axes,) = results.plot(kind="outage", points=[0]).axes
    np.testing.assert_allclose(curves(axes)[1].T, [targets[:1] + targets, [0.25, 0.5, 0.75, 1]])


def test_the_time_plot_says_what_it_shows():
    figure = RESULTS.plot(kind="time")
    assert figure.get_suptitle() == "Gain against time"
    assert figure.axes[0].get_title() == "mean over 2 points of the sweep"
    np.testing.assert_allclose(curves(figure.axes[0])[1], [[50, (2 + 1) / 2]])


def test_tick_labels_stand_apart_and_are_broken_only_for_room():
    names = ["4×4, L = 5, 25 dB", "6×6, L = 5, 5 dB"]
    seconds = np.array([[1e-5, 100]] * 2)
    results = dataclasses.replace(
        RESULTS, parameters=["case"], points=[[name] for name in names], seconds=seconds
    )
    assert [tick.get_text() for tick in results.plot().axes[0].get_xticklabels()] == names
    # Eight decades, on an axis that a long legend narrows: Matplotlib would label every one.
    methods = ["a", "Penalty-MM, cvxpylayers (16 draws)"]
    crowded = dataclasses.replace(RESULTS, methods=methods, seconds=np.array([[1e-5, 60]] * 2))
    for figure in (results.plot(), results.plot(kind="time"), crowded.plot(kind="time")):
        figure.draw_without_rendering()
        boxes = [tick.get_window_extent() for tick in figure.axes[0].get_xticklabels()]
        boxes = [box for box in boxes if box.width > 1]
        assert min(b.x0 - a.x1 for a, b in itertools.pairwise(boxes)) > boxes[0].height


def test_every_setting_has_an_axis_name():
    assert [field.name for field in dataclasses.fields(Setting) if field.name not in AXES] == []
    assert RESULTS.plot().axes[0].get_xlabel() == "Rician factor K (power ratio)"
    own = dataclasses.replace(RESULTS, parameters=["my_gap"])
    assert own.plot().axes[0].get_xlabel() == "my gap"
    assert own.plot(xlabel="gap (m)").axes[0].get_xlabel() == "gap (m)"


def test_labels_are_mathematics_only_on_request():
    assert legend(RESULTS.plot()) == ["a", r"\$b_1\$ (1 failed)"]
    assert legend(RESULTS.plot(math=True)) == ["a", "$b_1$ (1 failed)"]


def test_the_latex_table(tmp_path):
    margin = stats.t.ppf(0.975, 3) * stats.sem([6, 7, 8, 9])
    assert rf"5 & $7.50 \pm {margin:.2f}$ & $8.50 \pm {margin:.2f}$ \\" in RESULTS.latex()
    assert r"& a & \$b\_1\$ (1 failed) \\" in RESULTS.latex()
    assert r"& a & $b_1$ (1 failed) \\" in RESULTS.latex(math=True)
    odd = dataclasses.replace(RESULTS, methods=["a", "[5% & #1]\n\\input{x}~^ λ--"])
    escaped = r"{[}5\% \& \#1] \textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}"
    assert escaped + r" $\lambda$-{}- (1" in odd.latex(tmp_path / "t.tex", math=True)
    assert (tmp_path / "t.tex").read_text("utf-8") == odd.latex()
    with pytest.raises(ValueError, match="cannot be set"):
        dataclasses.replace(RESULTS, methods=["a", r"$\input{x}$"]).latex(math=True)


def assert_fit_for_a_column(file):
    pdf = file.read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == 3.5 * 72


def test_a_paper_from_the_command_line(run, tmp_path):
    (tmp_path / "s.toml").write_text('methods = ["fixed", "exhaustive"]\nsetting = {antennas = 1}')
    flags = "--draws 2 --sweep step=5,10 --plot outage --threshold 30 --style column --dpi 40"
    assert run(f"compare s.toml --out o {flags} --keep rates --math")[0] == 0
    assert_fit_for_a_column(tmp_path / "o" / "outage.pdf")
    assert imread("o/capacity.png").shape[1] == 140
    assert ft.load_results("o").rates.shape == (2, 2, 2, 2)
    assert "grid step (wavelengths) & fixed" in (tmp_path / "o" / "summary.tex").read_text()
    assert run(f"inspect {MUNICH} --plot p.pdf --style column")[0] == 0
    assert_fit_for_a_column(tmp_path / "p.pdf")
    assert run("solve --method spread --size 2 --plot l.png --style column --dpi 40")[0] == 0
    assert imread("l.png").shape[1] == 140


def test_a_column_reads_in_grey_whoever_saves_it(tmp_path):
    before = dict(matplotlib.rcParams)
    problem = ft.Problem(ft.random_paths(1, 1), ft.FluidArray(8, 7), ft.FixedArray(2))
    figure = ft.solve(problem, "spread").plot(style="column")
    figure.savefig(tmp_path / "own.pdf")
    assert_fit_for_a_column(tmp_path / "own.pdf")
    lines = [line for line in figure.axes[0].lines if line.get_marker() != "o"]
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == 8
    assert dict(matplotlib.rcParams) == before


def test_a_flat_landscape_looks_flat_and_has_a_legend():
    paths = ft.Paths([[1, 1e-4], [1, 0.9]], [[0.5, 0.6], [2, 2.1]], [[0.3, 2], [0.3, 2]])
    problem = ft.Problem(paths, ft.FluidArray(1, 2), ft.FixedArray(8))
    figure = ft.solve(problem).plot()
    alone = ft.solve(problem.replace(paths=paths.strongest(1))).plot()
    flat, hilly, single = (
        np.ptp(axes.lines[0].get_ydata()) / np.ptp(axes.get_ylim())
        for axes in (*figure.axes, alone.axes[0])
    )
    assert flat < 0.01 and single < 0.01 and hilly > 0.8
    assert legend(figure) == ["antenna 0 moves", "chosen position"]


def test_a_study_embeds_its_font_once(tmp_path):
    ft.compare({"draws": 2, "methods": ["fixed"]}, tmp_path)
    for name in ("capacity", "time"):
        assert (tmp_path / f"{name}.pdf").read_bytes().count(b"/FontFile2") == 1
