"""`ft.models` against closed forms and limits, and their examples."""

import runpy

import numpy as np
import pytest
import torch

import fastorch as ft
from tests.helpers import ROOT, close

PATHS = ft.random_paths(3, 2, 4, seed=1)
USERS, STATION = (
    torch.tensor(np.random.default_rng(0).uniform(0, 2, s)) for s in [(3, 2, 2), (3, 5)]
)
LONE = torch.zeros(1, 1, 1).double()


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def plane_waves(paths):
    problem = ft.Problem(paths, ft.FluidArray(2, 2), ft.FluidArray(5, 2))
    return ft.channel(problem, USERS, bs_positions=STATION)


def test_the_near_field_is_a_spherical_wave():
    got = ft.models.near_field(LONE, tensor([0, 3, 6.75]), tensor([[2]]), tensor([[[3, 4]]]))
    distance = np.array([5, 4, np.hypot(3.75, 4)])
    close(got.flatten(), 2 * 5 / distance * np.exp(-2j * np.pi * (distance - 5)))


def test_the_near_field_becomes_paths_at_a_distance():
    # A wave that travels along the axis comes from behind it.
    behind = torch.stack([-PATHS.aoa.cos(), PATHS.aoa.sin()], -1)
    errors = [
        (
            ft.models.near_field(USERS, STATION, PATHS.gain, r * behind, PATHS.departure)
            - plane_waves(PATHS)
        )
        .abs()
        .max()
        for r in (10, 1e12)
    ]
    assert errors[0] > 0.1 and errors[1] < 1e-9


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_a_surface_in_step_gains_its_number_of_elements(shape):
    inward, outward = tensor([[[0.3, 0.1]]]), tensor([[[-0.4, 0.5]]])
    elements = 0.5 * np.indices((*shape, 1)[:2]).reshape(2, -1).T
    phases = torch.tensor(2 * np.pi * elements @ (inward - outward).flatten().numpy())
    hops = tensor([[2]]), inward, tensor([[0.25]]), outward, tensor([[0.5]])
    got = ft.models.surface(LONE, tensor([0, 0.5]), phases.view(1, *shape), *hops)
    close(got.flatten(), [6 * 0.5, 6 * 0.5 * -1j])


def test_a_dark_surface_leaves_the_direct_paths():
    out = PATHS.gain[:, :1], PATHS.departure[:, :1], PATHS.arrival[:, :1]
    given = USERS, STATION, torch.ones(3, 4).double(), 0 * PATHS.gain, PATHS.arrival, *out
    direct = {name: getattr(PATHS, name) for name in ("gain", "arrival", "departure")}
    close(ft.models.surface(*given, PATHS.departure, **direct), plane_waves(PATHS))
    with pytest.raises(ValueError, match="both gain and arrival"):
        ft.models.surface(*given, PATHS.departure, gain=PATHS.gain)
    with pytest.raises(ValueError, match="need the paths' departure"):
        ft.models.surface(*given)


def test_a_turned_antenna_follows_its_pattern_and_is_deaf_behind():
    boresight = tensor([0.5, -0.2, -1.5])
    got = ft.models.rotatable(LONE, 0 * boresight, boresight, tensor([[1]]), tensor([[0.5]]).sin())
    close(got.flatten().abs() ** 2, [10, 10 * np.cos(0.7) ** 4, 0])


@pytest.mark.parametrize("exponent", [1.0, 3.0])
def test_a_pattern_conserves_power(exponent):
    """By the midpoint rule over the half sphere in front, which holds nearly all of this one."""
    steps = (torch.arange(200).double() + 0.5) / 200
    ahead, round_ = torch.meshgrid(steps, 2 * np.pi * steps, indexing="ij")
    arrival = (1 - ahead**2).sqrt()[..., None] * torch.stack([round_.cos(), round_.sin()], -1)
    each = LONE, tensor([0]), tensor([[0.05, -0.05]]), tensor([[1]]), arrival.view(1, -1, 1, 2)
    close(ft.models.rotatable(*each, exponent=exponent).abs().square().mean(), 2, 1e-3)


def test_a_flat_pattern_is_paths_with_twice_the_power():
    given = USERS, STATION, 0 * STATION, PATHS.gain, PATHS.arrival, PATHS.departure
    close(ft.models.rotatable(*given, exponent=0.0), 2**0.5 * plane_waves(PATHS))


def test_a_pinch_has_the_guides_phase_and_loss_and_then_free_space():
    got = ft.models.pinching(
        LONE, tensor([10.25, 7.25]), tensor([[10.25, 5, 12]]), tensor([0, 1]), 2.0, 0.4
    )
    x, distance = np.array([10.25, 7.25]), 13
    close(got.flatten(), 10 ** (-0.02 * x) * -1 / (4 * np.pi * distance))


@pytest.mark.parametrize("name", ["near_field", "pinching", "rotatable", "surface"])
def test_an_example_beats_its_baseline_and_ends_in_a_figure(name, tmp_path):
    fixed, found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](tmp_path / "a.png")
    assert found.feasible.all() and (found.value > fixed.value + 0.01).all()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
