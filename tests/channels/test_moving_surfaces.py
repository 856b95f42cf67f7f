"""The ready-made 6D antennas, against SciPy's rotations."""

import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import fastorch as ft
from tests.helpers import close

RNG = np.random.default_rng(0)
ARRIVAL = RNG.normal(size=(2, 3, 4, 3))
ARRIVAL /= np.linalg.norm(ARRIVAL, axis=-1, keepdims=True)
GAIN = RNG.normal(size=(2, 3, 4)) + 1j * RNG.normal(size=(2, 3, 4))


def posed(surfaces, count, **data):
    model = ft.ChannelModel(ft.models.six_d, 3, gain=GAIN, arrival=ARRIVAL, **data)
    centre, turn = ft.models.fixed_sectors(surfaces, 2)
    pose = {
        "centre": ft.Box((surfaces, 3), -3, 3, baseline=centre),
        "turn": ft.Phases((surfaces, 3), baseline=turn),
    }
    arrays = ft.FixedArray(1), ft.FixedArray(surfaces * count)
    return ft.Problem(model, *arrays, 0, variables=pose, subject_to=[ft.models.six_d_clearance])


def scipy_channel(centre, turn, elements):
    """`[B, U, K·E]`, with the vertical and the horizontal cut limited apart, as 3GPP has them."""
    channel = np.zeros((2, 3, len(centre), len(elements)), complex)
    for (b, u, path), k in itertools.product(np.ndindex(GAIN.shape), range(len(centre))):
        turned, direction = Rotation.from_euler("ZYX", turn[k]), ARRIVAL[b, u, path]
        x, y, z = turned.inv().apply(direction)
        angles = np.degrees([np.arccos(z) - np.pi / 2, np.arctan2(y, x)])
        decibels = 8 - min(np.minimum(12 * (angles / 65) ** 2, 30).sum(), 30)
        places = centre[k] + turned.apply([[0, *element] for element in elements])
        phases = np.exp(-2j * np.pi * places @ direction)
        channel[b, u, k] += GAIN[b, u, path] * 10 ** (decibels / 20) * phases
    return channel.reshape(2, 3, -1)


@pytest.mark.parametrize(
    ("surfaces", "elements", "given"),
    [
        (1, [(0, 0)], False),
        (3, list(itertools.product([-0.5, 0, 0.5], [-0.25, 0.25])), False),
        (5, [(0.1, 0.7), (-0.3, 0.2)], True),
    ],
)
def test_the_channel_is_that_of_scipys_rotation(surfaces, elements, given):
    centre, turn = np.random.default_rng(1).uniform(-3, 3, (2, surfaces, 3))
    problem = posed(surfaces, len(elements), **({"elements": [elements] * 2} if given else {}))
    channel = ft.channel(problem, variables={"centre": centre, "turn": turn})
    close(channel[..., 0], scipy_channel(centre, turn, elements))


def test_the_constraints_are_distances_between_surfaces_and_to_their_planes():
    centre, turn = np.random.default_rng(2).uniform(-3, 3, (2, 3, 3))
    normal = Rotation.from_euler("ZYX", turn).apply([1, 0, 0])
    apart = [np.linalg.norm(a - b) - 0.5**0.5 - 0.3 for a, b in itertools.combinations(centre, 2)]
    behind = [normal[i] @ (centre[i] - centre[j]) for i, j in itertools.permutations(range(3), 2)]
    pose = torch.tensor(centre)[None], torch.tensor(turn)[None]
    slack = ft.models.six_d_clearance(torch.zeros(1, 12), *pose, clearance=0.3)
    close(slack[0], [*apart, *behind, *(normal * centre).sum(1)])


def test_a_path_from_straight_above_has_a_finite_gradient():
    centre, turn = (torch.zeros(1, 1, 3, dtype=torch.float64, requires_grad=True) for _ in "ab")
    above, one = torch.tensor([[[[0, 0, 1]]]]).double(), torch.ones(1, 1, 1).double()
    heard = ft.models.six_d(0 * one, one[0], centre, turn, one, above).abs().sum()
    close(20 * heard.log10(), 8 - 12 * (90 / 65) ** 2, 1e-6)
    assert torch.autograd.grad(heard, turn)[0].isfinite().all()


@pytest.mark.parametrize("surfaces", [1, 4])
def test_fixed_holds_the_sectors_which_meet_the_constraints(surfaces):
    fixed = ft.solve(posed(surfaces, 4), "fixed")
    centre, turn = (fixed.variables[name][0].numpy() for name in ("centre", "turn"))
    azimuth, tilt = 2 * np.pi * np.arange(surfaces) / surfaces, np.radians(15)
    normal = np.stack([np.cos(azimuth), np.sin(azimuth), -np.tan(tilt) + 0 * azimuth], 1)
    np.testing.assert_allclose(centre, 2 * np.cos(tilt) * normal, atol=1e-9)
    np.testing.assert_allclose(Rotation.from_euler("ZYX", turn).apply([2, 0, 0]), centre, atol=1e-9)
    assert fixed.feasible.all()


def test_a_wrong_number_of_antennas_is_explained():
    with pytest.raises(ValueError, match=r"as in FixedArray\(6\)"):
        ft.solve(posed(2, 4, elements=np.zeros((2, 3, 2))), "fixed")
