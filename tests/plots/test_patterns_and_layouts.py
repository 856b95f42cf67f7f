"""A solution's beam pattern and its layout."""

import numpy as np
import pytest
import torch

import fastorch as ft

ONE = ft.FixedArray(1)


def ray(aoa, aod=90):
    return ft.Paths([[1.0]], np.deg2rad([[aoa]]), np.deg2rad([[aod]]))


def array_factor(degrees, positions, weights):
    response = np.exp(-2j * np.pi * np.outer(np.cos(np.deg2rad(degrees)), positions))
    return abs(response @ weights) ** 2 / np.sum(abs(weights) ** 2)


def gain_of(axes, beam=0):
    degrees, decibels = axes.lines[beam].get_data()
    return degrees, 10 ** (decibels / 10)


@pytest.mark.parametrize(
    ("objective", "downlink"), [("zf", True), ("mmse", False), ("capacity", False)]
)
def test_one_path_gets_the_matched_beam_on_both_arrays(objective, downlink):
    link = ray(50), ONE, ft.FluidArray(4, 5, 0.5)
    solution = ft.solve(ft.Problem(*link, objective=objective, downlink=downlink), "spread")
    panels = solution.plot(kind="pattern").axes
    for axes, positions in zip(panels, (np.linspace(0, 5, 4), np.arange(4) / 2), strict=True):
        degrees, gain = gain_of(axes)
        matched = np.exp(2j * np.pi * np.cos(np.deg2rad(50)) * positions)
        np.testing.assert_allclose(gain, array_factor(degrees, positions, matched), atol=1e-6)
        assert axes.collections[0].get_offsets()[0, 0] == pytest.approx(50)


def test_a_users_covariance_points_at_its_path_with_the_gain_that_coupling_gives():
    user = ft.FixedArray(3, 0.3, coupling=ft.Coupling(0.9))
    solution = ft.solve(ft.Problem(ray(90, 30), user, ONE, 0), "fixed")
    degrees, gain = gain_of(solution.plot(kind="pattern").axes[0])
    assert np.log2(1 + np.interp(30, degrees, gain)) == pytest.approx(solution.value.item())


def test_successive_receivers_reach_the_users_rates():
    paths = ft.Paths([[1.0], [2.0]], np.deg2rad([[60], [75]]), [[0], [0]])
    solution = ft.solve(ft.Problem(paths, ONE, ft.FixedArray(3), 0), "fixed")
    axes = solution.plot(kind="pattern").axes[0]
    first, last = (np.interp([60, 75], *gain_of(axes, user)) * [1, 4] for user in (0, 1))
    sinr = first[0] / (1 + first[1]), last[1]
    np.testing.assert_allclose(np.log2(1 + np.array(sinr)), solution.rates, 1e-6)


def test_a_plane_peaks_at_its_path():
    paths = ft.Paths.from_cosines([[1]], [[[0.5, -0.25]]], [[[0, 0]]])
    problem = ft.Problem(paths, ONE, ft.FixedArray((3, 3)), objective="zf", downlink=True)
    image = ft.solve(problem, "fixed").plot(kind="pattern").axes[0].images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    np.testing.assert_allclose(np.linspace(-1, 1, len(image))[[column, row]], [0.5, -0.25])
    assert image.max() == pytest.approx(10 * np.log10(9))


def endfire(bs_positions, w):
    return (torch.exp(2j * torch.pi * bs_positions) * w).sum(1).abs()


def test_a_beams_variable_is_drawn_also_from_a_file(tmp_path):
    beams, weights = {"w": ft.Beams(3, of="base_station")}, np.array([0.5, 0.5j, -0.25])
    problem = ft.Problem(None, None, ft.FluidArray(3, 2), 0, objective=endfire, variables=beams)
    given = ft.feasible(problem, bs_positions=[0, 0.7, 2], variables={"w": weights})
    ft.solve(problem, lambda _: given).save(tmp_path / "a.npz")
    loaded = ft.load_solution(tmp_path / "a.npz")
    with pytest.warns(ft.FastorchWarning, match="left out"):
        degrees, gain = gain_of(loaded.plot(kind="pattern", conjugate=True).axes[0])
    expected = array_factor(degrees, loaded.bs_positions[0].numpy(), weights.conj())
    np.testing.assert_allclose(gain, expected, atol=1e-6)
    _, magnitudes, phases = loaded.plot().axes
    np.testing.assert_allclose(magnitudes.lines[0].get_ydata(), abs(weights), 1e-6)
    np.testing.assert_allclose(phases.lines[0].get_ydata()[1:], [90, 180], 1e-6)


def test_several_arrays_are_rows_in_their_order(tmp_path):
    slots = [ft.FluidArray(2, 3, 0.5, ports=7)] * 3
    problem = ft.Problem(None, None, slots, objective=lambda bs_positions: bs_positions.sum(1))
    solution = ft.solve(problem, "random")
    (axes,) = solution.plot(tmp_path / "a.pdf", kind="layout", style="column").axes
    drawn = np.concatenate([line.get_xydata() for line in axes.lines])
    by_row = drawn[drawn[:, 1].argsort(kind="stable"), 0]
    np.testing.assert_allclose(by_row, solution.bs_positions[0])
    assert [bar.get_width() for bar in axes.patches] == [3] * 3
    assert [len(ports.get_segments()) for ports in axes.collections] == [7] * 3


def test_where_nothing_moves_the_layout_is_the_default_and_the_others_say_why_not():
    solution = ft.solve(ft.Problem(ray(50), ONE, ONE), "fixed")
    assert "layout" in solution.plot().get_suptitle()
    for kind in ("landscape", "pattern"):
        with pytest.raises(ValueError, match='kind="layout"'):
            solution.plot(kind=kind)


def test_the_command_draws_each_kind(run, tmp_path):
    line = "solve --antennas 1 --bs-antennas 2 --batch 1 --bound none --method spread --dpi 30"
    for kind in ("pattern", "layout"):
        assert run(f"{line} --plot {kind}.svg --plot-kind {kind}")[0] == 0
        assert kind in (tmp_path / f"{kind}.svg").read_text()
    assert "without --plot" in run(f"{line} --plot-kind layout")[2]
