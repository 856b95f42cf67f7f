"""Solutions for channels by port, and on listed places, in files."""

import numpy as np
import pytest
import torch

import fastorch as ft
from fastorch.channels.base import Channel
from tests.helpers import DATA, close

H = np.exp(1j * np.arange(96).reshape(2, 2, 4, 6) ** 2) * np.linspace(1, 2, 6)
PLACES = [[0, 0], [1, 0.5], [-0.5, 0.25], [0.75, 2], [2, 2], [0.1, 0.1]]
TABLE = ft.PortChannels(H, places=PLACES, bs_places=[1.5, 1, 0.5, 0])
OTHER = ft.PortChannels(H.conj()[::-1].copy(), places=PLACES)
USERS, STATION = ft.FluidArray(2, None, 0.5, places=PLACES), ft.FluidArray(3, 1.5, ports=4)
CHANNELS = {
    "table": TABLE,
    "unbatched": ft.PortChannels(H[0].astype(np.complex64)),
    "ensemble": ft.Ensemble([TABLE, OTHER, OTHER], 0.25, fresh=[OTHER, TABLE]),
    "pooled": ft.Ensemble.pooled(TABLE),
    "paths": ft.random_paths(2, 2, 3, planar=True),
}


def assert_same(read, channels):
    assert repr(read) == repr(channels) and read.dtype == channels.dtype
    if isinstance(channels, ft.Ensemble):
        for pair in zip(read.members, channels.members, strict=True):
            assert_same(*pair)
        return
    for name in ("values", "places", "bs_places", "gain"):
        own, expected = getattr(read, name, None), getattr(channels, name, None)
        assert own is None if expected is None else torch.equal(own, expected)


def first_ports(problem):
    return ft.solve(problem, "fixed")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", CHANNELS)
def test_a_solution_comes_back_whole(name, suffix, tmp_path):
    saved = first_ports(ft.Problem(CHANNELS[name], USERS, STATION))
    saved.save(tmp_path / f"s{suffix}")
    read = ft.load_solution(tmp_path / f"s{suffix}")
    assert_same(read.problem.paths, CHANNELS[name])
    assert (read.problem.users, read.problem.base_station) == ((USERS, USERS), STATION)
    again = first_ports(read.problem)
    for field in ("value", "positions", "ports", "bs_ports", "fresh_value"):
        if (expected := getattr(saved, field)) is not None:
            close(getattr(read, field), expected, 0)
            close(getattr(again, field), expected)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", ["table", "ensemble"])
def test_version_3_opens(name, suffix):
    read = ft.load_solution(DATA / "solution_v3" / f"{name}{suffix}")
    assert (read.problem.users, read.problem.base_station) == ((USERS, USERS), STATION)
    table = read.problem.paths if name == "table" else read.problem.paths.members[0]
    close(table.values, H)
    assert table.places.tolist() == PLACES and table.bs_places.tolist() == [1.5, 1, 0.5, 0]
    close(ft.evaluate(read.problem, read.positions, read.bs_positions), read.value, 1e-6)


def test_a_solutions_file_gives_its_channels():
    close(ft.load_channels(DATA / "solution_v3" / "table.mat").values, H)


def test_a_channel_of_another_class_is_saved_with_its_data_and_without_its_code(tmp_path):
    class Flat(Channel):
        def matrix(self, ends, points, bs_points):
            ones = torch.ones_like(points[..., None, :, 0] + bs_points[..., None, :, None, 0])
            return self.data["gain"][..., None, None] * ones

    flat = Flat(gain=torch.ones(1, 2, dtype=torch.complex128))
    for channel in (flat, ft.Ensemble([flat, flat])):
        solution = first_ports(ft.Problem(channel, USERS, ft.FixedArray(2)))
        solution.save(tmp_path / "s.npz")
        loaded = ft.load_solution(tmp_path / "s.npz")
        assert loaded.value.equal(solution.value)
        with pytest.raises(ValueError, match="'Flat' is a class, and files hold only its name"):
            ft.evaluate(loaded.problem, loaded.positions)
