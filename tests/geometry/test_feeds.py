"""A base station whose moving elements share fewer feeds."""

import csv
import dataclasses

import pytest
import torch

import fastorch as ft

USER, GUIDE = ft.FixedArray(1), ft.FluidArray(3, 4, 0.5, feeds=1)


def pinches(bs_positions):
    """All the elements radiate one signal, so whole wavelengths apart they add up to 3."""
    return torch.exp(2j * torch.pi * bs_positions).sum(1)[:, None, None, None]


MODEL = ft.ChannelModel(pinches, users=1)


def test_the_search_aligns_the_elements_even_if_the_model_claims_to_be_local(tmp_path):
    model = ft.ChannelModel(pinches, users=1)
    model.local = True
    guide = dataclasses.replace(GUIDE, size=2.7)
    solution = ft.solve(ft.Problem(model, USER, guide, 0, downlink=True), effort="fast")
    assert 2 ** solution.value.item() == pytest.approx(1 + 9, rel=1e-4)
    assert solution.precoder.shape == (1, 1, 1, 1)
    solution.save(tmp_path / "guide.npz")
    assert ft.load_solution(tmp_path / "guide.npz").problem.base_station == guide


def test_beams_run_over_feeds_and_other_variables_over_elements(tmp_path):
    def received(channel, beam, tilt):
        return (channel[:, 0, :, 0] * beam).sum(1).abs() + tilt.sum(1)

    variables = {"beam": ft.Beams(1, of="base_station"), "tilt": ft.Box(3, of="base_station")}
    problem = ft.Problem(MODEL, USER, GUIDE, objective=received, variables=variables)
    values = {"beam": [2], "tilt": [0, 0.5, 1]}
    solution = ft.solve(problem, lambda p: ft.feasible(p, None, [0, 1, 2], variables=values))
    assert solution.value.item() == pytest.approx(2 * 3 + 1.5)
    solution.save(tmp_path / "guide.csv")
    last = list(csv.DictReader((tmp_path / "guide.csv").read_text().splitlines()))[-1]
    assert float(last["variables_tilt"]) == 1
    assert float(last["variables_beam_re"]) == pytest.approx(2)
    with pytest.raises(ValueError, match="one for each feed"):
        problem.replace(variables=variables | {"beam": ft.Beams(3, of="base_station")})


def test_an_array_without_feeds_is_recorded_as_in_earlier_releases():
    array = dataclasses.replace(GUIDE, feeds=None)
    assert "feeds" not in vars(array) and "feeds" not in repr(array) and array != GUIDE


class OneRow(ft.Channel):
    def matrix(self, ends, points, bs_points):
        return self.data["gain"][..., None, None] + 0j


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ft.Problem(MODEL, USER, ft.FluidArray(3, 4)), "feeds=1"),
        (lambda: ft.Problem(OneRow(gain=torch.ones(1, 1)), USER, ft.FluidArray(3, 4)), "feeds=1"),
        (lambda: ft.Problem(MODEL, USER, ft.FluidArray(3, 4, feeds=2)), "counts the .* feeds"),
        (lambda: ft.Problem(ft.random_paths(), USER, GUIDE), "paths have a row"),
        (lambda: ft.Problem(ft.PortChannels(torch.ones(1, 3, 1) + 0j), USER, GUIDE), "table"),
        (lambda: ft.Problem(MODEL, GUIDE, USER), "a user has it"),
        (lambda: ft.FluidArray(3, 4, feeds=1, coupling=ft.Coupling()), "feeds or coupling"),
        (lambda: ft.FluidArray(3, 4, feeds=0), "feeds"),
        (lambda: ft.Problem(ft.ChannelModel(pinches, 2), USER, GUIDE, objective="zf"), "add feeds"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
