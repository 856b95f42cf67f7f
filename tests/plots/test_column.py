"""A landscape in one column of a paper keeps its panels readable, whatever it holds."""

import itertools

import pytest

import fastorch as ft

Fluid, LONE = ft.FluidArray, ft.FixedArray(1)
CORNER = [(0, 0), (1, 0), (0, 1)]


def wide(bs_positions):
    return bs_positions[:, -1] - bs_positions[:, 0] - 2.5


WORDY = ft.Maximise(
    lambda g: g.abs().sum((1, 2, 3)), "the sum of the moduli of all entries of the channel", "volts"
)
# The users, their arrays and the base station's, other options, and the least height of a panel.
CASES = {
    "six antennas": (2, LONE, Fluid(6, 3, 0.5), {}, 1.6),
    "long legend": (2, LONE, Fluid(12, 3), {"subject_to": [wide], "objective": WORDY}, 1.6),
    "many panels": (9, Fluid(2, 1), Fluid(3, 1), {"objective": WORDY}, 0.9),
    "planes": (2, Fluid(1, (0.3, 0.3)), Fluid(2, (0.4, 0.2)), {}, 1.2),
    "ports": (4, Fluid(1, places=range(2000, 2030)), Fluid(2, places=CORNER), {}, 0.9),
}


@pytest.mark.parametrize("name", CASES)
def test_panels_keep_their_height_and_nothing_collides(name):
    users, array, station, options, least = CASES[name]
    problem = ft.Problem(ft.random_paths(1, users, 2, planar=True), array, station, **options)
    figure = ft.solve(problem, "spread").plot(style="column")
    with figure.look.applied():
        figure.draw_without_rendering()
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert min(axes.bbox.height for axes in panels) / figure.dpi > least
    assert figure.get_figwidth() == 3.5 and figure.get_figheight() <= 9
    page = figure.bbox.padded(1)
    assert all(page.contains(*box.p0) and page.contains(*box.p1) for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_the_legend_numbers_each_curve_and_says_which_are_left_out():
    problem = ft.Problem(ft.random_paths(1, 1), LONE, Fluid(9, 1))
    figure = ft.solve(problem, "spread").plot(style="column")
    curves = [line for line in figure.axes[0].lines if line.get_marker() != "o"]
    legend = figure.legends[-1]
    assert legend.get_title().get_text() == "antenna that moves (the first 8 of 9)"
    for text, key in zip(legend.get_texts(), legend.legend_handles, strict=True):
        assert key._unscaled_dash_pattern == curves[int(text.get_text())]._unscaled_dash_pattern
