"""The examples of problems that papers pose, at sizes that are quick."""

import runpy

import numpy as np
import pytest
from scipy.optimize import minimize

import fastorch as ft
from tests.helpers import ROOT, close


def run(name, folder, **sizes):
    """The baseline and the answer, once the answer has won and the figure is drawn."""
    figure = folder / "figures" / "example.png"
    fixed, found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](figure, **sizes)
    gain = (fixed.value - found.value) if name == "convex_step" else (found.value - fixed.value)
    assert fixed.feasible.all() and found.feasible.all() and (gain > 0.01).all()
    assert figure.read_bytes().startswith(b"\x89PNG")
    return fixed, found


def test_two_timescale_has_beams_for_each_draw(tmp_path):
    _, found = run("two_timescale", tmp_path, users=1, draws=3, effort="fast")
    # One user gets the rate of a matched beam, however the two streams share the power.
    channel = ft.channel(found.problem, bs_positions=found.bs_positions)
    close(found.member_values, (1 + 10 * channel.abs().square().sum((2, 3, 4))).log2(), 1e-3)


@pytest.mark.filterwarnings("ignore::fastorch.ConvergenceWarning")
def test_the_convex_step_is_scipys_optimum(tmp_path):
    pytest.importorskip("cvxpylayers")
    _, found = run("convex_step", tmp_path, starts=1, steps=5)
    h = ft.channel(found.problem, bs_positions=found.bs_positions)[0, ..., 0].numpy()

    def slack(z):
        beams = (z[:6] + 1j * z[6:12]).reshape(3, 2)
        heard = abs(h @ beams) ** 2
        sinr = heard.diagonal() / (1 + heard.sum(1) - heard.diagonal())
        return np.concatenate([sinr - 10**0.6, z[12] - (abs(beams) ** 2).sum(1)])

    first = 3 * np.linalg.pinv(h).ravel()
    start = np.concatenate([first.real, first.imag, [100]])
    best = minimize(lambda z: z[12], start, constraints={"type": "ineq", "fun": slack})
    close(found.value, 10 * np.log10(best.fun), 1e-3)


def test_six_d_beats_fixed_sectors(tmp_path):
    fixed, _ = run("six_d", tmp_path, surfaces=2, users=2, effort="fast")
    close(fixed.variables["centre"].norm(dim=-1), 1.5)


def test_the_trajectory_keeps_its_speed(tmp_path):
    _, found = run("trajectory", tmp_path, slots=2, effort="fast")
    slots = np.vstack([[0.75, 2.0, 3.25], found.bs_positions.view(2, 3)])
    assert abs(np.diff(slots, axis=0)).max() <= 0.15 + 1e-6


def test_the_quantised_surface_keeps_its_levels(tmp_path):
    _, found = run("quantised_surface", tmp_path, batch=1, elements=3, bits=[1], effort="fast")
    close(found.variables["phases"].sin(), 0)
