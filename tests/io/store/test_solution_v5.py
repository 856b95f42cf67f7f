"""Solutions of format 5: subclasses, no channel, feeds, `rates=` and the newer variables.

`solutions` made the files in tests/data/solution_v5.
"""

import pytest
import torch

import fastorch as ft
from tests.helpers import DATA

VARIABLES = {
    "beam": ft.Beams(2, of="base_station", per="member", budget="antenna", baseline=[1, 2j]),
    "load": ft.Choice(2, [0.1, 1 - 2j], baseline=1 - 2j),
    "step": ft.Phases(1, levels=4, baseline=torch.pi),
    "served": ft.Subset(2, 5, ordered=True, baseline=[4, 1]),
}


class Flat(ft.Channel):
    def matrix(self, ends, points, bs_points):
        return (self.data["gain"] + 0j * bs_points[..., :1, 0])[..., None, None].repeat_interleave(
            2, -2
        )


class Wanted(ft.Maximise):
    def score(self, scene, factor):
        return 2 * super().score(scene, factor)


def heard(channel, beam, load, step, served):
    return (channel[:, 0, :, 0] * beam).sum(1).abs().square()


def heard_rates(channel, beam):
    return (1 + heard(channel, beam, None, None, None)).log2()[:, None]


def weighted(level, weight):
    return (level * weight).sum(1)


def solutions():
    members = [Flat(gain=torch.tensor([[g]], dtype=torch.float64)) for g in (1, 3)]
    guide = ft.Problem(
        ft.Ensemble(members),
        ft.FixedArray(1),
        ft.FluidArray(3, 4, 0.5, feeds=2),
        objective=Wanted(heard, rates=heard_rates),
        downlink=True,
        variables=VARIABLES,
    )
    levels = {"level": ft.Choice(2, [0.0, 1.0], baseline=[0, 1])}
    weights = {"weight": [[1, 2], [3, 4]]}
    bare = ft.Problem(None, None, None, objective=weighted, variables=levels, data=weights)
    return {"guide": ft.solve(guide, "spread"), "bare": ft.solve(bare, "spread")}


def check(guide, bare):
    assert guide.member_values[0].tolist() == pytest.approx([2 * 5, 2 * 45])
    assert 2 ** (2 * guide.rates.item()) == pytest.approx(6 * 46)
    assert guide.covariance is None and guide.precoder is None
    assert guide.problem.variables == VARIABLES and guide.problem.base_station.feeds == 2
    assert {name: value[0].tolist() for name, value in guide.variables.items()} == {
        "beam": [[1, 2j], [1, 2j]],
        "load": [1 - 2j, 1 - 2j],
        "step": [torch.pi],
        "served": [4, 1],
    }
    assert guide.variables["served"].dtype == torch.int64
    assert bare.positions is None and bare.capacity is None and bare.bs_positions is None
    again = bare.problem.replace(objective=weighted)
    assert ft.evaluate(again, variables=bare.variables).tolist() == bare.value.tolist() == [2, 4]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_version_5_opens(suffix):
    check(*(ft.load_solution(DATA / "solution_v5" / f"{n}.{suffix}") for n in ("guide", "bare")))


def test_they_are_saved_and_saved_again_without_their_code(tmp_path):
    loaded = {}
    for name, solution in solutions().items():
        solution.save(tmp_path / "first.npz")
        ft.load_solution(tmp_path / "first.npz").save(tmp_path / "second.mat")
        loaded[name] = ft.load_solution(tmp_path / "second.mat")
        loaded[name].save(tmp_path / "table.csv")
    check(**loaded)
