"""Solutions of a caller's own model: in files, on another channel, and in figures."""

import csv

import numpy as np
import pytest
import torch

import fastorch as ft
from tests import own_model
from tests.helpers import DATA, close

GAIN, OFFSET, REACH = np.array([[1, 0.5], [0.3, -2], [1, 0.25]])
BEST = 1 / (2 * GAIN * (1 + REACH)) ** 2


def model(offset=OFFSET):
    return ft.ChannelModel(own_model.ramp, 1, gain=GAIN, offset=offset)


@pytest.fixture(scope="module")
def solution():
    problem = ft.Problem(
        model(),
        ft.FixedArray(1),
        ft.FluidArray(1, 3, origin=-1),
        objective=ft.Minimise(own_model.loss, "path loss", "times"),
        variables={"phase": ft.Phases(1, of="base_station")},
        subject_to=[own_model.near],
        data={"reach": REACH},
    )
    return ft.solve(problem)


def check(loaded):
    close(loaded.value, BEST, 1e-5)
    close(loaded.variables["phase"][:, 0], OFFSET, 1e-3)
    close(loaded.slack["near"], 0, 1e-5)
    problem = loaded.problem
    assert problem.data["reach"].tolist() == REACH.tolist()
    assert problem.paths.data["offset"].tolist() == OFFSET.tolist()
    assert problem.variables == {"phase": ft.Phases(1, of="base_station")}
    assert problem.base_station == ft.FluidArray(1, 3, origin=-1)
    assert isinstance(problem.objective, ft.Minimise) and "mean path loss" in str(loaded)
    where = {"bs_positions": loaded.bs_positions, "variables": loaded.variables}
    with pytest.raises(ValueError, match="'ramp' is a function, and files hold only its name"):
        ft.evaluate(problem, **where)
    whole = problem.replace(paths=model(), objective=own_model.loss, subject_to=[own_model.near])
    close(ft.evaluate(whole, **where), loaded.value)


@pytest.mark.parametrize(("first", "second"), [("a.npz", "b.mat"), ("a.mat", "b.npz")])
def test_it_opens_without_its_functions_and_saves_again(solution, first, second, tmp_path):
    solution.save(tmp_path / first)
    ft.load_solution(tmp_path / first).save(tmp_path / second)
    check(ft.load_solution(tmp_path / second))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_version_4_opens(suffix):
    check(ft.load_solution(DATA / "solution_v4" / f"own.{suffix}"))


def test_its_table_has_variables_beside_their_antennas(solution, tmp_path):
    solution.save(tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["variables_phase"] for row in rows[::2]] == ["", ""]
    found = [[float(row[key]) for row in rows[1::2]] for key in ("x", "variables_phase", "value")]
    np.testing.assert_allclose(found, [REACH, OFFSET, BEST], atol=1e-3)
    assert [rows[0][key] for key in ("quantity", "unit", "minimise")] == [
        "path loss",
        "times",
        "True",
    ]


def test_several_arrays_complex_variables_and_an_ensemble_are_kept(tmp_path):
    channels = [ft.ChannelModel(ft.models.pinching, 1, user=[[[x, 1.0, 2]]]) for x in (1, 2)]
    station = [ft.FluidArray(1, (3, 0), origin=(0, y)) for y in (0, 2)]
    problem = ft.Problem(
        ft.Ensemble(channels),
        ft.FixedArray(1),
        station,
        objective=lambda channel, beam: (channel[:, 0, :, 0] * beam).sum(-1).abs(),
        variables={"beam": ft.Beams(2, per="sample")},
    )
    given = ft.feasible(problem, bs_positions=[[1, 0], [2, 2]], variables={"beam": [1j, -2]})
    ft.solve(problem, lambda _: given).save(tmp_path / "a.mat")
    loaded = ft.load_solution(tmp_path / "a.mat")
    close(loaded.variables["beam"], [[1j, -2]])
    assert loaded.problem.base_station == problem.base_station
    assert loaded.problem.paths.members[1].data["user"].tolist() == [[[2, 1, 2]]]


def test_rescore_holds_the_variables(solution):
    rescored = solution.rescore(model(OFFSET + np.pi / 2))
    close(rescored.value / torch.tensor(BEST), 2, 1e-2)  # |1 + j|² is half of |1 + 1|²
    assert torch.equal(rescored.variables["phase"], solution.variables["phase"])


def test_a_line_is_solid_only_where_the_constraint_is_met(solution):
    x, solid = solution.plot().axes[0].lines[0].get_data()
    met = ~np.isnan(solid)
    assert 0.98 < x[met].max() <= 1 + 1e-6 and x.max() == 2
    np.testing.assert_allclose(solid[met & (x > 0)], 1 / (2 + 2 * x[met & (x > 0)]) ** 2, 1e-5)


def test_a_plane_shows_through_its_hatching():
    problem = ft.Problem(
        ft.random_paths(1, 1, 2, planar=True),
        ft.FixedArray(1),
        ft.FluidArray(1, (0.5, 0.5)),
        subject_to=[lambda bs_positions: 0.3 - bs_positions[:, 0, 0]],
    )
    _, veil = ft.solve(problem, "fixed").plot().axes[0].collections
    assert veil.get_facecolor()[0, 3] < 0.5
    assert veil.get_paths()[0].vertices[:, 0].min() == pytest.approx(0.3, abs=0.02)
